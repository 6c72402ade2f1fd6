"""What the filter and the smoother share: each step makes S x S pairs, and collapses them to S Gaussians.

A worker's pairs lie in its scratch memory from ``base`` on, in S groups that each become one Gaussian.
"""

import math

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import load, merge, merge_adjoint, put, softmax


def collapse(
    pairs: "Tile", base: "Tile", beliefs: "Tile", at: "Tile", states: "Tile", count: "Tile", like: "Tile"
) -> "Tile":
    """Merge groups of ``count`` into ``beliefs`` from ``at`` on, normalise those, and return their log total."""
    routes, _means, _covariances = pairs
    weights, _belief_means, _belief_covariances = beliefs
    for first in range(0, states, tiles.width(like)):
        state = tiles.lanes(first, states, like)
        weight, mean, covariance = merge(routes, base + state * count, pairs, base + state * count, count, like)
        put(beliefs, at + state, weight, mean, covariance)
    return softmax(weights, at, 1, states, like)


def collapse_adjoint(
    scratch: "Tile", base: "Tile", beliefs: "Tile", d_beliefs: "Tile", at: "Tile", d_total: "Tile", states: "Tile",
    count: "Tile", like: "Tile",
) -> "Tile":  # fmt: skip
    """From the gradients in the beliefs and in their log total, to those in the pairs."""
    pairs, d_pairs = scratch
    routes, _means, _covariances = pairs
    d_weights, _d_means, _d_covariances = d_beliefs
    for place in range(states):
        d_total -= tiles.number(d_weights, at + place, like)
    for first in range(0, states, tiles.width(like)):
        state = tiles.lanes(first, states, like)
        weight, mean, covariance = load(beliefs, at + state, like)
        d_weight, d_mean, d_covariance = load(d_beliefs, at + state, like)
        d_merged = d_weight + math.exp(weight) * d_total, d_mean, d_covariance
        softmax(routes, base + state * count, 1, count, like)
        for place in range(count):
            pair = base + state * count + place
            log_share = tiles.number(routes, pair, like)
            d_route, to_mean, to_covariance = merge_adjoint(
                log_share, load(pairs, pair, like), (weight, mean, covariance), d_merged, like
            )
            put(d_pairs, pair, d_route, to_mean, to_covariance)
