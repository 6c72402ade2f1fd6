"""How an experiment fits a module without knowing its class."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

from torch import Tensor, nn

from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.padding import map_padded
from torch_robust._utils.spool import FrameBlocks, Spool

Fitted = dict[str, dict[str, Tensor]]
"""States by the fingerprint of their module, so that the parts which several systems share are fitted once."""


def fit_once(fitted: Fitted, module: nn.Module, fit: Callable[[], object], *given: object) -> None:
    """Call ``fit``, unless an equal module was fitted before.

    Args:
        module: Must keep all that it learns in its ``state_dict``.
        fit: Fits it in place.
        given: Whatever else decides the result.
    """
    key = fingerprint(module, given)
    if key not in fitted:
        fit()
        fitted[key] = {name: tensor.clone() for name, tensor in module.state_dict().items()}
    module.load_state_dict(fitted[key])


@dataclasses.dataclass(frozen=True)
class CleanSpeech:
    """What a module's ``fit_clean`` is given."""

    utterances: Sequence[Tensor]
    """``(time, bands)`` log mel. Every process has all of them."""
    transcripts: Sequence[Sequence[str]]
    seed: int = 0
    fitted: Fitted = dataclasses.field(default_factory=dict)

    def fit(self, module: nn.Module) -> None:
        """Fit a module by its ``fit_clean(speech)``, or else by its ``fit(utterances)``, or else part by part."""
        if callable(fit_clean := getattr(module, "fit_clean", None)):
            fit_clean(self)
        elif callable(fit := getattr(module, "fit", None)):
            fit(self.utterances)
        else:
            for child in module.children():
                self.fit(child)

    def fit_once(self, module: nn.Module, fit: Callable[[], object]) -> None:
        """Call ``fit``, unless an equal module was already fitted to this speech."""
        fit_once(self.fitted, module, fit, self._fingerprint)

    def with_utterances(self, utterances: Iterable[Tensor]) -> "CleanSpeech":
        """The same speech in other features. Features that were on disk stay there."""
        if isinstance(old := self.utterances, Spool):
            return dataclasses.replace(self, utterances=Spool(utterances, old.folder, old.device))
        return dataclasses.replace(self, utterances=list(utterances))

    def levelled(self, level: Callable[[Tensor, Tensor], Tensor]) -> "CleanSpeech":
        """Each utterance less its ``level(padded, lengths)``, which is ``(batch,)`` or ``(batch, bands)``."""

        def subtract(padded: Tensor, lengths: Tensor) -> Tensor:
            return padded - level(padded, lengths).reshape(len(padded), 1, -1)

        return self.with_utterances(map_padded(subtract, self.utterances, self.utterances[0].device))

    @functools.cached_property
    def _fingerprint(self) -> str:
        blocks = [fingerprint(block) for block in FrameBlocks(self.utterances)]
        return fingerprint(blocks, [len(frames) for frames in self.utterances], self.transcripts, self.seed)
