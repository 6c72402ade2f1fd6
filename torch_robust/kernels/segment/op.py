"""The segment filter as an op. Its backward pass recomputes each segment from the state in which it started."""

import torch
from torch import Tensor

from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.segment import reference
from torch_robust.kernels.segment.layout import LARGEST, Arguments, Outputs


def _zero_outputs(arguments: Arguments) -> Outputs:
    zeros = arguments.samples.new_zeros
    batch, segments, models, states = arguments.gains.shape
    size = arguments.coefficients.shape[-1]
    kept = batch, segments if arguments.keep_starts else 0, models, states
    return Outputs(
        evidence=zeros(arguments.gains.shape),
        gains=zeros(arguments.gains.shape),
        noise_sums=zeros(*arguments.gains.shape, 2),
        log_priors=arguments.log_transitions.new_zeros(kept),
        means=zeros(*kept, size),
        covariances=zeros(*kept, size, size),
    )


def _fits(arguments: Arguments) -> bool:
    only_lanes = arguments.samples.is_cpu and not arguments.keep_starts
    return only_lanes or arguments.coefficients.shape[-1] <= LARGEST


_filter_segments = Op(
    "segment_filter",
    reference.filter_segments,
    _zero_outputs,
    differentiable=True,
    dtypes=[torch.float32, torch.float64],
    fits=_fits,
)


def filter_segments(arguments: Arguments, backend: str = "auto") -> Outputs:
    tracked = any(isinstance(value, Tensor) and value.requires_grad for value in arguments)
    if tracked and torch.is_grad_enabled():
        arguments = arguments._replace(keep_starts=True)
    return _filter_segments(arguments, backend)
