"""Systems that hold a packaged front end, or end in a pretrained recogniser."""

import functools
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data.batches import Batch, Batches
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.text import normalized
from torch_robust.evaluation.transcribing import transcripts
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.experiments.systems.environment import CleanedSystem
from torch_robust.features.resampling import resampled, resampled_length
from torch_robust.frontends.base import load_front_end
from torch_robust.frontends.loading import named_folder
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import RATE
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.words import Words
from torch_robust.training.fitter import Fitter

_DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_REVISION_BYTES = 80


class FrontEndSystem(CleanedSystem):
    """A recogniser behind a front end that is already trained.

    Args:
        recognizer: Trained on the clean speech.
        sample_rate: Of the data.
        front_end: A packaged model's name, or a folder.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> FrontEndSystem(Recognizer(["yes", "no"], RecognizerFeatures(23)), 8000, front_end="live").front_end.causal
        True
    """

    def __init__(self, recognizer: Recognizer, sample_rate: int, *, front_end: str) -> None:
        super().__init__(recognizer)
        self.front_end = load_front_end(named_folder(front_end, sample_rate), sample_rate)

    def learn(self, fitter: Fitter, name: str) -> None:
        fitter.fit_to_clean(self.recognizer)

    def learn_cleaner(self, fitter: Fitter) -> None:
        pass

    def clean(self, batch: Batch) -> Estimate:
        own = self.front_end.front_end.settings()
        for key, value in batch.front_end.settings().items():
            if own[key] != value:
                raise ValueError(f"the front end's features have {key}={own[key]}, but this experiment's have {value}")
        return Estimate(*self.front_end.estimate(*batch.waveforms)[:2])

    def estimate(self, batch: Batch) -> Estimate | None:
        return self.clean(batch) if batch.front_end.settings() == self.front_end.front_end.settings() else None

    def mixes(self, batch: Batch, dries: Sequence[float]) -> list[Tensor] | None:
        """A front end may add its input in its own way, such as more of it where the SNR is high."""
        rate = batch.front_end.sample_rate
        return [self.front_end.enhance(*batch.waveforms, dry=dry, sample_rate=rate) for dry in dries]


@functools.lru_cache(maxsize=1)
def _shared_recognizer(
    name: str, revision: str | None, language: str | None, dtype: str | None
) -> PretrainedRecognizer:
    """All the methods of a run use one copy, which is loaded only when something is to be transcribed."""
    return PretrainedRecognizer(name, revision=revision, language=language, dtype=_DTYPES[dtype] if dtype else None)


class PretrainedSystem(System):
    """Whisper or a CTC model, which is given the waveform as another system cleans it.

    A stored model names the recogniser and its revision, and holds none of its weights.

    Args:
        system: Only its cleaner is fitted and used.
        recognizer: A name on the Hugging Face Hub, or a folder.
        dry: The fractions of the input to try adding to the cleaned audio. The best on dev data is kept.
        language: See ``PretrainedRecognizer``. With None, the checkpoint's or else the training speech's is stored.
        dtype: Of the recogniser's weights: "float32", "bfloat16" or "float16". None leaves that to it.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> from torch_robust.experiments.systems import CleanedSystem
        >>> unprocessed = CleanedSystem(Recognizer(["word"], RecognizerFeatures(23)))
        >>> PretrainedSystem(unprocessed, recognizer="openai/whisper-tiny").open_vocabulary
        True
    """

    open_vocabulary = True
    dry: Tensor
    revision: Tensor

    def __init__(
        self,
        system: System,
        *,
        recognizer: str,
        dry: Sequence[float] = (0.0, 0.15, 0.4),
        language: str | None = None,
        dtype: str | None = None,
    ) -> None:
        super().__init__()
        if not system.gives_waveform:
            raise ValueError(f"this {type(system).__name__} gives no waveform that {recognizer} could transcribe")
        if not isinstance(dry, Sequence) or not dry:
            raise ValueError(f"dry must be a list of at least one fraction, got {dry!r}")
        self.system = system
        self.name = recognizer
        self.shares = [checks.number("each of dry", share, minimum=0, maximum=1) for share in dry]
        self.language = language
        self.dtype = None if dtype is None else checks.choice("dtype", dtype, _DTYPES)
        self.oracle = system.oracle
        self.by_speaker = system.by_speaker
        self.register_buffer("dry", torch.tensor(self.shares[0]))
        self.register_buffer("revision", torch.zeros(_REVISION_BYTES, dtype=torch.uint8))

    def _stored(self) -> tuple[str, str | None]:
        """The recogniser's revision, and the code of the language."""
        revision, _, language = bytes(self.revision.tolist()).rstrip(b"\0").decode().partition(" ")
        return revision, language or self.language

    def _recognizer(self) -> PretrainedRecognizer:
        stored, code = self._stored()
        language = self.language or code  # The user's name may pick one of several adapters.
        recognizer = _shared_recognizer(self.name, None, language, self.dtype)
        if stored and stored != recognizer.revision:
            if Path(self.name).is_dir():
                raise ValueError(f"the recogniser in {self.name} has changed since this method was tuned; train again")
            recognizer = _shared_recognizer(self.name, stored, language, self.dtype)
        return recognizer.to(self.dry.device)

    @property
    def words(self) -> None:
        return None

    def as_scored(self, words: Words) -> Words:
        return normalized(" ".join(words), self._stored()[1])

    @property
    def is_frozen(self) -> bool:
        """Whether it has no cleaner to fit, and so needs no training speech."""
        parts = self.system.children()
        return isinstance(self.system, FrontEndSystem) or all(isinstance(part, Recognizer) for part in parts)

    def settle(self, speech: Sequence[Utterance], sample_rate: int) -> None:
        """Note the recogniser's revision and language. Until it is tuned, a front end has its own ``dry``."""
        if isinstance(self.system, FrontEndSystem) and len(self.shares) > 1:
            self.dry.fill_(self.system.front_end.dry)
        recognizer = self._recognizer()
        language = recognizer.language
        if self.language is None:
            language = recognizer._language_of(speech, sample_rate)
        revision = f"{recognizer.revision} {language or ''}".encode().ljust(_REVISION_BYTES, b"\0")
        self.revision.copy_(torch.tensor(list(revision)))

    def learn(self, fitter: Fitter, name: str) -> None:
        self.settle(fitter.material.train or fitter.material.dev, fitter.material.sample_rate)
        self.system.learn_cleaner(fitter)

    def tune(self, tuning: Batches, penalties: Sequence[float]) -> float:
        accuracies = dev_accuracies(self, tuning, self.shares)
        self.dry.fill_(self.shares[int(accuracies.argmax())])
        return float(accuracies.max())

    def _transcripts(self, waveform: Tensor, batch: Batch) -> list[Words]:
        rate = batch.front_end.sample_rate
        lengths = resampled_length(torch.tensor([len(item.waveform) for item in batch.utterances]), rate, RATE)
        rows = [row[:length] for row, length in zip(resampled(waveform, rate, RATE), lengths.tolist(), strict=True)]
        _, language = self._stored()
        pairs = zip(transcripts(self._recognizer(), rows), batch.utterances, strict=True)
        return [normalized(text, language, " ".join(utterance.words)) for text, utterance in pairs]

    def hypotheses(self, batch: Batch, penalties: Sequence[float | None]) -> list[tuple[Words, ...]]:
        """It has no insertion penalty, so ``penalties`` are values of ``dry``."""
        shares = [float(self.dry) if share is None else share for share in penalties]
        if (mixes := self.system.mixes(batch, shares)) is None:
            return [len(penalties) * (words,) for words in self._transcripts(batch.waveforms[0], batch)]
        return list(zip(*(self._transcripts(mix, batch) for mix in mixes), strict=True))

    def estimate(self, batch: Batch) -> Estimate | None:
        return self.system.estimate(batch)
