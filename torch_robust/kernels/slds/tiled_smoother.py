"""Expectation Correction as a tiled kernel. A task is one sequence, and lanes run over pairs of states.

Pair ``now * S + later`` joins a filtered Gaussian to a smoothed one of the next step.
"""

import math

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import add, load, put, softmax
from torch_robust.kernels.slds.tiled_kalman import condition, condition_adjoint
from torch_robust.kernels.slds.tiled_pairs import collapse, collapse_adjoint


def _prior(model: "Tile", smoothed: "Tile", at: "Tile", pair: "Tile", states: "Tile", like: "Tile") -> "Tile":
    """A pair's log weight under Kim's smoother, and the arguments of its Rauch-Tung-Striebel step."""
    filtered, log_transitions, dynamics, innovations = model
    later = pair % states
    weight, mean, covariance = load(filtered, at + pair // states, like)
    _later_weight, target, spread = load(smoothed, at + states + later, like)
    matrix = tiles.matrix(dynamics, later, like)
    arguments = mean, covariance, target, matrix, tiles.matrix(innovations, later, like), spread
    return weight + tiles.number(log_transitions, pair, like), arguments


def _correct_pairs(
    model: "Tile",
    smoothed: "Tile",
    pairs: "Tile",
    origins: "Tile",
    base: "Tile",
    at: "Tile",
    sizes: "Tile",
    like: "Tile",
) -> "Tile":
    """(14) to (16) of Mesot and Barber (2007). ``origins`` gets log p(now | later, all observations)."""
    _batch, _time, states, hidden, correct = sizes
    routes, _means, _covariances = pairs
    weights, _smoothed_means, _smoothed_covariances = smoothed
    for first in range(0, states * states, tiles.width(like)):
        pair = tiles.lanes(first, states * states, like)
        weight, arguments = _prior(model, smoothed, at, pair, states, like)
        evidence, mean, covariance = condition(arguments, hidden, like)
        put(pairs, base + pair, weight, mean, covariance)
        tiles.put(origins, base + pair, weight + correct * evidence)
    for first in range(0, states, tiles.width(like)):
        later = tiles.lanes(first, states, like)
        softmax(origins, base + later, states, states, like)
        for now in range(states):
            index = base + now * states + later
            tiles.put(
                routes, index, tiles.number(origins, index, like) + tiles.number(weights, at + states + later, like)
            )


def forward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", lengths: "Tile", model: "Tile", smoothed: "Tile",
    pairs: "Tile", origins: "Tile",
) -> "Tile":  # fmt: skip
    """``smoothed`` starts as the filtered beliefs, which is right for each last step."""
    batch, time, states, _hidden, _correct = sizes
    base = worker * states * states
    for item in range(worker, batch, workers):
        for step in range(tiles.whole(lengths, item) - 2, -1, -1):
            at = (item * time + step) * states
            _correct_pairs(model, smoothed, pairs, origins, base, at, sizes, like)
            collapse(pairs, base, smoothed, at, states, states, like)


def _origins_adjoint(
    origins: "Tile", d_pairs: "Tile", d_smoothed: "Tile", base: "Tile", at: "Tile", states: "Tile", like: "Tile"
) -> "Tile":
    """From the gradients in the pairs' log weights, to those before they were normalised."""
    d_routes, _d_means, _d_covariances = d_pairs
    d_weights, _d_smoothed_means, _d_smoothed_covariances = d_smoothed
    for first in range(0, states, tiles.width(like)):
        later = tiles.lanes(first, states, like)
        d_later = tiles.number(d_routes, base + later, like)
        for now in range(1, states):
            d_later += tiles.number(d_routes, base + now * states + later, like)
        tiles.add(d_weights, at + states + later, d_later)
        for now in range(states):
            index = base + now * states + later
            tiles.add(d_routes, index, -math.exp(tiles.number(origins, index, like)) * d_later)


def _correct_pairs_adjoint(
    model: "Tile", d_model: "Tile", smoothed: "Tile", d_smoothed: "Tile", d_pairs: "Tile", base: "Tile", at: "Tile",
    sizes: "Tile", like: "Tile",
) -> "Tile":  # fmt: skip
    """Lanes run over the later states, so that no two add to one sum."""
    _batch, _time, states, hidden, correct = sizes
    d_filtered, d_log_transitions, d_dynamics, d_innovations = d_model
    for now in range(states):
        for first in range(0, states, tiles.width(like)):
            later = tiles.lanes(first, states, like)
            pair = now * states + later
            _weight, arguments = _prior(model, smoothed, at, pair, states, like)
            d_weight, d_mean, d_covariance = load(d_pairs, base + pair, like)
            d_mean, d_covariance, d_target, d_matrix, d_noise, d_spread = condition_adjoint(
                arguments, (correct * d_weight, d_mean, d_covariance), hidden, like
            )
            tiles.add(d_log_transitions, base + pair, d_weight)
            tiles.add(d_dynamics, base + pair, d_matrix)
            tiles.add(d_innovations, base + pair, d_noise)
            add(d_smoothed, at + states + later, tiles.zero(d_weight), d_target, d_spread)
            add(
                d_filtered,
                at + now,
                tiles.lane_total(d_weight, first, states),
                tiles.lane_total(d_mean, first, states),
                tiles.lane_total(d_covariance, first, states),
            )


def backward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", lengths: "Tile", model: "Tile", smoothed: "Tile",
    d_smoothed: "Tile", d_model: "Tile", scratch: "Tile", origins: "Tile",
) -> "Tile":  # fmt: skip
    batch, time, states, _hidden, _correct = sizes
    d_filtered, _d_log_transitions, _d_dynamics, _d_innovations = d_model
    pairs, d_pairs = scratch
    base = worker * states * states
    for item in range(worker, batch, workers):
        length = tiles.whole(lengths, item)
        for step in range(length):
            at = (item * time + step) * states
            if step < length - 1:
                _correct_pairs(model, smoothed, pairs, origins, base, at, sizes, like)
                d_total = tiles.zero(tiles.number(origins, base, like))
                collapse_adjoint(scratch, base, smoothed, d_smoothed, at, d_total, states, states, like)
                _origins_adjoint(origins, d_pairs, d_smoothed, base, at, states, like)
                _correct_pairs_adjoint(model, d_model, smoothed, d_smoothed, d_pairs, base, at, sizes, like)
            else:
                for first in range(0, states, tiles.width(like)):
                    index = at + tiles.lanes(first, states, like)
                    d_weight, d_mean, d_covariance = load(d_smoothed, index, like)
                    add(d_filtered, index, d_weight, d_mean, d_covariance)
