"""What a system's ``learn`` is given."""

import functools
from collections.abc import Callable
from pathlib import Path

from torch import Tensor, nn

from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.fitting import CleanSpeech, Fitted, fit_once
from torch_robust.data.batches import Batch, Batches
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.training.material import Material
from torch_robust.training.noisy_sets import tuning_set


class Fitter:
    """Fits modules to one run's material. The parts that several systems share are fitted once."""

    def __init__(self, material: Material, output_dir: Path) -> None:
        self.material = material
        self.output_dir = output_dir
        self._fitted: Fitted = {}
        self._alignments: dict[str, list[Tensor]] = {}

    @functools.cached_property
    def speech(self) -> CleanSpeech:
        return CleanSpeech(self.material.clean, self.material.transcripts, self.material.seed, self._fitted)

    @functools.cached_property
    def tuning(self) -> Batches:
        return tuning_set(self.material)

    def fit_to_clean(self, module: nn.Module) -> None:
        """Fit ``module``, or each of its parts that says how, to the clean training speech."""
        self.speech.fit(module)

    def fit_once(self, module: nn.Module, fit: Callable[[], object], *given: object) -> None:
        """Call ``fit``, unless an equal module was fitted before. ``given`` is whatever else decides the result."""
        fit_once(self._fitted, module, fit, *given)

    def alignments(self, recognizer: Recognizer) -> list[Tensor]:
        """The state of each frame of the clean training speech; -1 where no path fits."""

        def align(batch: Batch) -> list[Tensor]:
            transcripts = [utterance.words for utterance in batch.utterances]
            return batch.unpadded(recognizer.words.align(recognizer(*batch.features), transcripts, batch.frame_lengths))

        key = fingerprint(recognizer)
        if key not in self._alignments:
            self._alignments[key] = Batches(self.material.train, self.material.front_end).map(align)
        return self._alignments[key]

    def identity(self, module: nn.Module) -> str:
        """Tells apart runs that differ in their data or in any setting of ``module``.

        Take it before fitting, whose rounding differs from machine to machine.
        """
        material = self.material
        lengths = [outline.samples for outline in material.outlines]
        return fingerprint(module, material.data, material.seed, material.transcripts, lengths)
