"""One segment of the filter as tiled code: a Kalman filter over its samples, and the adjoint.

A gain's update needs how the evidence's two terms change with it: found = -d Σ e² / s, and expected = d Σ log s.
So the filter carries a tangent beside each quantity, marked ``t_``, in the variance of one of the two innovations.
A state is (mean, covariance, t_mean, t_covariance).
"""

import math

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import applied, outer, symmetric, unit
from torch_robust.mixtures.densities import LOG_2PI


def predictor_of(coefficients: "Tile", order: "Tile", like: "Tile") -> "Tile":
    """The dynamics A: the speech's and the noise's coefficients, and the places of their newest samples."""
    speech = coefficients * tiles.leading(order, like)
    return speech, coefficients - speech, unit(0, like), unit(order, like)


def _advanced(tile: "Tile", predictor: "Tile") -> "Tile":
    """A times a column or a matrix."""
    speech, noise, speech_head, noise_head = predictor
    newest = speech_head * tiles.column_sums(speech * tile) + noise_head * tiles.column_sums(noise * tile)
    return newest + (1.0 - speech_head - noise_head) * tiles.down(tile)


def _retreated(tile: "Tile", predictor: "Tile") -> "Tile":
    """Aᵀ times a column or a matrix."""
    speech, noise, speech_head, noise_head = predictor
    from_newest = speech * tiles.column_sums(speech_head * tile) + noise * tiles.column_sums(noise_head * tile)
    return from_newest + tiles.up((1.0 - speech_head - noise_head) * tile)


def _predict(mean: "Tile", covariance: "Tile", predictor: "Tile", gain: "Tile", noise_variance: "Tile") -> "Tile":
    """(10) of Mesot and Barber (2007). It is linear, so it also serves the tangents."""
    _speech, _noise, speech_head, noise_head = predictor
    spread = _advanced(tiles.transposed(_advanced(covariance, predictor)), predictor)
    innovation = outer(gain * speech_head, speech_head) + outer(noise_variance * noise_head, noise_head)
    return _advanced(mean, predictor), symmetric(spread) + innovation


def _predict_adjoint(
    mean: "Tile", covariance: "Tile", predictor: "Tile", d_mean: "Tile", d_covariance: "Tile"
) -> "Tile":
    """The gradients in the mean, the covariance, and the speech's and the noise's row of A."""
    _speech, _noise, speech_head, noise_head = predictor
    half = _retreated(d_covariance, predictor)
    d_speech = tiles.total(d_mean * speech_head) * mean + 2.0 * applied(covariance, applied(half, speech_head))
    d_noise = tiles.total(d_mean * noise_head) * mean + 2.0 * applied(covariance, applied(half, noise_head))
    return _retreated(d_mean, predictor), symmetric(_retreated(tiles.transposed(half), predictor)), d_speech, d_noise


def _observe(state: "Tile", sample: "Tile", predictor: "Tile", variances: "Tile") -> "Tile":
    """The predicted state; the innovation e, its variance s and its covariance g with the state; their tangents."""
    mean, covariance, t_mean, t_covariance = state
    _speech, _noise, speech_head, noise_head = predictor
    gain, noise_variance, t_gain = variances
    mean, covariance = _predict(mean, covariance, predictor, gain, noise_variance)
    t_mean, t_covariance = _predict(t_mean, t_covariance, predictor, t_gain, 1.0 - t_gain)
    emission = speech_head + noise_head
    g = applied(covariance, emission)
    t_g = applied(t_covariance, emission)
    s = tiles.total(emission * g)
    s = tiles.where(s < gain + noise_variance, gain + noise_variance, s)  # Only rounding can take it below.
    values = sample - tiles.total(emission * mean), s, g
    tangents = -tiles.total(emission * t_mean), tiles.total(emission * t_g), t_g
    return (mean, covariance, t_mean, t_covariance), values, tangents


def filter_samples(
    start: "Tile", samples: "Tile", span: "Tile", predictor: "Tile", variances: "Tile", trace: "Tile", like: "Tile"
) -> "Tile":
    """Returns the last mean and covariance, the evidence, found and expected.

    ``variances`` holds the gain, the noise's variance, and 1 for tangents in the first or 0 in the second. ``trace``
    holds arrays for the states before each sample, their first index, and whether they are wanted.
    """
    mean, covariance = start
    first, count = span
    columns, matrices, slot, traced = trace
    t_mean = tiles.zero(mean)
    t_covariance = tiles.zero(covariance)
    evidence = tiles.zero(tiles.total(mean))
    found = evidence
    expected = evidence
    for step in range(count):
        if traced:
            tiles.put(columns, 2 * (slot + step), mean)
            tiles.put(columns, 2 * (slot + step) + 1, t_mean)
            tiles.put(matrices, 2 * (slot + step), covariance)
            tiles.put(matrices, 2 * (slot + step) + 1, t_covariance)
        sample = tiles.number(samples, first + step, like)
        predicted, values, tangents = _observe((mean, covariance, t_mean, t_covariance), sample, predictor, variances)
        mean, covariance, t_mean, t_covariance = predicted
        e, s, g = values
        t_e, t_s, t_g = tangents
        # (11): the mean moves by g e / s, and the covariance falls by g gᵀ / s.
        pull = e / s
        kalman = g * (1.0 / s)
        half = t_g - 0.5 * t_s * kalman
        mean += g * pull
        covariance -= outer(kalman, g)
        t_mean += t_g * pull + kalman * (t_e - pull * t_s)
        t_covariance -= outer(kalman, half) + outer(half, kalman)
        evidence -= 0.5 * (e * pull + math.log(s) + LOG_2PI)
        found += pull * (pull * t_s - 2.0 * t_e)
        expected += t_s / s
    return mean, covariance, evidence, found, expected


def _update_adjoint(values: "Tile", tangents: "Tile", d_state: "Tile", d_sums: "Tile", emission: "Tile") -> "Tile":
    """The gradients in the predicted state, and in the sample."""
    e, s, g = values
    t_e, t_s, t_g = tangents
    d_mean, d_covariance, d_t_mean, d_t_covariance = d_state
    d_evidence, d_found, d_expected = d_sums
    pull = e / s
    t_pull = (t_e - pull * t_s) / s
    kalman = g * (1.0 / s)
    half = t_g - 0.5 * t_s * kalman

    d_half = -2.0 * applied(d_t_covariance, kalman)
    d_kalman = -2.0 * applied(d_t_covariance, half) - 0.5 * t_s * d_half - applied(d_covariance, g)
    d_t_pull = tiles.total(kalman * d_t_mean)  # Over s, as every use of it is.
    d_pull = (
        tiles.total(g * d_mean + t_g * d_t_mean) - 0.5 * e * d_evidence - 2.0 * s * t_pull * d_found - t_s * d_t_pull
    )
    d_e = d_pull / s - 0.5 * pull * d_evidence
    d_t_e = d_t_pull - 2.0 * pull * d_found
    d_t_s = pull * (pull * d_found - d_t_pull) + d_expected / s - 0.5 * tiles.total(kalman * d_half)
    over_s = 0.5 * d_evidence + d_expected * t_s / s + d_pull * pull + tiles.total(kalman * d_kalman)
    d_s = -over_s / s - t_pull * d_t_pull
    d_g = d_mean * pull + d_t_mean * t_pull + d_kalman * (1.0 / s) - applied(d_covariance, kalman) + emission * d_s
    d_t_g = d_half + d_t_mean * pull + emission * d_t_s

    d_covariance += 0.5 * (outer(d_g, emission) + outer(emission, d_g))
    d_t_covariance += 0.5 * (outer(d_t_g, emission) + outer(emission, d_t_g))
    return d_mean - emission * d_e, d_covariance, d_t_mean - emission * d_t_e, d_t_covariance, d_e


def filter_samples_adjoint(
    d_end: "Tile", d_sums: "Tile", samples: "Tile", d_samples: "Tile", span: "Tile", predictor: "Tile",
    variances: "Tile", trace: "Tile", like: "Tile",
) -> "Tile":  # fmt: skip
    """After a traced run: the gradients in the first mean and covariance, in A's two rows, and in the two variances.

    ``d_samples`` holds an array, the segment's first index in it, and the first lane and count of a loop over lanes.
    """
    d_mean, d_covariance = d_end
    first, count = span
    columns, matrices, slot, _traced = trace
    d_array, d_first, first_lane, lane_count = d_samples
    _speech, _noise, speech_head, noise_head = predictor
    d_t_mean = tiles.zero(d_mean)
    d_t_covariance = tiles.zero(d_covariance)
    d_speech = d_t_mean
    d_noise = d_t_mean
    d_variances = d_t_mean
    for step in range(count - 1, -1, -1):
        mean = tiles.column(columns, 2 * (slot + step), like)
        t_mean = tiles.column(columns, 2 * (slot + step) + 1, like)
        covariance = tiles.matrix(matrices, 2 * (slot + step), like)
        t_covariance = tiles.matrix(matrices, 2 * (slot + step) + 1, like)
        sample = tiles.number(samples, first + step, like)
        _predicted, values, tangents = _observe((mean, covariance, t_mean, t_covariance), sample, predictor, variances)
        d_mean, d_covariance, d_t_mean, d_t_covariance, d_sample = _update_adjoint(
            values, tangents, (d_mean, d_covariance, d_t_mean, d_t_covariance), d_sums, speech_head + noise_head
        )
        tiles.add(d_array, d_first + step, tiles.lane_total(d_sample, first_lane, lane_count))
        d_variances += tiles.row_sums(d_covariance * tiles.identity(like))
        d_mean, d_covariance, to_speech, to_noise = _predict_adjoint(mean, covariance, predictor, d_mean, d_covariance)
        d_t_mean, d_t_covariance, t_speech, t_noise = _predict_adjoint(
            t_mean, t_covariance, predictor, d_t_mean, d_t_covariance
        )
        d_speech += to_speech + t_speech
        d_noise += to_noise + t_noise
    d_gain = tiles.total(d_variances * speech_head)
    return d_mean, d_covariance, d_speech, d_noise, d_gain, tiles.total(d_variances * noise_head)
