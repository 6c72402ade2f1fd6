"""The segment filter as an op. Its kernel has no backward pass, so the reference serves when gradients are wanted."""

import torch

from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.segment import reference
from torch_robust.kernels.segment.layout import Arguments, Outputs


def _zero_outputs(arguments: Arguments) -> Outputs:
    samples = arguments.samples
    batch, lanes, size = arguments.coefficients.shape
    return Outputs(
        evidence=samples.new_zeros(batch, lanes),
        means=samples.new_zeros(batch, lanes, size),
        covariances=samples.new_zeros(batch, lanes, size, size),
        noise_sums=samples.new_zeros(batch, lanes, 2),
        speech=samples.new_zeros(batch, lanes, samples.shape[1] if arguments.statistics else 0),
    )


filter_segment = Op(
    "segment_filter", reference.filter_segment, _zero_outputs, devices=["cpu"], dtypes=[torch.float32, torch.float64]
)
