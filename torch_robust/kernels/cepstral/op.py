"""The cepstral op. Its reference has no loop over time, so a GPU needs no kernel, and gradients come from it."""

import torch
from torch import Tensor

from torch_robust.kernels.cepstral import reference
from torch_robust.kernels.cepstral.layout import Arguments, Outputs
from torch_robust.kernels.runtime.dispatch import Op


def _zero_outputs(arguments: Arguments) -> Outputs:
    shape = *arguments.valid.shape, len(arguments.dct)
    return Outputs(arguments.noisy.new_zeros(shape), arguments.noisy.new_zeros(shape))


def _fits(arguments: Arguments) -> bool:
    tracked = torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in arguments)
    return arguments.noisy.is_cpu and arguments.shortlist == len(arguments.means) and not tracked


clean = Op("cepstral_algonquin", reference.clean, _zero_outputs, fits=_fits)
