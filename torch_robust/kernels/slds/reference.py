"""The filter and the smoother in plain torch (Mesot and Barber 2007, section III-B).

A belief holds I Gaussians for each switch state, with leading axes ``(batch, S, I)``. The ops have I = 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils.padding import choose, masked, stack_fields
from torch_robust.kernels.slds.gaussians import Gaussians, condition, predict, reduce
from torch_robust.kernels.slds.layout import IMPOSSIBLE, FilterArguments, Filtered, Smoothed, SmootherArguments


def filtered_beliefs(arguments: FilterArguments, gaussians: int) -> tuple[list[Gaussians], Tensor]:
    """The belief after each step, and the ``(batch, time)`` log evidence."""
    dynamics = arguments.dynamics[:, None]
    innovation = arguments.dynamics_covariances[:, None]
    emissions = arguments.emissions[:, None]
    noise = arguments.emission_covariances[:, None]
    log_transitions = arguments.log_transitions.T[..., None]

    log_prior = arguments.log_initial[:, None]
    means = arguments.initial_means[:, None, :, None]
    covariances = arguments.initial_covariances[:, None].expand(len(arguments.observations), -1, -1, -1, -1)
    beliefs = []
    evidence = []
    for step, observation in enumerate(arguments.observations[:, :, None, None, :, None].unbind(1)):
        running = step < arguments.lengths
        # (10) to (13): a Kalman update for every pair of old Gaussian and new state, then a collapse.
        updated = condition(means, covariances, observation, emissions, noise)
        joint = log_prior + updated.log_weights
        total = joint.logsumexp((1, 2))
        belief = reduce(updated._replace(log_weights=joint - total[:, None, None]), gaussians)
        evidence.append(masked(total, running))
        beliefs.append(belief)
        # Every Gaussian now, under every state next: (batch, next S, S I).
        log_prior = (belief.log_weights[:, None] + log_transitions).flatten(2)
        # Padding carries nothing on, or unstable dynamics would overflow there.
        means = masked(belief.means.flatten(1, 2)[:, None], running)
        covariances = masked(belief.covariances.flatten(1, 2)[:, None], running)
        means, covariances = predict(means, covariances, dynamics, innovation)
    return beliefs, torch.stack(evidence, 1)


def _correct(
    filtered: Gaussians, later: Gaussians, model: FilterArguments | SmootherArguments, correct: bool, gaussians: int
) -> Gaussians:
    """One backward step. Axes run (batch, S, I, next S, J)."""
    now = Gaussians._make(part[:, :, :, None, None] for part in filtered)
    later = Gaussians._make(part[:, None, None] for part in later)
    dynamics = model.dynamics[:, None]
    innovation = model.dynamics_covariances[:, None]
    # (14) to (16): a Rauch-Tung-Striebel step for every pair, weighted by p(s_t | s_t+1, all observations).
    smoothed = condition(now.means, now.covariances, later.means, dynamics, innovation, later.covariances)
    logits = now.log_weights + model.log_transitions[:, None, :, None]
    if correct:  # Kim's smoother stops at the transition. EC also asks how well the smoothed mean is predicted.
        logits = logits + smoothed.log_weights
    log_weights = logits.flatten(1, 2).log_softmax(1).view_as(logits) + later.log_weights
    pairs = Gaussians._make(part.flatten(2, 4) for part in smoothed._replace(log_weights=log_weights))
    mixture = reduce(pairs, gaussians)
    total = mixture.log_weights.logsumexp((1, 2), keepdim=True)
    return mixture._replace(log_weights=mixture.log_weights - total)


def _widen(belief: Gaussians, count: int) -> Gaussians:
    """The same belief with ``count`` Gaussians a state, the new ones impossible."""
    extra = count - belief.log_weights.shape[2]

    def repeated(part: Tensor) -> Tensor:
        return torch.cat([part] + [part[:, :, :1]] * extra, 2)

    log_weights = torch.nn.functional.pad(belief.log_weights, (0, extra), value=IMPOSSIBLE)
    return Gaussians(log_weights, repeated(belief.means), repeated(belief.covariances))


def smoothed_beliefs(
    filtered: Sequence[Gaussians], model: FilterArguments | SmootherArguments, correct: bool, gaussians: int
) -> list[Gaussians]:
    beliefs = list(filtered)
    for step in reversed(range(len(beliefs) - 1)):
        corrected = _correct(filtered[step], beliefs[step + 1], model, correct, gaussians)
        # An utterance's last step keeps its filtered belief.
        kept = _widen(filtered[step], corrected.log_weights.shape[2])
        pairs = zip(corrected, kept, strict=True)
        beliefs[step] = Gaussians._make(choose(step + 1 < model.lengths, new, old) for new, old in pairs)
    return beliefs


def collapsed(beliefs: Sequence[Gaussians], lengths: Tensor) -> Smoothed:
    """The beliefs of all steps, with one Gaussian for each state."""
    log_weights, means, covariances = stack_fields([reduce(belief, 1) for belief in beliefs], 1)
    valid = torch.arange(len(beliefs), device=lengths.device) < lengths[:, None]
    parts = log_weights[..., 0], means[..., 0, :, 0], covariances[..., 0, :, :]
    return Smoothed._make(masked(part, valid) for part in parts)


def filter_states(arguments: FilterArguments) -> Filtered:
    beliefs, evidence = filtered_beliefs(arguments, 1)
    return Filtered(*collapsed(beliefs, arguments.lengths), evidence)


def smooth_states(arguments: SmootherArguments) -> Smoothed:
    log_weights = arguments.log_weights[..., None].unbind(1)
    means = arguments.means[..., None, :, None].unbind(1)
    covariances = arguments.covariances[..., None, :, :].unbind(1)
    filtered = [Gaussians(*step) for step in zip(log_weights, means, covariances, strict=True)]
    return collapsed(smoothed_beliefs(filtered, arguments, arguments.correct, 1), arguments.lengths)
