"""A batch on its way through the steps, and the signal processing that they share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.padding import masked


class Scene(NamedTuple):
    """Three ``(batch, samples)`` with zero padding. They are one tensor until a step tells them apart."""

    noisy: Tensor
    speech: Tensor
    """The talker's part of ``noisy``, against which SNRs are set."""
    target: Tensor
    lengths: Tensor
    rate: int
    is_padded: bool
    """Masks cost a CPU more than most steps do, so a batch without ``lengths`` is spared them."""
    has_target: bool = True
    """A noise has none, and a room then spares the transforms for it."""

    @property
    def signals(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.noisy, self.speech, self.target

    def seconds(self, samples: int, lead: int = 0) -> Tensor:
        """The time of each of so many samples, of which sample ``lead`` is the present."""
        return torch.arange(-lead, samples - lead, device=self.noisy.device, dtype=self.noisy.dtype) / self.rate

    def masked(self, signal: Tensor) -> Tensor:
        if not self.is_padded:
            return signal
        steps = torch.arange(signal.shape[1], device=signal.device, dtype=torch.int32)
        return masked(signal, steps < self.lengths[:, None].int())

    def mapped(self, function: Callable[..., Tensor], *others: "Scene") -> "Scene":
        """With ``function`` of each signal and its like in the ``others``. It runs once for those that are one."""
        groups = list(zip(self.signals, *(other.signals for other in others), strict=True))
        distinct = {tuple(map(id, group)): group for group in groups}
        results = {key: function(*group) for key, group in distinct.items()}
        noisy, speech, target = (results[tuple(map(id, group))] for group in groups)
        return self._replace(noisy=noisy, speech=speech, target=target)

    def of_items(self, items: Tensor) -> "Scene":
        return self.mapped(lambda signal: signal.index_select(0, items))._replace(lengths=self.lengths[items])

    def with_items(self, items: Tensor, part: "Scene") -> "Scene":
        """With ``part`` in the place of those items. It may be wider."""
        samples = max(self.noisy.shape[1], part.noisy.shape[1])

        def widened(signal: Tensor) -> Tensor:
            return signal if signal.shape[1] == samples else pad(signal, (0, samples - signal.shape[1]))

        merged = self.mapped(lambda old, new: widened(old).index_copy(0, items, widened(new)), part)
        return merged._replace(lengths=self.lengths.index_copy(0, items, part.lengths), is_padded=part.is_padded)


def amplitude(decibels: Tensor) -> Tensor:
    return (decibels * (math.log(10) / 20)).exp()


def fast_size(least: int) -> int:
    """The next above ``least`` for a Fourier transform. There are few such sizes, so a GPU also makes few plans."""
    return min(factor << (least // factor).bit_length() for factor in (1, 3, 5, 9, 15))


def in_few_shapes(transform: Callable[[Tensor, int], Tensor], rows: Tensor, size: int) -> Tensor:
    """A Fourier transform. A GPU makes a plan for each number of rows, and chance decides how many a step takes."""
    if rows.is_cpu:
        return transform(rows, size)
    return transform(pad(rows, (0, 0, 0, fast_size(len(rows) - 1) - len(rows))), size)[: len(rows)]


class Convolution:
    """Of a scene's signals with each item's response, whose sample ``lead`` is the present. Nothing is delayed."""

    def __init__(self, scene: Scene, taps: int, lead: int) -> None:
        self.scene = scene
        self.lead = lead
        self.taps = min(taps, lead + scene.noisy.shape[1])  # Later ones reach no sample that is kept.
        self.size = fast_size(scene.noisy.shape[1] + self.taps)

    def response(self, taps: Tensor) -> Tensor:
        return self.spectrum(taps[:, : self.taps])

    def spectrum(self, signal: Tensor) -> Tensor:
        return in_few_shapes(torch.fft.rfft, signal, self.size)

    def signal(self, spectrum: Tensor) -> Tensor:
        whole = in_few_shapes(torch.fft.irfft, spectrum, self.size)
        return self.scene.masked(whole.narrow(1, self.lead, self.scene.noisy.shape[1]))
