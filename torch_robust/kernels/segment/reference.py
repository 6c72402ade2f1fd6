"""The segment filter in plain torch, as a loop over segments. Gaussians merge only at their boundaries."""

import torch
from torch import Tensor

from torch_robust._utils.padding import masked, stack_fields
from torch_robust._utils.precision import floored_softmax
from torch_robust.kernels.segment.dense import Segments, filter_each
from torch_robust.kernels.segment.layout import Arguments, Outputs
from torch_robust.kernels.slds.layout import IMPOSSIBLE


def _merged(routes: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's moments, from those of the states that lead to it by ``(B, M, to, from)`` log ``routes``."""
    shares = floored_softmax(routes).to(means.dtype)
    merged = shares @ means
    offsets = means[:, :, None] - merged[:, :, :, None]
    within = (shares @ covariances.flatten(-2)).view_as(covariances)
    between = (offsets * shares[..., None]).mT @ offsets
    return merged, within + between


def filter_segments(arguments: Arguments) -> Outputs:
    batch, models, states, size = arguments.coefficients.shape
    shape = batch, models, states
    is_first = torch.arange(states, device=arguments.counts.device) == 0
    log_prior = torch.where(is_first, 0.0, arguments.log_transitions.new_full(shape, IMPOSSIBLE))
    means = arguments.samples.new_zeros(*shape, size)
    covariances = arguments.samples.new_zeros(*shape, size, size)
    noise_variance = arguments.noise_variance[..., None].expand(shape)
    steps = []
    segments = zip(arguments.samples.unbind(1), arguments.counts.unbind(1), arguments.gains.unbind(1), strict=True)
    for samples, counts, gains in segments:
        lanes = Segments(
            samples=samples[:, None, None].expand(*shape, -1),
            counts=counts[:, None, None].expand(shape),
            coefficients=arguments.coefficients,
            means=means,
            covariances=covariances,
            variances=torch.stack([gains, noise_variance], -1),
        )
        filtered = filter_each(lanes, arguments.order, arguments.iterations, arguments.accelerate)
        noise_sums = filtered.noise_sums * arguments.statistics
        starts = log_prior, means, covariances
        kept = starts if arguments.keep_starts else [part[..., :0] for part in starts]
        steps.append([masked(part, counts > 0) for part in (filtered.evidence, filtered.gains, noise_sums, *kept)])

        routes = ((log_prior + filtered.evidence)[..., None] + arguments.log_transitions).mT
        log_prior = routes.logsumexp(-1)
        # Nothing is carried into the padding, where an unstable predictor would overflow.
        whole = counts == samples.shape[1]
        means, covariances = _merged(routes, masked(filtered.means, whole), masked(filtered.covariances, whole))

    outputs = Outputs._make(stack_fields(steps, 1))
    if arguments.keep_starts:
        return outputs
    return outputs._replace(
        log_priors=log_prior[:, None][:, :0], means=means[:, None][:, :0], covariances=covariances[:, None][:, :0]
    )
