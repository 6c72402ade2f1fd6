"""Weighted Gaussians in tiled kernels. An array of them is a tuple of log weights, means and covariances.

A ``d_`` prefix marks the gradient of the loss in that quantity. That of a covariance is symmetric.
"""

import math

from torch_robust.kernels.runtime.tiled import Tile, tiles


def symmetric(matrix: "Tile") -> "Tile":
    return 0.5 * (matrix + tiles.transposed(matrix))


def outer(left: "Tile", right: "Tile") -> "Tile":
    return left * tiles.transposed(right)


def applied(matrix: "Tile", column: "Tile") -> "Tile":
    return tiles.row_sums(matrix * tiles.transposed(column))


def applied_transposed(matrix: "Tile", column: "Tile") -> "Tile":
    return tiles.transposed(tiles.column_sums(matrix * column))


def unit(place: "Tile", like: "Tile") -> "Tile":
    return tiles.leading(place + 1, like) - tiles.leading(place, like)


def load(gaussians: "Tile", index: "Tile", like: "Tile") -> "Tile":
    weights, means, covariances = gaussians
    return tiles.number(weights, index, like), tiles.column(means, index, like), tiles.matrix(covariances, index, like)


def put(gaussians: "Tile", index: "Tile", weight: "Tile", mean: "Tile", covariance: "Tile") -> "Tile":
    weights, means, covariances = gaussians
    tiles.put(weights, index, weight)
    tiles.put(means, index, mean)
    tiles.put(covariances, index, covariance)


def add(gaussians: "Tile", index: "Tile", weight: "Tile", mean: "Tile", covariance: "Tile") -> "Tile":
    weights, means, covariances = gaussians
    tiles.add(weights, index, weight)
    tiles.add(means, index, mean)
    tiles.add(covariances, index, covariance)


def softmax(numbers: "Tile", first: "Tile", stride: "Tile", count: "Tile", like: "Tile") -> "Tile":
    """Normalise ``count`` log weights in place, and return the logarithm of what they summed to."""
    peak = tiles.number(numbers, first, like)
    for place in range(1, count):
        value = tiles.number(numbers, first + place * stride, like)
        peak = tiles.where(value > peak, value, peak)
    mass = tiles.zero(peak)
    for place in range(count):
        mass += math.exp(tiles.number(numbers, first + place * stride, like) - peak)
    log_mass = math.log(mass)
    for place in range(count):
        index = first + place * stride
        tiles.put(numbers, index, tiles.number(numbers, index, like) - peak - log_mass)
    return peak + log_mass


def merge(routes: "Tile", first_route: "Tile", sources: "Tile", first: "Tile", count: "Tile", like: "Tile") -> "Tile":
    """One Gaussian with the moments of ``count`` sources. Their log weights are ``routes``, which become log shares."""
    _weights, means, covariances = sources
    weight = softmax(routes, first_route, 1, count, like)
    mean = tiles.zero(tiles.leading(0, like))
    for place in range(count):
        share = tiles.narrowed(math.exp(tiles.number(routes, first_route + place, like)), like)
        mean += share * tiles.column(means, first + place, like)
    covariance = tiles.zero(tiles.identity(like))
    for place in range(count):
        share = tiles.narrowed(math.exp(tiles.number(routes, first_route + place, like)), like)
        offset = tiles.column(means, first + place, like) - mean
        covariance += share * (tiles.matrix(covariances, first + place, like) + outer(offset, offset))
    return weight, mean, covariance


def merge_adjoint(log_share: "Tile", source: "Tile", merged: "Tile", d_merged: "Tile", like: "Tile") -> "Tile":
    """The gradients in one source's route, mean and covariance."""
    _weight, source_mean, source_covariance = source
    _merged_weight, mean, covariance = merged
    d_weight, d_mean, d_covariance = d_merged
    offset = source_mean - mean
    excess = source_covariance + outer(offset, offset) - covariance
    share = math.exp(log_share)
    d_route = share * (d_weight + tiles.total(d_mean * offset) + tiles.total(d_covariance * excess))
    narrow = tiles.narrowed(share, like)
    return d_route, narrow * (d_mean + 2.0 * applied(d_covariance, offset)), narrow * d_covariance
