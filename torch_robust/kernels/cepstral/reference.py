"""The cepstral op in plain torch. Equation numbers are those of Kristjansson (2002)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked
from torch_robust.kernels.cepstral.layout import Arguments, Outputs
from torch_robust.mixtures.linalg import half_log_determinant, identity_like, invert_lower
from torch_robust.mixtures.values import collapse


class _Linearised(NamedTuple):
    """The observation about one expansion point. All but the first are ``(..., C, C)``."""

    predicted: Tensor
    to_speech: Tensor
    """G_x, its Jacobian in the speech; likewise for the noise."""
    to_noise: Tensor
    with_speech: Tensor
    """G_x Sigma_x, its covariance with the speech; likewise for the noise."""
    with_noise: Tensor
    factor: Tensor
    """The Cholesky factor of its own covariance."""


def _linearise(x: Tensor, n: Tensor, v_x: Tensor, arguments: Arguments) -> _Linearised:
    dct = arguments.dct
    # (5.24): y = C g(C⁻¹ x, C⁻¹ n), so the Jacobian is C diag(a) C⁻¹.
    gap = arguments.exponent * (x - n) @ dct.T
    predicted = n + softplus(gap, threshold=40) @ dct / arguments.exponent
    outer_products = (dct[:, :, None] * dct[:, None]).flatten(1)
    to_speech = (gap.sigmoid() @ outer_products).unflatten(-1, (dct.shape[1], -1))
    to_noise = identity_like(to_speech) - to_speech
    with_speech = to_speech * v_x[..., None, :]
    with_noise = (to_noise.flatten(1, -2) @ arguments.noise_covariance).view_as(to_noise)
    # S = G Sigma Gᵀ + Psi. The error variance keeps it positive definite, so it needs no safeguard.
    covariance = with_speech @ to_speech + with_noise @ to_noise + arguments.error_variance * identity_like(to_speech)
    factor = torch.linalg.cholesky_ex(covariance).L
    return _Linearised(predicted, to_speech, to_noise, with_speech, with_noise, factor)


def clean(arguments: Arguments) -> Outputs:
    dct = arguments.dct
    log_weights = arguments.log_weights
    mu_n = arguments.noise_mean[:, None]
    batch = mu_n.shape[0]

    # The first pass expands at the prior means, so one model serves all of an utterance's frames.
    first = _linearise(arguments.means, mu_n, arguments.variances, arguments)
    whiten = invert_lower(first.factor)
    first_log_determinant = half_log_determinant(first.factor)
    offsets = (whiten @ first.predicted[..., None])[..., 0]
    gains = torch.cat([whiten @ first.with_speech, whiten @ first.with_noise], -1)
    items = torch.arange(batch, device=mu_n.device)[:, None, None]

    def clean_frames(y: Tensor) -> tuple[Tensor, ...]:
        whitened = (y @ whiten.flatten(1, 2).mT).unflatten(-1, offsets.shape[1:]) - offsets[:, None]
        evidence = -0.5 * whitened.square().sum(-1) - first_log_determinant[:, None]
        best = (log_weights + evidence / arguments.temperature).topk(arguments.shortlist).indices
        mu_x = arguments.means[best]
        v_x = arguments.variances[best]
        evidence = evidence.gather(2, best)
        gain = gains[items, best]
        whitened = whitened.gather(2, best[..., None].expand_as(mu_x))[..., None]
        for _ in range(arguments.iterations - 1):
            # (8.20): eta = mu + Sigma Gᵀ S⁻¹ r is the next expansion point.
            move_x, move_n = (gain * whitened).sum(-2).chunk(2, -1)
            model = _linearise(mu_x + move_x, mu_n[:, None] + move_n, v_x, arguments)
            # (8.2): r = y - g(eta) - G (mu - eta).
            moved = (model.to_speech * move_x[..., None, :] + model.to_noise * move_n[..., None, :]).sum(-1)
            residual = y[:, :, None] - model.predicted + moved
            stacked = torch.cat([model.with_speech, model.with_noise, residual[..., None]], -1)
            solved = torch.linalg.solve_triangular(model.factor, stacked, upper=False)
            gain = solved[..., :-1]
            whitened = solved[..., -1:]
            # (8.17): gamma = N(r; 0, S).
            evidence = -0.5 * whitened.square().sum((-2, -1)) - half_log_determinant(model.factor)
        # (8.18), (8.15) and (8.16), the last two taken back to log mel.
        probs = (log_weights[best] + evidence / arguments.temperature).softmax(-1)
        speech_gain, _ = gain.chunk(2, -1)
        centres = (mu_x + (speech_gain * whitened).sum(-2)) @ dct.T
        spreads = v_x @ dct.T.square() - (speech_gain @ dct.T).square().sum(-2)
        return tuple(collapse(probs, centres, spreads.clamp_min(0)))

    cost = batch * (arguments.means.numel() + arguments.shortlist * dct.numel()) // 4
    mean, variance = in_chunks(clean_frames, arguments.noisy, cost=cost, dim=1)
    return Outputs(masked(mean, arguments.valid), masked(variance, arguments.valid))
