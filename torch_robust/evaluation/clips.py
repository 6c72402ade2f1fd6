"""Short recordings through noise, a front end and a recogniser. They stay on the device, and go in batches."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.padding import masked, pad, valid_steps
from torch_robust.data.batches import batch_windows, map_by_duration, network_seconds, unpadded
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import active_powers, energy
from torch_robust.evaluation.conditions import Condition
from torch_robust.frontends.base import FrontEnd, dry_share
from torch_robust.recognition.pretrained.outputs import Transcript
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import RATE

_SILENCE = 1e-20


def device_of(module: object, otherwise: torch.device) -> torch.device:
    tensors = itertools.chain(module.parameters(), module.buffers()) if isinstance(module, nn.Module) else ()
    return next((tensor.device for tensor in tensors), otherwise)


@contextlib.contextmanager
def evaluating(module: object) -> Iterator[None]:
    """A module that is being trained gets its modes back afterwards."""
    training = [part for part in module.modules() if part.training] if isinstance(module, nn.Module) else []
    for part in training:
        part.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for part in training:
            part.training = True


def is_pretrained(recognizer: object) -> bool:
    """One that has been given a ``transcribe`` of its own is called like any other module."""
    own = isinstance(recognizer, PretrainedRecognizer) and getattr(recognizer.transcribe, "__func__", None)
    return own is PretrainedRecognizer.transcribe


def _batch_call(module: Any, method: str) -> tuple[Callable[[Tensor, Tensor], Any], bool]:
    """A module or its method as a function of a batch and its lengths, and whether it heeds those."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):  # They would involve the others.
        return _batch_call(module.module, method)
    if hasattr(module, "_orig_mod"):  # torch.compile hides the signature, and would compile each shape.
        return _batch_call(module._orig_mod, method)
    function = getattr(module, method, module)
    parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    if "lengths" in parameters:
        return lambda waveform, lengths: function(waveform, lengths=lengths), True
    if sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters.values()) > 1:
        return function, True
    return lambda waveform, lengths: function(waveform), False


def _dry_versions(
    front_end: FrontEnd, waveform: Tensor, lengths: Tensor, dries: Sequence[float | None]
) -> list[Tensor]:
    shares = [dry_share(front_end, dry) for dry in dries]
    if front_end.sample_rate != RATE:
        return [front_end.enhance(waveform, lengths, dry=share, sample_rate=RATE) for share in shares]
    cleaned = front_end.enhance(waveform, lengths, dry=0.0).float()
    return [front_end._mixed(cleaned, waveform, share) if share else cleaned for share in shares]


@dataclass
class Clips:
    waveforms: Sequence[Tensor]
    """Each ``(samples,)`` at 16 kHz."""
    noisy: Sequence[Tensor] | None = None
    """What they were before cleaning."""

    def kept(self, device: torch.device) -> tuple["Clips", list[str]]:
        """Ready to be used many times, after one copy to the device, and each clip's fingerprint."""
        waveforms = torch.cat(list(self.waveforms)).to(device).split([len(clip) for clip in self.waveforms])
        return Clips(waveforms), [fingerprint(waveform) for waveform in self.waveforms]

    def heads(self) -> "Clips":
        return self

    def mixed(self, condition: Condition, names: Sequence[str]) -> "Clips":
        speech = [Utterance(name, waveform, (), "") for name, waveform in zip(names, self.waveforms, strict=True)]
        return Clips([noisy.waveform for noisy in condition.apply_all(speech, RATE, self.waveforms[0].device)])

    def _map(self, module: object, function: Callable[[Tensor, Tensor], Any], size: int | None = None) -> list[Any]:
        """``function``'s result for each row of the padded batches, which are of ``size`` clips if that is given."""
        device = device_of(module, self.waveforms[0].device)
        limits = (network_seconds(device) * RATE, math.inf) if size is None else (math.inf, size)
        with evaluating(module):
            return map_by_duration(lambda rows: function(*pad(rows, device)), self.waveforms, *limits)

    def cleaned(self, front_end: Any, dries: Sequence[float | None]) -> list["Clips"]:
        """With each fraction of the input added, from one pass of the front end. None is its own default."""
        enhance, is_batched = _batch_call(front_end, "enhance")

        def versions(waveform: Tensor, lengths: Tensor) -> Tensor:
            if isinstance(front_end, FrontEnd):
                return torch.stack(_dry_versions(front_end, waveform, lengths, dries), 1)
            cleaned = enhance(waveform.clone(), lengths)  # It may work in place.
            if not isinstance(cleaned, Tensor) or cleaned.shape != waveform.shape:
                given = tuple(cleaned.shape) if isinstance(cleaned, Tensor) else f"a {type(cleaned).__name__}"
                raise ValueError(f"a front end must give a waveform like its {tuple(waveform.shape)}, but gave {given}")
            checks.finite("what a front end gave", masked(cleaned, valid_steps(cleaned, lengths)))
            return torch.stack([cleaned.float().lerp(waveform, dry or 0.0) for dry in dries], 1)

        rows = self._map(front_end, versions, None if is_batched else 1)
        return [Clips(version, self.waveforms) for version in zip(*unpadded(rows, self.waveforms), strict=True)]

    def transcripts(self, recognizer: PretrainedRecognizer, size: int | None, timed: bool) -> list[Transcript]:
        def transcripts(batch: Tensor, lengths: Tensor) -> list[Transcript]:
            waveform, noisy = batch.unbind(2) if self.noisy else (batch, None)
            return recognizer._recognize(waveform, lengths, noisy, timed)

        if recognizer.backend.is_whisper:
            size = size or batch_windows(recognizer.model.device)
        return (self._beside(self.noisy) if self.noisy else self)._map(recognizer, transcripts, size)

    def _beside(self, others: Sequence[Tensor]) -> "Clips":
        """Each as ``(samples, 2)``, so that both go into the same batch."""
        pairs = zip(self.waveforms, others, strict=True)
        return Clips([torch.stack([own, other.to(own.device)], 1) for own, other in pairs])

    def texts(self, recognizer: Any, size: int | None = None, rows: Sequence[int] | None = None) -> list[str]:
        """Of all the clips, or of those in ``rows``."""
        if rows is not None:
            noisy = self.noisy and [self.noisy[row] for row in rows]
            return Clips([self.waveforms[row] for row in rows], noisy).texts(recognizer, size)
        if is_pretrained(recognizer):
            return [transcript.text for transcript in self.transcripts(recognizer, size, False)]
        transcribe, is_batched = _batch_call(recognizer, "transcribe")

        def texts(waveform: Tensor, lengths: Tensor) -> Sequence[str]:
            found = transcribe(waveform, lengths)
            if not isinstance(found, list | tuple) or [isinstance(it, str) for it in found] != [True] * len(waveform):
                raise ValueError(f"a recogniser must give a list of {len(waveform)} texts, but gave {found!r:.100}")
            return found

        return self._map(recognizer, texts, size if is_batched else 1)

    def snrs(self, speech: "Clips") -> list[float]:
        """In dB, if ``speech`` is all that is not noise."""

        def snrs(sides: Tensor, lengths: Tensor) -> list[float]:
            noisy, cleaned = sides.unbind(2)
            noise_power = energy(noisy - cleaned) / lengths.clamp_min(1)
            ratios = (active_powers(cleaned, RATE, lengths)[:, 0] + _SILENCE) / (noise_power + _SILENCE)
            return (10 * ratios.log10()).tolist()

        return self._beside(speech.waveforms)._map(None, snrs)
