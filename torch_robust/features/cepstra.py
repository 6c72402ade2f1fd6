"""Cepstra, time derivatives and mean normalisation: the linear maps between log mel and a recogniser."""

import math

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import masked, neighbours, prepare, time_mean
from torch_robust._utils.precision import full_precision

REACH = 2  # Frames either side in the regression that gives a derivative.


def dct_matrix(bands: int, count: int) -> Tensor:
    """``(bands, count)`` with orthonormal columns, so its transpose is its pseudo-inverse."""
    orders = torch.arange(float(checks.integer("cepstra", count, 1, bands)))
    cosines = (math.pi / bands * (torch.arange(float(bands))[:, None] + 0.5) * orders).cos()
    cosines[:, 0] *= 1 / math.sqrt(2)
    return cosines * math.sqrt(2 / bands)


def _regression(like: Tensor) -> Tensor:
    offsets = torch.arange(-REACH, REACH + 1, dtype=like.dtype, device=like.device)
    return offsets / offsets.square().sum()


@full_precision
def deltas(features: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The slope of each feature over five frames. Each utterance's own first and last frames repeat.

    Args:
        features: ``(batch, time, D)``.
        lengths: ``(batch,)`` frames, or None.

    Returns:
        ``(batch, time, D)`` slopes, in units a frame.

    Example:
        >>> ramp = 3 * torch.arange(9.0).view(1, 9, 1)
        >>> deltas(ramp)[0, 4].round()
        tensor([3.])
    """
    features, valid = prepare("features", features, lengths)
    return masked(_regression(features) @ neighbours(features, valid, REACH), valid)


def mean_normalize(features: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Remove each utterance's mean over time, and with it any fixed channel.

    Args:
        features: ``(batch, time, D)``.
        lengths: ``(batch,)`` frames, or None.

    Returns:
        ``(batch, time, D)``.

    Example:
        >>> mean_normalize(torch.tensor([[[1.0], [3.0], [99.0]]]), torch.tensor([2])).flatten()
        tensor([-1.,  1.,  0.])
    """
    features, valid = prepare("features", features, lengths)
    return masked(features - time_mean(features, valid), valid)


class RecognizerFeatures(Float32Module):
    """Log mel to what a recogniser models: ``[static, deltas, accelerations]``.

    Args:
        bands: Mel bands of the input.
        cepstra: Coefficients kept, c0 included. ``None`` keeps the log mel bands.
        derivatives: 0, 1 (deltas) or 2 (and accelerations).
        normalize: Remove each utterance's mean from the static part.

    Example:
        >>> RecognizerFeatures(23, cepstra=13, derivatives=2)(torch.randn(4, 50, 23)).shape
        torch.Size([4, 50, 39])
    """

    transform: Tensor

    def __init__(self, bands: int, *, cepstra: int | None = 13, derivatives: int = 2, normalize: bool = True) -> None:
        super().__init__()
        self.bands = checks.integer("bands", bands)
        self.cepstra = cepstra
        self.derivatives = checks.integer("derivatives", derivatives, 0, 2)
        self.normalize = checks.flag("normalize", normalize)
        transform = torch.eye(bands) if cepstra is None else dct_matrix(bands, cepstra)
        self.register_buffer("transform", transform, persistent=False)
        self.size = transform.shape[1] * (derivatives + 1)

    def extra_repr(self) -> str:
        return f"{self.bands}, cepstra={self.cepstra}, derivatives={self.derivatives}, normalize={self.normalize}"

    @full_precision
    def forward(self, log_mel: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map a batch.

        Args:
            log_mel: ``(batch, time, bands)``.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, time, size)``.
        """
        log_mel, _ = prepare("log_mel", log_mel, lengths, self.bands)
        static = log_mel @ self.transform.to(log_mel.dtype)
        return self.with_derivatives(mean_normalize(static, lengths) if self.normalize else static, lengths)

    @narrowed
    def with_derivatives(self, static: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(batch, time, C)`` static features followed by their derivatives."""
        parts = [static]
        for _order in range(self.derivatives):
            parts.append(deltas(parts[-1], lengths))
        return torch.cat(parts, -1)

    @full_precision
    @narrowed
    def variance(self, log_mel_variance: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Variance of the output when the input's cells are independent.

        Exact four frames or more from an edge, apart from the small uncertainty of the removed mean.
        """
        variance, valid = prepare("log_mel_variance", log_mel_variance, lengths, self.bands)
        parts = [variance @ self.transform.to(variance.dtype).square()]
        slope = _regression(variance)
        curvature = torch.conv1d(slope[None, None], slope.flip(0)[None, None], padding=2 * REACH)[0, 0]
        for taps in (slope, curvature)[: self.derivatives]:
            parts.append(masked(taps.square() @ neighbours(parts[0], valid, taps.shape[0] // 2), valid))
        return torch.cat(parts, -1)
