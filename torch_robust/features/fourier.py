"""Real Fourier transforms, with real and imaginary parts on a last axis of two.

For ONNX they are matrix products: ONNX Runtime's own transform is slow and inexact unless its size is a power of two.
"""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_robust._utils.exporting import exporting_to_onnx


def _product(vectors: Tensor, matrix: np.ndarray) -> Tensor:
    """Summed in float64, or the rounding of loud bands would show in the logarithms of quiet ones."""
    stored = torch.from_numpy(matrix.astype(np.float32)).to(vectors.device)
    return (vectors.double() @ stored.double()).to(vectors.dtype)


def transform(frames: Tensor, size: int, norm: Literal["backward", "forward"] = "backward") -> Tensor:
    """``torch.fft.rfft`` of frames that are no longer than ``size``, as ``(..., bins, 2)``."""
    if not exporting_to_onnx():
        return torch.view_as_real(torch.fft.rfft(frames, size, norm=norm))
    matrix = np.fft.rfft(np.eye(frames.shape[-1]), size, norm=norm).view(np.float64)
    return _product(frames, matrix).unflatten(-1, (-1, 2))


def inverse(spectra: Tensor, norm: Literal["backward", "forward"] = "backward") -> Tensor:
    """The frames, of even size, whose ``transform`` this is."""
    if not exporting_to_onnx():
        return torch.fft.irfft(torch.view_as_complex(spectra.contiguous()), norm=norm)
    units = np.eye(2 * spectra.shape[-2]).view(np.complex128)
    return _product(spectra.flatten(-2), np.fft.irfft(units, norm=norm))
