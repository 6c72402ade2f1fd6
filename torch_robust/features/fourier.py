"""Real Fourier transforms, with real and imaginary parts on a last axis of two.

ONNX Runtime's own transform is slow and inexact unless its size is a power of two. So for ONNX, a transform is one
step of Cooley and Tukey (1965): two small matrix products with the twiddle factors between them.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import _get_current_dispatch_mode

from torch_robust._utils.exporting import exporting_to_onnx

Norm = Literal["backward", "forward"]


class _Factors(NamedTuple):
    """For ``rows * columns`` samples. Between the products, each value is four real ones: see ``_factors``."""

    first: Tensor
    """``(4 rows, rows)``."""
    twiddles: Tensor
    """``(4 rows, columns)``."""
    second: Tensor
    """``(4 columns, 2 (columns // 2 + 1))``."""


def _takes_products() -> bool:
    """For ONNX, and for the recorder in ``kernels.replay``, which has no transform."""
    is_recorded = not torch.compiler.is_compiling() and hasattr(_get_current_dispatch_mode(), "lacks_fft")
    return is_recorded or exporting_to_onnx()


def _turns(rows: int, columns: int, size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / size)


def _factors(size: int, scale: float, like: Tensor) -> _Factors:
    """The product of a + ib and c + id has the four terms ac, bc, ad and bd, which count as 1, i, i and -1."""
    rows = max(count for count in range(1, math.isqrt(size) + 1) if size % count == 0)
    columns = size // rows
    first = _turns(rows, rows, rows)
    twiddles = scale * _turns(rows, columns, size)
    second = np.array([1, 1j, 1j, -1])[:, None, None] * _turns(columns, columns // 2 + 1, columns)
    parts = (
        np.stack([first.real, first.imag, first.real, first.imag], 1).reshape(4 * rows, rows),
        np.stack([twiddles.real, twiddles.real, twiddles.imag, twiddles.imag], 1).reshape(4 * rows, columns),
        second.reshape(4 * columns, -1).view(np.float64),
    )
    return _Factors(*(torch.from_numpy(part.astype(np.float32)).to(like.device) for part in parts))


def transform(frames: Tensor, size: int, norm: Norm = "backward") -> Tensor:
    """``torch.fft.rfft`` of frames that are no longer than ``size``, as ``(..., bins, 2)``."""
    if not _takes_products():
        return torch.view_as_real(torch.fft.rfft(frames, size, norm=norm))
    first, twiddles, second = _factors(size, 1 / size if norm == "forward" else 1, frames)
    rows = first.shape[1]
    if frames.shape[-1] < size:
        frames = pad(frames, (0, size - frames.shape[-1]))
    terms = (first @ rearrange(frames, "... (row column) -> ... row column", row=rows)) * twiddles
    bins = rearrange(terms, "... (row term) column -> ... row (term column)", term=4) @ second
    return rearrange(bins, "... row (column part) -> ... (column row) part", part=2)[..., : size // 2 + 1, :]


def inverse(spectra: Tensor, norm: Norm = "backward") -> Tensor:
    """The frames, of even size, whose ``transform`` this is."""
    if not _takes_products():
        return torch.fft.irfft(torch.view_as_complex(spectra.contiguous()), norm=norm)
    # The transpose of the transform, with every bin but the outer two standing for its mirror image too.
    size = 2 * (spectra.shape[-2] - 1)
    first, twiddles, second = _factors(size, 1 if norm == "forward" else 1 / size, spectra)
    rows = first.shape[1]
    counts = torch.tensor([[1.0, 1.0], *[[2.0, 2.0]] * (size // 2 - 1), [1.0, 1.0]], device=spectra.device)
    padded = pad(spectra * counts, (0, 0, 0, rows * second.shape[1] // 2 - spectra.shape[-2]))
    terms = rearrange(padded, "... (column row) part -> ... row (column part)", row=rows) @ second.T
    terms = rearrange(terms, "... row (term column) -> ... (row term) column", term=4)
    return (first.T @ (terms * twiddles)).flatten(-2)
