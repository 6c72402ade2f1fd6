"""What the tracking op takes and gives, in the units of the Algonquin op. Row ``b T + t`` is frame t of utterance b."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust.kernels.algonquin import layout as algonquin


class State(NamedTuple):
    """The planes of ``Arguments.state``, each ``(B, D)``: the noise, and sums over the unfinished block."""

    mean: Tensor
    variance: Tensor
    frames: Tensor
    """How many have counted. It takes no gradient."""
    first: Tensor
    """Of the noise's posterior moments about ``mean``; likewise the second."""
    second: Tensor


class Arguments(NamedTuple):
    noisy: Tensor
    """``(B, T, D)``."""
    state: Tensor
    """``(5, B, D)``: a stacked ``State``."""
    log_weights: Tensor
    """``(1, K)``. This and the next three are those of the Algonquin op."""
    speech: Tensor
    likelihood: Tensor
    coolness: Tensor
    valid: Tensor
    """``(B, T)``."""
    counted: Tensor
    """``(B, T)``: the frames that the noise is learnt from."""
    iterations: int
    step: float
    shortlist: int
    """Components to keep for each frame; 0 for all."""
    position: int
    """Frames of the first block that have gone before."""
    block: int
    log_forgetting: float
    floor: float


class Outputs(NamedTuple):
    moments: Tensor
    """``(8, B, T, D)``. This and the next two are those of the Algonquin op."""
    tempered: Tensor
    untempered: Tensor
    states: Tensor
    """``(blocks + 1, 5, B, D)``: before each block, and after the last."""


def block_count(arguments: Arguments) -> int:
    return (arguments.position + arguments.noisy.shape[1] + arguments.block - 1) // arguments.block


def block_span(arguments: Arguments, index: int) -> tuple[slice, bool]:
    """A block's frames, and whether it is finished."""
    end = (index + 1) * arguments.block - arguments.position
    return slice(max(0, end - arguments.block), end), end <= arguments.noisy.shape[1]


def algonquin_arguments(arguments: Arguments, span: slice, mean: Tensor, variance: Tensor) -> algonquin.Arguments:
    """For some frames, under a noise of ``(B, 1 or frames, D)`` and no channel."""
    noisy = arguments.noisy[:, span]
    no_channel = torch.zeros_like(noisy)
    frames = algonquin.Frames(noisy, mean.expand_as(noisy), variance.expand_as(noisy), no_channel, no_channel)
    return algonquin.Arguments(
        frames=torch.stack(frames).flatten(1, 2),
        log_weights=arguments.log_weights,
        speech=arguments.speech,
        likelihood=arguments.likelihood,
        coolness=arguments.coolness,
        valid=arguments.valid[:, span].flatten(),
        shortlist=None,
        iterations=arguments.iterations,
        step=arguments.step,
        keep_scores=False,
    )
