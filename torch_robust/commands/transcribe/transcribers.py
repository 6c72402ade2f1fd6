"""The two kinds of recogniser that ``transcribe`` takes."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_robust._utils.console import say
from torch_robust.commands.models import chosen_front_end
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.clips import Clips
from torch_robust.evaluation.systems import companion_front_end
from torch_robust.evaluation.transcribing import Pool, clip_or_long, pool_transcripts
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.loading import RECOMMENDED, named_folder, packaged_folder
from torch_robust.recognition.pretrained.activity import detector
from torch_robust.recognition.pretrained.outputs import Transcript
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import RATE

_WHISPER_BASE_WIDTH = 512


class Trained:
    """A recogniser that an experiment trained."""

    size = 1

    def __init__(self, folder: Path, method: str | None, device: str) -> None:
        from torch_robust.experiments.model import Model  # It brings in Hydra and every method.

        model = Model.load(folder)
        self.front_end = model.front_end.to(device)
        self.sample_rate = self.front_end.sample_rate
        self.system = model.strongest() if method is None else model.system(method)
        if self.system.oracle:
            raise ValueError(
                f"{method} is an oracle method: it needs the speech and the noise apart, so it cannot transcribe files"
            )

    def take(self, blocks: Iterator[Tensor]) -> Tensor:
        return torch.cat(list(blocks))

    def transcripts(self, pool: Pool, timed: bool) -> list[Transcript]:
        assert isinstance(pool, Clips)
        waveforms = pool.waveforms
        utterances = [Utterance("", waveform, (), speaker=str(index)) for index, waveform in enumerate(waveforms)]
        hypotheses = self.system.transcribe(Batches(utterances, self.front_end))
        # Digital silence lies far outside every model, where some word may happen to score best.
        pairs = zip(waveforms, hypotheses, strict=True)
        return [Transcript(" ".join(words) if waveform.any() else "", None) for waveform, words in pairs]


def _gains_from_cleaning(recognizer: PretrainedRecognizer) -> bool:
    """In the read-speech benchmark, the gain shrinks as Whisper grows."""
    config = recognizer.model.config
    return config.model_type != "whisper" or config.d_model <= _WHISPER_BASE_WIDTH


class Pretrained:
    """Whisper or a CTC model, behind a front end or none."""

    sample_rate = RATE
    take = staticmethod(clip_or_long)

    def __init__(
        self, recognizer: PretrainedRecognizer, front_end: str | None, dry: float | None, size: int | None
    ) -> None:
        self.recognizer = recognizer
        self.size = size
        self.dry = dry
        name = recognizer.name + (f" in {recognizer.language}" if recognizer.language else "")
        advice = ""
        if front_end is None and (front_end := companion_front_end(recognizer.name)):
            advice = ", which it was trained with"
        if front_end is None:
            gains = _gains_from_cleaning(recognizer)
            front_end = RECOMMENDED if gains or dry is not None else "none"
            advice = f", since cleaning {'helps' if gains else 'hardly helps'} such recognisers in our benchmark"
            advice += "; torch-robust compare measures it on your audio"
        if front_end == "none":
            self.front_end = None
            say(f"Transcribing with {name} and no front end{advice}")
        else:
            device = recognizer.model.device
            also_detects = named_folder(front_end, RATE) == packaged_folder(RECOMMENDED, RATE)
            self.front_end = detector(device) if also_detects else chosen_front_end(front_end, RATE).to(device)
            share = dry_share(self.front_end, dry)
            say(f"Transcribing with {name} behind {front_end} at dry {share:g}{advice}")

    def transcripts(self, pool: Pool, timed: bool) -> list[Transcript]:
        return pool_transcripts(pool, self.recognizer, self.front_end, self.dry, self.size, timed)
