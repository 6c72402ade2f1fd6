"""The demo's noisy sentence, to listen to and to try the commands on."""

from pathlib import Path

import soundfile
import torch
from torch import Tensor

from torch_robust._utils.files import atomic
from torch_robust.data.audio import read_audio
from torch_robust.data.corpora import DEMO_FOLDER
from torch_robust.data.mixing import add_noise
from torch_robust.data.noises import SYNTHETIC, seeded
from torch_robust.data.read_speech import RATE
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.loading import RECOMMENDED

TEXT = "The train to the city leaves at nine, so please be on the platform early."
_SNR = 5


def _noisy() -> Tensor:
    speech = read_audio(DEMO_FOLDER / "sentence.flac", RATE)
    return add_noise(speech, SYNTHETIC["modulated"](len(speech), RATE, seeded("sentence")), _SNR, RATE)


@torch.no_grad()
def before_and_after() -> dict[str, Tensor]:
    """``(samples,)`` at 16 kHz, by title."""
    noisy = _noisy()
    cleaned = FrontEnd.pretrained().enhance(noisy[None])[0]
    return {f"In noise at {_SNR} dB SNR": noisy, f"Cleaned by {RECOMMENDED}": cleaned}


def write_sample(folder: Path) -> None:
    """The noisy sentence, and a manifest with its transcript."""
    with atomic(folder / "noisy.wav") as temporary:
        soundfile.write(temporary, _noisy().numpy(), RATE, "PCM_16", format="WAV")
    with atomic(folder / "noisy.csv") as temporary:
        temporary.write_text(f'path,text\nnoisy.wav,"{TEXT}"\n')
