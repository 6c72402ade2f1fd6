"""What the segment filter takes and gives.

The hidden state, of size H, is the last ``order`` samples of the speech and then the last samples of the noise, each
an autoregressive process. Their sum is observed. Each of B recordings is heard by L such models, its lanes.
"""

from typing import NamedTuple

from torch import Tensor

SPEECH, NOISE = range(2)  # Of `variances`.
FOUND, EXPECTED = range(2)  # Of `noise_sums`.


class Arguments(NamedTuple):
    samples: Tensor
    """``(B, K)``."""
    counts: Tensor
    """``(B,)``: how many of them are real."""
    coefficients: Tensor
    """``(B, L, H)``: both predictors, end to end."""
    means: Tensor
    """``(B, L, H)``: the state before the segment."""
    covariances: Tensor
    """``(B, L, H, H)``."""
    variances: Tensor
    """``(B, L, 2)``: of the speech's innovation, which is the gain to be adapted, and of the noise's."""
    order: int
    iterations: int
    """Updates of the gain."""
    accelerate: bool
    """See ``adapt_gain``."""
    statistics: bool
    """Whether ``noise_sums`` and ``speech`` are wanted."""


class Outputs(NamedTuple):
    evidence: Tensor
    """``(B, L)``, under the adapted gain."""
    means: Tensor
    """``(B, L, H)``: the state after a whole segment."""
    covariances: Tensor
    """``(B, L, H, H)``."""
    noise_sums: Tensor
    """``(B, L, 2)``: what ``adapt_gain`` needs to update the noise's variance."""
    speech: Tensor
    """``(B, L, K)``: its mean, given the samples up to the segment's end."""
