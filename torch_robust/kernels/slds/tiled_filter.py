"""The Gaussian-sum filter as a tiled kernel. A task is one sequence, and lanes run over pairs of states.

Pair ``new * count + old`` comes from state ``old``. At the first step ``count`` is one, and after it S.
"""

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import add, load, put
from torch_robust.kernels.slds.tiled_kalman import condition, condition_adjoint, predict, predict_adjoint
from torch_robust.kernels.slds.tiled_pairs import collapse, collapse_adjoint


def _prior(
    model: "Tile", beliefs: "Tile", row: "Tile", pair: "Tile", count: "Tile", step: "Tile", states: "Tile", like: "Tile"
) -> "Tile":
    """A pair's log weight before the observation in ``row``, and the arguments that condition it on that."""
    observations, initial, log_transitions, dynamics, innovations, emissions, noises = model
    new = pair // count
    weight, mean, covariance = load(initial, new, like)
    if step > 0:
        old = pair % count
        weight, mean, covariance = load(beliefs, (row - 1) * states + old, like)
        weight += tiles.number(log_transitions, old * states + new, like)
        mean, covariance = predict(
            mean, covariance, tiles.matrix(dynamics, new, like), tiles.matrix(innovations, new, like)
        )
    observation = tiles.column(observations, row, like)
    emission = tiles.matrix(emissions, new, like)
    return weight, (mean, covariance, observation, emission, tiles.matrix(noises, new, like), tiles.zero(covariance))


def _update_pairs(model: "Tile", beliefs: "Tile", pairs: "Tile", place: "Tile", sizes: "Tile", like: "Tile") -> "Tile":
    """(10) to (13) of Mesot and Barber (2007)."""
    base, row, count, step = place
    _batch, _time, states, visible = sizes
    for first in range(0, states * count, tiles.width(like)):
        pair = tiles.lanes(first, states * count, like)
        weight, arguments = _prior(model, beliefs, row, pair, count, step, states, like)
        evidence, mean, covariance = condition(arguments, visible, like)
        put(pairs, base + pair, weight + evidence, mean, covariance)


def forward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", lengths: "Tile", model: "Tile", beliefs: "Tile",
    evidence: "Tile", pairs: "Tile",
) -> "Tile":  # fmt: skip
    batch, time, states, _visible = sizes
    base = worker * states * states
    for item in range(worker, batch, workers):
        for step in range(tiles.whole(lengths, item)):
            row = item * time + step
            count = tiles.where(step > 0, states, 1)
            _update_pairs(model, beliefs, pairs, (base, row, count, step), sizes, like)
            tiles.put(evidence, row, collapse(pairs, base, beliefs, row * states, states, count, like))


def _update_pairs_adjoint(
    model: "Tile", d_model: "Tile", beliefs: "Tile", d_pairs: "Tile", place: "Tile", sizes: "Tile", like: "Tile"
) -> "Tile":
    """Leaves in ``d_pairs`` the gradients in the Gaussians that the pairs came from."""
    _observations, _initial, _log_transitions, dynamics, _innovations, _emissions, _noises = model
    d_observations, d_initial, d_log_transitions, d_dynamics, d_innovations, d_emissions, d_noises = d_model
    base, row, count, step = place
    _batch, _time, states, visible = sizes
    for first in range(0, states * count, tiles.width(like)):
        pair = tiles.lanes(first, states * count, like)
        new = pair // count
        old = pair % count
        own = base + new * states + old  # Each pair has sums of its own, so that no two lanes add to one.
        _weight, arguments = _prior(model, beliefs, row, pair, count, step, states, like)
        d_weight, d_mean, d_covariance = load(d_pairs, base + pair, like)
        d_mean, d_covariance, d_observation, d_emission, d_noise, _d_spread = condition_adjoint(
            arguments, (d_weight, d_mean, d_covariance), visible, like
        )
        tiles.add(d_observations, row, tiles.lane_total(d_observation, first, states * count))
        tiles.add(d_emissions, own, d_emission)
        tiles.add(d_noises, own, d_noise)
        if step > 0:
            _old_weight, mean, covariance = load(beliefs, (row - 1) * states + old, like)
            matrix = tiles.matrix(dynamics, new, like)
            to_mean, to_covariance, d_matrix = predict_adjoint(mean, covariance, matrix, d_mean, d_covariance)
            tiles.add(d_log_transitions, own, d_weight)
            tiles.add(d_dynamics, own, d_matrix)
            tiles.add(d_innovations, own, d_covariance)
            put(d_pairs, base + pair, d_weight, to_mean, to_covariance)
        else:
            add(d_initial, own, d_weight, d_mean, d_covariance)


def backward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", lengths: "Tile", model: "Tile", beliefs: "Tile",
    d_beliefs: "Tile", d_evidence: "Tile", d_model: "Tile", scratch: "Tile",
) -> "Tile":  # fmt: skip
    batch, time, states, _visible = sizes
    pairs, d_pairs = scratch
    base = worker * states * states
    for item in range(worker, batch, workers):
        for step in range(tiles.whole(lengths, item) - 1, -1, -1):
            row = item * time + step
            count = tiles.where(step > 0, states, 1)
            _update_pairs(model, beliefs, pairs, (base, row, count, step), sizes, like)
            d_total = tiles.number(d_evidence, row, like)
            collapse_adjoint(scratch, base, beliefs, d_beliefs, row * states, d_total, states, count, like)
            _update_pairs_adjoint(model, d_model, beliefs, d_pairs, (base, row, count, step), sizes, like)
            if step > 0:
                for first in range(0, states, tiles.width(like)):
                    old = tiles.lanes(first, states, like)
                    for new in range(states):
                        d_weight, d_mean, d_covariance = load(d_pairs, base + new * states + old, like)
                        add(d_beliefs, (row - 1) * states + old, d_weight, d_mean, d_covariance)
