"""What the segment filter takes and gives.

The hidden state, of size H, is the last ``order`` samples of the speech and then the last samples of the noise, each
an autoregressive process. Their sum is observed. Each of B recordings, in G segments of K samples, is scored by M
models of S switch states. A recording starts from silence in the first state, and states switch only between segments.
"""

from typing import NamedTuple

from torch import Tensor

SPEECH, NOISE = range(2)
FOUND, EXPECTED = range(2)  # Of `noise_sums`.
LARGEST = 32  # Of H, for the tiled kernels.


class Arguments(NamedTuple):
    samples: Tensor
    """``(B, G, K)``."""
    counts: Tensor
    """``(B, G)``: how many of them are real. Only a recording's last segment may be short."""
    coefficients: Tensor
    """``(B, M, S, H)``: both predictors, end to end."""
    log_transitions: Tensor
    """``(B, M, S, S)`` in float64, from row to column."""
    gains: Tensor
    """``(B, G, M, S)``: first guesses at the variance of the speech's innovation."""
    noise_variance: Tensor
    """``(B, M)``: that of the noise's."""
    order: int
    iterations: int
    """Updates of each gain."""
    accelerate: bool
    """See ``adapt_gain``."""
    statistics: bool
    """Whether ``noise_sums`` are wanted."""
    keep_starts: bool
    """Whether the last three outputs are wanted. The backward pass needs them."""


class Outputs(NamedTuple):
    """All have the leading axes ``(B, G, M, S)``, and are zero in the padding. G is 0 for starts that are not kept."""

    evidence: Tensor
    """A segment's log density under its adapted gain."""
    gains: Tensor
    noise_sums: Tensor
    """``(..., 2)``: what ``adapt_gain`` needs to update the noise's variance; zero unless wanted."""
    log_priors: Tensor
    """In float64: the log joint density of the switch state and the earlier segments."""
    means: Tensor
    """``(..., H)``: the hidden state before the segment, given the switch state and the earlier segments."""
    covariances: Tensor
