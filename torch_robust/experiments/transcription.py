"""The ``transcribe`` command."""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_robust._utils.devices import choose_device
from torch_robust.data.audio import AudioError, read_audio
from torch_robust.data.corpora import Utterance
from torch_robust.experiments.feeding.batches import Batches
from torch_robust.experiments.model import Model

_GROUP = 64  # Files in memory at once.


@torch.no_grad()
def transcribe_files(files: Sequence[str], model: Path, method: str | None, device: str) -> int:
    """Print each readable file's words, name the others on standard error, and return the exit status."""
    loaded = Model.load(model)
    loaded.front_end.to(choose_device(device))
    system = loaded.strongest() if method is None else loaded.system(method)
    if system.oracle:
        raise ValueError(
            f"{method} is an oracle method: it needs the speech and the noise apart, so it cannot transcribe files"
        )
    status = 0
    for start in range(0, len(files), _GROUP):
        utterances: list[Utterance] = []
        for name in files[start : start + _GROUP]:
            try:
                waveform = read_audio(name, loaded.front_end.sample_rate)
                utterances.append(Utterance(name, waveform, (), speaker=str(len(utterances))))
            except AudioError as error:
                print(f"error: {error}", file=sys.stderr)
                status = 1
        for utterance, words in zip(utterances, system.transcribe(Batches(utterances, loaded.front_end)), strict=True):
            # Digital silence lies far outside every model, where some word may happen to score best.
            print(utterance.id, " ".join(words if utterance.waveform.any() else ()), sep="\t", flush=True)
    return status
