"""The ``transcribe`` command."""

from collections.abc import Sequence
from pathlib import Path

import torch

from torch_robust._utils.console import complain
from torch_robust._utils.devices import choose_device
from torch_robust.data.audio import read_audio
from torch_robust.data.corpora import Utterance
from torch_robust.experiments.feeding.batches import Batches
from torch_robust.experiments.model import Model
from torch_robust.experiments.systems.base import System
from torch_robust.features.mel import MelFrontEnd

_GROUP = 64  # Files in memory at once.


def _print_words(system: System, utterances: Sequence[Utterance], front_end: MelFrontEnd) -> int:
    """Returns how many of the utterances were transcribed."""
    try:
        hypotheses = system.transcribe(Batches(utterances, front_end))
    except Exception as error:
        if len(utterances) > 1:  # One by one, to find the file that is at fault.
            return sum(_print_words(system, [utterance], front_end) for utterance in utterances)
        complain(utterances[0].id, error)
        return 0
    for utterance, words in zip(utterances, hypotheses, strict=True):
        # Digital silence lies far outside every model, where some word may happen to score best.
        print(utterance.id, " ".join(words if utterance.waveform.any() else ()), sep="\t", flush=True)
    return len(utterances)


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
    done = 0
    for start in range(0, len(files), _GROUP):
        utterances: list[Utterance] = []
        for name in files[start : start + _GROUP]:
            try:
                waveform = read_audio(name, loaded.front_end.sample_rate)
                utterances.append(Utterance(name, waveform, (), speaker=str(len(utterances))))
            except Exception as error:
                complain(name, error)
        done += _print_words(system, utterances, loaded.front_end)
    return int(done < len(files))
