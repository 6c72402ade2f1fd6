"""The segment filter as a tiled kernel. A task is one recording under one model, and lanes run over its states.

A worker's scratch memory holds, from ``base`` on, each state's Gaussian at the end of the segment in hand, and the
history of its gain.
"""

from torch_robust.kernels.runtime.tiled import Tile, tiles
from torch_robust.kernels.runtime.tiled_gaussians import add, load, merge, merge_adjoint, put, softmax
from torch_robust.kernels.segment.gain import GAIN_FLOOR, adapt_gain, adapt_gain_adjoint
from torch_robust.kernels.segment.layout import EXPECTED, FOUND
from torch_robust.kernels.segment.tiled_samples import filter_samples, filter_samples_adjoint, predictor_of


def _place(task: "Tile", segment: "Tile", model: "Tile", sizes: "Tile") -> "Tile":
    """The segment's first sample and count, and the index of its first state in the outputs."""
    _samples, counts, _coefficients, _log_transitions, _gains, _noise_variances = model
    _tasks, models, segments, length, states = sizes
    row = task // models * segments + segment
    return (row * length, tiles.whole(counts, row)), (row * models + task % models) * states


def _adapt(
    lane: "Tile", start: "Tile", span: "Tile", model: "Tile", settings: "Tile", scratch: "Tile", like: "Tile"
) -> "Tile":
    """Adapt one state's gain, and leave its end in the scratch memory. Returns the last run's numbers and gain."""
    task, own, index, slot = lane
    weight, mean, covariance = start
    samples, _counts, coefficients, _log_transitions, gains, noise_variances = model
    order, iterations, accelerate = settings
    ends, _routes, history, columns, matrices = scratch
    _first, count = span
    predictor = predictor_of(tiles.column(coefficients, own, like), order, like)
    noise_variance = tiles.number(noise_variances, task, like)
    gain = tiles.number(gains, index, like)
    evidence = tiles.zero(gain)
    found = evidence
    expected = evidence
    for iteration in range(iterations + 1):
        adapting = tiles.zero(gain) + (iteration < iterations)
        variances = gain, noise_variance, adapting
        end_mean, end_covariance, evidence, found, expected = filter_samples(
            (mean, covariance), samples, span, predictor, variances, (columns, matrices, 0, False), like
        )
        tiles.put(history, slot * (iterations + 1) + iteration, gain)
        if iteration == iterations:
            put(ends, slot, weight + evidence, end_mean, end_covariance)
        # Outside the branch, where Triton 3.8 would give the gain two layouts and fail.
        adapted = adapt_gain(gain, found, expected, count, accelerate)
        adapted = tiles.where(adapted < GAIN_FLOOR, GAIN_FLOOR, adapted)
        gain = tiles.where(adapting > 0, adapted, gain)
    return evidence, gain, found, expected


def _route(
    task: "Tile", base: "Tile", new: "Tile", states: "Tile", model: "Tile", scratch: "Tile", like: "Tile"
) -> "Tile":
    """Write the log weights of the ways into state ``new``, and return where they start."""
    _samples, _counts, _coefficients, log_transitions, _gains, _noise_variances = model
    ends, routes, _history, _columns, _matrices = scratch
    weights, _means, _covariances = ends
    for old in range(states):
        transition = tiles.number(log_transitions, (task * states + old) * states + new, like)
        tiles.put(routes, (base + new) * states + old, tiles.number(weights, base + old, like) + transition)
    return (base + new) * states


def forward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", settings: "Tile", lengths: "Tile", model: "Tile",
    results: "Tile", starts: "Tile", kept: "Tile", scratch: "Tile",
) -> "Tile":  # fmt: skip
    """``starts`` holds those of each first segment. Unless they are ``kept``, later segments write over them."""
    tasks, models, _segments, _length, states = sizes
    all_evidence, gains, noise_sums = results
    ends, routes, _history, _columns, _matrices = scratch
    base = worker * states
    for task in range(worker, tasks, workers):
        segments = tiles.whole(lengths, task // models)
        for segment in range(segments):
            span, at = _place(task, segment, model, sizes)
            first_start = tiles.where(kept > 0, at, task * states)
            for first in range(0, states, tiles.width(like)):
                state = tiles.lanes(first, states, like)
                lane = task, task * states + state, at + state, base + state
                start = load(starts, first_start + state, like)
                evidence, gain, found, expected = _adapt(lane, start, span, model, settings, scratch, like)
                tiles.put(all_evidence, at + state, evidence)
                tiles.put(gains, at + state, gain)
                tiles.put(noise_sums, 2 * (at + state) + FOUND, found)
                tiles.put(noise_sums, 2 * (at + state) + EXPECTED, expected)
            if segment + 1 < segments:
                for first in range(0, states, tiles.width(like)):
                    new = tiles.lanes(first, states, like)
                    first_route = _route(task, base, new, states, model, scratch, like)
                    weight, mean, covariance = merge(routes, first_route, ends, base, states, like)
                    put(starts, first_start + kept * models * states + new, weight, mean, covariance)


def _switch_adjoint(
    task: "Tile", base: "Tile", old: "Tile", following: "Tile", states: "Tile", starts: "Tile", d_starts: "Tile",
    d_log_transitions: "Tile", scratch: "Tile", like: "Tile",
) -> "Tile":  # fmt: skip
    """The gradients in a state's end, from those in the starts that begin at ``following``."""
    ends, routes, _history, _columns, _matrices = scratch
    source = load(ends, base + old, like)
    weight, mean, covariance = source
    d_weight = tiles.zero(weight)
    d_mean = tiles.zero(mean)
    d_covariance = tiles.zero(covariance)
    for new in range(tiles.where(following >= 0, states, 0)):
        log_share = tiles.number(routes, (base + new) * states + old, like)
        merged = load(starts, following + new, like)
        d_route, to_mean, to_covariance = merge_adjoint(
            log_share, source, merged, load(d_starts, following + new, like), like
        )
        tiles.add(d_log_transitions, (task * states + old) * states + new, d_route)
        d_weight += d_route
        d_mean += to_mean
        d_covariance += to_covariance
    return d_weight, d_mean, d_covariance


def _adapt_adjoint(
    lane: "Tile", start: "Tile", span: "Tile", d_end: "Tile", d_numbers: "Tile", d_samples: "Tile", model: "Tile",
    d_model: "Tile", settings: "Tile", length: "Tile", scratch: "Tile", like: "Tile",
) -> "Tile":  # fmt: skip
    """Back through the runs of ``_adapt``, last first. Returns the gradients in the start's mean and covariance."""
    task, own, index, slot = lane
    _weight, mean, covariance = start
    d_mean, d_covariance = d_end
    d_evidence, d_gain, d_found, d_expected = d_numbers
    samples, _counts, coefficients, _log_transitions, _gains, noise_variances = model
    _d_samples, d_coefficients, _d_log_transitions, d_gains, d_noise_variances = d_model
    order, iterations, accelerate = settings
    _ends, _routes, history, columns, matrices = scratch
    _first, count = span
    predictor = predictor_of(tiles.column(coefficients, own, like), order, like)
    noise_variance = tiles.number(noise_variances, task, like)
    trace = columns, matrices, slot * length, True
    d_start_mean = tiles.zero(mean)
    d_start_covariance = tiles.zero(covariance)
    for back in range(iterations + 1):
        gain = tiles.number(history, slot * (iterations + 1) + iterations - back, like)
        variances = gain, noise_variance, tiles.zero(gain) + (back > 0)
        _mean, _covariance, _evidence, found, expected = filter_samples(
            (mean, covariance), samples, span, predictor, variances, trace, like
        )
        if back > 0:  # An earlier run counts only through the next gain.
            d_next = tiles.where(adapt_gain(gain, found, expected, count, accelerate) < GAIN_FLOOR, 0.0, d_gain)
            d_gain, d_found, d_expected = adapt_gain_adjoint(gain, found, expected, count, accelerate, d_next)
            d_evidence = tiles.zero(d_evidence)
            d_mean = tiles.zero(d_mean)
            d_covariance = tiles.zero(d_covariance)
        d_sums = d_evidence, d_found, d_expected
        to_mean, to_covariance, d_speech, d_noise, to_gain, to_noise_variance = filter_samples_adjoint(
            (d_mean, d_covariance), d_sums, samples, d_samples, span, predictor, variances, trace, like
        )
        d_gain += to_gain
        d_start_mean += to_mean
        d_start_covariance += to_covariance
        is_speech = tiles.leading(order, like)
        tiles.add(d_coefficients, own, is_speech * d_speech + (1.0 - is_speech) * d_noise)
        tiles.add(d_noise_variances, own, to_noise_variance)
    tiles.put(d_gains, index, d_gain)
    return d_start_mean, d_start_covariance


def backward(
    worker: "Tile", workers: "Tile", like: "Tile", sizes: "Tile", settings: "Tile", lengths: "Tile", model: "Tile",
    starts: "Tile", d_starts: "Tile", d_results: "Tile", d_model: "Tile", scratch: "Tile",
) -> "Tile":  # fmt: skip
    tasks, models, most_segments, length, states = sizes
    d_all_evidence, d_adapted, d_noise_sums = d_results
    d_all_samples, _d_coefficients, d_log_transitions, _d_gains, _d_noise_variances = d_model
    _ends, routes, _history, _columns, _matrices = scratch
    base = worker * states
    for task in range(worker, tasks, workers):
        segments = tiles.whole(lengths, task // models)
        for segment in range(segments - 1, -1, -1):
            span, at = _place(task, segment, model, sizes)
            for first in range(0, states, tiles.width(like)):
                state = tiles.lanes(first, states, like)
                lane = task, task * states + state, at + state, base + state
                _adapt(lane, load(starts, at + state, like), span, model, settings, scratch, like)
            for first in range(0, states, tiles.width(like)):
                first_route = _route(task, base, tiles.lanes(first, states, like), states, model, scratch, like)
                softmax(routes, first_route, 1, states, like)

            following = tiles.where(segment + 1 < segments, at + models * states, -1)
            for first in range(0, states, tiles.width(like)):
                state = tiles.lanes(first, states, like)
                index = at + state
                d_weight, d_mean, d_covariance = _switch_adjoint(
                    task, base, state, following, states, starts, d_starts, d_log_transitions, scratch, like
                )
                d_numbers = (
                    tiles.number(d_all_evidence, index, like) + tiles.narrowed(d_weight, like),
                    tiles.number(d_adapted, index, like),
                    tiles.number(d_noise_sums, 2 * index + FOUND, like),
                    tiles.number(d_noise_sums, 2 * index + EXPECTED, like),
                )
                d_samples = d_all_samples, (task * most_segments + segment) * length, first, states
                lane = task, task * states + state, index, base + state
                d_mean, d_covariance = _adapt_adjoint(
                    lane, load(starts, index, like), span, (d_mean, d_covariance), d_numbers, d_samples, model, d_model,
                    settings, length, scratch, like,
                )  # fmt: skip
                add(d_starts, index, d_weight, d_mean, d_covariance)
