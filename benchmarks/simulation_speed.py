"""The simulator beside torch-audiomentations and torchaudio, in scenes of 4 s a second.

    python benchmarks/simulation_speed.py [DEVICE]

Each adds one of 20 noises of 30 s at 0 to 15 dB, alone or behind one of 20 responses of 0.5 s. torch-audiomentations
reads them from files, as it must. torchaudio has no sampler, so it is handed excerpts that are already cut.
Only the simulator also makes a target, and measures the speech's active power.
"""

import functools
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import soundfile
import torch
import torchaudio
from measure import race

from torch_robust.simulation import AddNoise, Reverberate, Simulator

RATE = 16000


def with_soundfile() -> mock._patch:
    """torch-audiomentations reads through calls that torchaudio has dropped."""

    def info(path: str) -> SimpleNamespace:
        found = soundfile.info(path)
        return SimpleNamespace(num_frames=found.frames, sample_rate=found.samplerate)

    def load(path: str, frame_offset: int, num_frames: int) -> tuple[torch.Tensor, int]:
        samples, rate = soundfile.read(path, num_frames, frame_offset, dtype="float32")
        return torch.from_numpy(samples)[None], rate

    return mock.patch.multiple(torchaudio, create=True, info=info, load=load)


def by_torchaudio(speech: torch.Tensor, noises: torch.Tensor, responses: torch.Tensor | None) -> torch.Tensor:
    if responses is not None:
        speech = torchaudio.functional.fftconvolve(speech, responses)[:, : speech.shape[1]]
    return torchaudio.functional.add_noise(speech, noises, 15 * torch.rand(len(speech), device=speech.device))


@torch.no_grad()
def main(device: str, folder: Path) -> None:
    import torch_audiomentations as peer

    responses = torch.randn(20, RATE // 2) * 0.1 * 0.999 ** torch.arange(RATE // 2)
    for kind, recordings in (("noises", 0.1 * torch.randn(20, 30 * RATE)), ("rooms", responses)):
        (folder / kind).mkdir()
        for index, recording in enumerate(recordings):
            soundfile.write(folder / kind / f"{index}.wav", recording, RATE)
    ours = Reverberate(folder / "rooms"), AddNoise(folder / "noises", snr_db=(0, 15))
    options = {"p": 1.0, "sample_rate": RATE, "output_type": "dict"}
    theirs = (
        peer.ApplyImpulseResponse(folder / "rooms", **options),
        peer.AddBackgroundNoise(folder / "noises", 0, 15, **options),
    )
    for batch in (8, 64):
        speech, noises = 0.1 * torch.randn(2, batch, 4 * RATE, device=device)
        for title, first in (("noise", 1), ("room and noise", 0)):
            chosen = None if first else responses[torch.arange(batch) % 20].to(device)
            calls = {
                "Simulator": functools.partial(Simulator(*ours[first:]).to(device), speech),
                "torch-audiomentations": functools.partial(
                    peer.Compose(theirs[first:], output_type="dict"), speech[:, None], RATE
                ),
                "torchaudio": functools.partial(by_torchaudio, speech, noises, chosen),
            }
            rates = (f"{name} {batch / taken:,.0f}" for name, taken in race(calls, 15).items())
            print(f"batch {batch}, {title}:", "; ".join(rates), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, with_soundfile():
        main(sys.argv[1] if sys.argv[1:] else "cpu", Path(scratch))
