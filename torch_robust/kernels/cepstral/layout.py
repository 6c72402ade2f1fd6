"""What the cepstral op takes and gives, for B utterances of T frames, K components, C cepstra and D bands."""

from typing import NamedTuple

from torch import Tensor


class Arguments(NamedTuple):
    noisy: Tensor
    """``(B, T, C)``."""
    valid: Tensor
    """``(B, T)``. Other frames come back zero."""
    noise_mean: Tensor
    """``(B, C)``."""
    noise_covariance: Tensor
    """``(B, C, C)``."""
    log_weights: Tensor
    """``(K,)``, of the speech components."""
    means: Tensor
    """``(K, C)``, as are the variances."""
    variances: Tensor
    dct: Tensor
    """``(D, C)``, with orthonormal columns."""
    shortlist: int
    """Components that are iterated: those that score best in the first pass."""
    iterations: int
    error_variance: float
    temperature: float
    exponent: float


class Outputs(NamedTuple):
    mean: Tensor
    """``(B, T, D)``: the clean speech in log mel, as is its variance."""
    variance: Tensor
