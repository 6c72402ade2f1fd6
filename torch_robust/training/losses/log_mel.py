"""Losses on log mel features, for training mixtures whose speech and noise are known apart."""

import torch
from torch import Tensor

from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import safe_log
from torch_robust.data.batches import Batch
from torch_robust.mixtures.values import Mixture, over_frames

_TARGET_DEPTH = 6.0  # Nats (26 dB). Nothing so far below the observation can be recovered, so no loss asks for it.


def _floored(log_mel: Tensor, batch: Batch) -> Tensor:
    return torch.logaddexp(log_mel, batch.features.log_mel - _TARGET_DEPTH)


def clean_loss(cleaned: Tensor, batch: Batch) -> Tensor:
    """Mean squared error of each frame against the clean features, ``(batch, time)``."""
    return (_floored(cleaned, batch) - _floored(batch.oracle.speech, batch)).square().mean(-1)


def noise_loss(noise: Mixture, batch: Batch) -> Tensor:
    """Negative log-likelihood of each frame's true noise, for one band and less a constant, ``(batch, time)``."""
    noisy, lengths = batch.features
    weights, means, variances = over_frames("noise", noise, noisy, valid_steps(noisy, lengths))
    target = _floored(batch.oracle.noise, batch)[:, :, None]
    misfit = (target - means).square() / variances + variances.log()
    return -(safe_log(weights) - 0.5 * misfit.sum(-1)).logsumexp(-1) / noisy.shape[-1]
