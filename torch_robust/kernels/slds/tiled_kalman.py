"""The Kalman steps of ``gaussians`` for tiled kernels, and their adjoints."""

import math

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import applied, applied_transposed, outer, symmetric, unit
from torch_robust.mixtures.densities import LOG_2PI

EPSILON = 2.0**-52


def sandwich(matrix: "Tile", covariance: "Tile") -> "Tile":
    return tiles.product(tiles.product(matrix, covariance), tiles.transposed(matrix))


def _eliminate(covariance: "Tile", used: "Tile", like: "Tile") -> "Tile":
    """The inverse Cholesky factor of the first ``used`` rows and columns, the log determinant, and the least pivot."""
    whiten = tiles.identity(like) * tiles.leading(used, like)
    log_determinant = tiles.zero(tiles.total(covariance))
    least = log_determinant + 1.0
    for place in range(used):
        here = unit(place, like)
        column = applied(covariance, here)
        pivot = tiles.total(column * here)
        least = tiles.where(pivot < least, pivot, least)
        pivot = tiles.where(pivot > 0, pivot, 1.0)
        below = column * (1.0 - tiles.leading(place + 1, like)) * (1.0 / pivot)
        covariance -= outer(below, column)
        row = tiles.column_sums(whiten * here)
        whiten = whiten * (1.0 - here) + (here * (1.0 / math.sqrt(pivot)) - below) * row
        log_determinant += math.log(pivot)
    return whiten, log_determinant, least


def whitener(covariance: "Tile", used: "Tile", like: "Tile") -> "Tile":
    """As ``_eliminate``. A matrix that fails has its diagonal raised, as ``linalg.definite`` raises it."""
    whiten, log_determinant, least = _eliminate(covariance, used, like)
    share = tiles.zero(least)
    for attempt in range(2):
        if tiles.any_lane(least <= 0):
            diagonal = covariance * tiles.identity(like)
            trace = tiles.total(diagonal)
            scale = diagonal + (EPSILON**0.5 * tiles.where(trace < 0, -trace, trace) + 1e-154) * tiles.identity(like)
            share = tiles.where(least <= 0, 8 * EPSILON * used + attempt * EPSILON**0.25, share)
            whiten, log_determinant, least = _eliminate(covariance + share * scale, used, like)
    return whiten, log_determinant


def predict(mean: "Tile", covariance: "Tile", matrix: "Tile", noise: "Tile") -> "Tile":
    return applied(matrix, mean), symmetric(sandwich(matrix, covariance)) + noise


def predict_adjoint(mean: "Tile", covariance: "Tile", matrix: "Tile", d_mean: "Tile", d_covariance: "Tile") -> "Tile":
    """The gradients in the mean, the covariance and the matrix. That in the noise is ``d_covariance``."""
    d_matrix = outer(d_mean, mean) + 2.0 * tiles.product(d_covariance, tiles.product(matrix, covariance))
    return applied_transposed(matrix, d_mean), sandwich(tiles.transposed(matrix), d_covariance), d_matrix


def _innovation(step: "Tile", used: "Tile", like: "Tile") -> "Tile":
    mean, covariance, target, matrix, noise, _spread = step
    expected, variance = predict(mean, covariance, matrix, noise)
    whiten, log_determinant = whitener(variance, used, like)
    # K = P Bᵀ (B P Bᵀ + R)⁻¹
    gain = tiles.product(tiles.transposed(tiles.product(whiten, tiles.product(matrix, covariance))), whiten)
    return target - expected, whiten, log_determinant, gain


def condition(step: "Tile", used: "Tile", like: "Tile") -> "Tile":
    """``step`` holds the arguments of ``gaussians.condition``, whose target has ``used`` entries."""
    mean, covariance, _target, matrix, noise, spread = step
    surprise, whiten, log_determinant, gain = _innovation(step, used, like)
    whitened = applied(whiten, surprise)
    evidence = -0.5 * (tiles.total(whitened * whitened + LOG_2PI * tiles.leading(used, like)) + log_determinant)
    # P' = (I - K B) P (I - K B)ᵀ + K R Kᵀ
    kept = tiles.identity(like) - tiles.product(gain, matrix)
    updated = sandwich(kept, covariance) + sandwich(gain, noise + spread)
    return evidence, mean + applied(gain, surprise), symmetric(updated)


def condition_adjoint(step: "Tile", d_result: "Tile", used: "Tile", like: "Tile") -> "Tile":
    """The gradient in each part of ``step``, from P' = P - K S Kᵀ + K spread Kᵀ with K = C S⁻¹ and C = P Bᵀ."""
    mean, covariance, _target, matrix, _noise, spread = step
    d_evidence, d_mean, d_covariance = d_result
    surprise, whiten, _log_determinant, gain = _innovation(step, used, like)
    precision = tiles.product(tiles.transposed(whiten), whiten)
    pull = applied_transposed(whiten, applied(whiten, surprise))

    d_surprise = applied_transposed(gain, d_mean) - d_evidence * pull
    through_gain = tiles.product(d_covariance, gain)
    d_spread = tiles.product(tiles.transposed(gain), through_gain)
    solved = outer(d_mean, pull) + 2.0 * tiles.product(tiles.product(through_gain, spread), precision)
    d_cross = solved - 2.0 * through_gain
    d_variance = d_spread - symmetric(tiles.product(tiles.transposed(gain), solved))
    d_variance += 0.5 * d_evidence * (outer(pull, pull) - precision)

    to_mean, to_covariance, d_matrix = predict_adjoint(mean, covariance, matrix, 0.0 - d_surprise, d_variance)
    to_covariance += d_covariance + symmetric(tiles.product(d_cross, matrix))
    d_matrix += tiles.product(tiles.transposed(d_cross), covariance)
    return d_mean + to_mean, to_covariance, d_surprise, d_matrix, d_variance, d_spread
