"""What the two ops take and give, with one Gaussian for each of S states. Covariances must be symmetric."""

from typing import NamedTuple

from torch import Tensor

IMPOSSIBLE = -1e12  # A finite log probability, so that a state which nothing can enter still has moments and gradients.
LARGEST = 8  # Of H and V, for the kernels.


class FilterArguments(NamedTuple):
    observations: Tensor
    """``(B, T, V)``."""
    lengths: Tensor
    log_initial: Tensor
    """``(S,)``. The fields from here on are those of ``SwitchingParams``, with probabilities as logarithms."""
    log_transitions: Tensor
    initial_means: Tensor
    initial_covariances: Tensor
    dynamics: Tensor
    dynamics_covariances: Tensor
    emissions: Tensor
    emission_covariances: Tensor


class Filtered(NamedTuple):
    """Zero in the padding."""

    log_weights: Tensor
    """``(B, T, S)``, normalised."""
    means: Tensor
    """``(B, T, S, H)``."""
    covariances: Tensor
    """``(B, T, S, H, H)``."""
    evidence: Tensor
    """``(B, T)``: the log density of each observation, given those before it."""


class SmootherArguments(NamedTuple):
    log_weights: Tensor
    """This and the next two as in ``Filtered``."""
    means: Tensor
    covariances: Tensor
    lengths: Tensor
    log_transitions: Tensor
    dynamics: Tensor
    dynamics_covariances: Tensor
    correct: bool
    """Expectation Correction, or else Kim's smoother."""


class Smoothed(NamedTuple):
    """As in ``Filtered``."""

    log_weights: Tensor
    means: Tensor
    covariances: Tensor
