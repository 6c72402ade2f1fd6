"""Handing an op's named tuples to Numba."""

from typing import Any

from torch import Tensor


def as_arrays(values: Any) -> Any:
    """The same named tuple with contiguous arrays for its tensors. Outputs are contiguous, so they share memory."""
    return values._make(value.detach().contiguous().numpy() if isinstance(value, Tensor) else value for value in values)
