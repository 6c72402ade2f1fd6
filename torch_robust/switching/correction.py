"""The backward pass of Expectation Correction over an AR-SLDS's segments (Mesot and Barber 2007, section III-B).

Within a segment the state holds still, so one Rauch-Tung-Striebel step spans it. Neither the weights of (20) nor the
means depend on a smoothed covariance, so none is computed.
"""

import torch
from torch import Tensor

from torch_robust._utils.padding import choose, masked, stack_fields
from torch_robust.kernels.segment.dense import Filtered
from torch_robust.mixtures.linalg import half_log_determinant, identity_like, invert_lower, symmetric
from torch_robust.switching.segments import endpoints

_FLOOR = 1e-4


def correct(
    filtered: Filtered, log_weights: Tensor, log_transitions: Tensor, valid: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """State posteriors ``(batch, segments, S)``, and the speech in each state, ``(batch, segments, S, K)``.

    Args:
        filtered: With the leading axes ``(batch, segments, S)``.
        log_weights: Of that shape: the log joint density of a state and the segments up to its own.
        log_transitions: ``(batch, S, S)``, from row to column.
        valid: ``(batch, segments)``, false in the padding.
        scale: ``(batch,)``: the variance that the floor under the covariances is a share of.
    """
    # Speech and noise add up to the observation, so every belief is singular. One common floor makes them comparable.
    floor = _FLOOR * scale[:, None, None, None, None] * identity_like(filtered.covariances)
    factors = torch.linalg.cholesky_ex(symmetric(filtered.covariances) + floor).L
    whiten = invert_lower(factors)
    log_peaks = -half_log_determinant(factors)
    _, ending = endpoints(log_weights)
    is_last = ~torch.nn.functional.pad(valid[:, 1:], (0, 1))

    later_log_probs = torch.zeros_like(log_weights[:, 0])
    later_means = torch.zeros_like(filtered.means[:, 0])
    steps = []
    for segment in reversed(range(valid.shape[1])):
        # Axes run (batch, state, next state).
        offsets = later_means[:, None] - filtered.means[:, segment, :, None]
        surprises = offsets @ whiten[:, segment].mT
        # (20): p(s | h, s', earlier samples), with the hidden state h at the boundary set to its smoothed mean.
        fit = log_peaks[:, segment, :, None] - 0.5 * surprises.square().sum(-1)
        joint = (log_weights[:, segment, :, None] + log_transitions + fit).log_softmax(1) + later_log_probs[:, None]
        # (21), collapsed to one mean for each state.
        surprise = joint.softmax(2)[:, :, None] @ surprises
        pull = masked(surprise @ whiten[:, segment], ~is_last[:, segment]).mT
        final = (log_weights[:, segment] + ending).log_softmax(-1)
        later_log_probs = choose(is_last[:, segment], final, joint.logsumexp(2))
        # (19): the change at the segment's end reaches its start and its speech through their covariances with it.
        later_means = filtered.start_means[:, segment] + (filtered.start_links[:, segment] @ pull)[..., 0]
        speech = filtered.speech[:, segment] + (filtered.speech_links[:, segment] @ pull)[..., 0]
        steps.append((later_log_probs.exp(), speech))
    probs, speech = stack_fields(steps[::-1], 1)
    return masked(probs, valid), speech
