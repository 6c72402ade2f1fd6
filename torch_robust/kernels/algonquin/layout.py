"""What the Algonquin op takes and gives.

A row is one frame under one Gaussian of noise and channel. There are R rows, K speech components and D bands, and
each row visits M of the components.
"""

from typing import NamedTuple

from torch import Tensor


class Frames(NamedTuple):
    """The planes of ``Arguments.frames``, each ``(R, D)``."""

    noisy: Tensor
    noise_mean: Tensor
    noise_variance: Tensor
    channel_mean: Tensor
    channel_variance: Tensor


class Moments(NamedTuple):
    """The planes of ``Outputs.moments``, each ``(R, D)`` and averaged under the posterior of the speech components.

    With r the residual, S its variance and the slope that of the observation in a source, that source's pull is
    slope r / S, its square is the pull's, and its information is slope² / S.
    """

    speech_mean: Tensor
    speech_variance: Tensor
    noise_pull: Tensor
    noise_square: Tensor
    noise_information: Tensor
    channel_pull: Tensor
    channel_square: Tensor
    channel_information: Tensor


# Where compiled code finds each plane.
NOISY, NOISE_MEAN, NOISE_VARIANCE, CHANNEL_MEAN, CHANNEL_VARIANCE = range(len(Frames._fields))
(
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    NOISE_PULL,
    NOISE_SQUARE,
    NOISE_INFORMATION,
    CHANNEL_PULL,
    CHANNEL_SQUARE,
    CHANNEL_INFORMATION,
) = range(len(Moments._fields))
MEAN, VARIANCE = range(2)  # Of `speech`.
ERROR, PHASE = range(2)  # Of `likelihood`.


class Arguments(NamedTuple):
    frames: Tensor
    """``(5, R, D)``: stacked ``Frames``."""
    log_weights: Tensor
    """``(1 or R, K)``, of the speech components."""
    speech: Tensor
    """``(2, K, D)``: their means and variances."""
    likelihood: Tensor
    """``(2, D)``: error and phase variance."""
    coolness: Tensor
    """``()``: one over the temperature."""
    valid: Tensor
    """``(R,)``. Other rows are skipped and come back zero."""
    shortlist: Tensor | None
    """``(R, M)``: the components to visit, or None for all."""
    iterations: int
    step: float
    """One minus the damping."""
    keep_scores: bool


class Outputs(NamedTuple):
    moments: Tensor
    """``(8, R, D)``: stacked ``Moments``."""
    tempered: Tensor
    """``(R,)``: the log normaliser of the component weights."""
    untempered: Tensor
    """``(R,)``: the log evidence."""
    scores: Tensor
    """``(R, M)``: the log evidence of each visited component; ``(R, 0)`` unless kept."""


class Candidates(NamedTuple):
    """The model as in ``Arguments``, and how many components to keep for each row."""

    frames: Tensor
    log_weights: Tensor
    speech: Tensor
    likelihood: Tensor
    coolness: Tensor
    valid: Tensor
    keep: int


class Shortlist(NamedTuple):
    components: Tensor
    """``(R, keep)``: those that score best after one pass, in no set order."""


def visited(arguments: Arguments) -> int:
    """M."""
    return (arguments.log_weights if arguments.shortlist is None else arguments.shortlist).shape[1]


def zero_outputs(arguments: Arguments) -> Outputs:
    frames = arguments.frames
    _, rows, bands = frames.shape
    return Outputs(
        moments=frames.new_zeros(len(Moments._fields), rows, bands),
        tempered=frames.new_zeros(rows),
        untempered=frames.new_zeros(rows),
        scores=frames.new_zeros(rows, visited(arguments) if arguments.keep_scores else 0),
    )
