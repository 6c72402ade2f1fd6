"""Algonquin's backward pass on CUDA. A program recomputes some rows, a tile of components at a time."""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cuda_passes import (
    CHANNEL_INFORMATION,
    CHANNEL_MEAN,
    CHANNEL_PULL,
    CHANNEL_SQUARE,
    CHANNEL_VARIANCE,
    NOISE_INFORMATION,
    NOISE_MEAN,
    NOISE_PULL,
    NOISE_SQUARE,
    NOISE_VARIANCE,
    NOISY,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    iterate,
    load_frame,
    load_speech,
)
from torch_robust.kernels.runtime.cuda import entry_point, shared
from torch_robust.kernels.runtime.tiled import Tile

next_shift_adjoint = shared(cell.next_shift_adjoint)
outputs_adjoint = shared(cell.outputs_adjoint)
pass_adjoint = shared(cell.pass_adjoint)


@triton.jit
def _add_speech(
    d_log_weights: "Tile", d_speech: "Tile", component: "Tile", in_range: "Tile", band: "Tile", size: "Tile",
    bands: "Tile", d_prior: "Tile", d_mean: "Tile", d_variance: "Tile",
) -> "Tile":  # fmt: skip
    cells = d_speech + component * bands + band
    inside = in_range & (band < bands)
    tl.atomic_add(d_log_weights + component, d_prior, in_range, sem="relaxed")
    tl.atomic_add(cells, d_mean, inside, sem="relaxed")
    tl.atomic_add(cells + size * bands, d_variance, inside, sem="relaxed")


@triton.jit
def _add_bands(target: "Tile", tile: "Tile", in_band: "Tile") -> "Tile":
    tl.atomic_add(target, tl.sum(tile, 0, keep_dims=True), in_band, sem="relaxed")


@triton.jit
def _through_average(excess: "Tile", value: "Tile", moment: tl.constexpr, sources: "Tile") -> "Tile":
    """The gradient for each component's ``value``, and ``excess`` plus what it gives the loss beyond the average."""
    weight, averages, d_averages, plane, in_band = sources
    average = tl.load(averages + moment * plane, in_band, 0.0)
    d_value = weight * tl.load(d_averages + moment * plane, in_band, 0.0)
    return d_value, excess + d_value * (value - average)


@triton.jit
def backward_tile(
    first_row: "Tile", row_count: "Tile", first_slot: "Tile", copy: "Tile", model: "Tile", results: "Tile",
    d_results: "Tile", gradients: "Tile", sizes: "Tile", ITERATIONS: tl.constexpr, LISTED: tl.constexpr,
    SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr, ORDERED: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Some rows under one tile of components. The gradients that all rows share are added to the given ``copy``.

    With ``ORDERED``, this program's additions to one address happen in the order in which they are written.
    """
    frames, log_weights, speech, likelihood, coolness, valid, shortlist, step = model
    moments, tempered, untempered, _scores = results
    d_moments, d_tempered, d_untempered, d_scores = d_results
    d_frames, d_log_weights, d_speech, d_likelihood, d_coolness = gradients
    rows, size, width, bands, weight_stride = sizes
    d_log_weights += copy * (size - weight_stride)
    d_speech += copy * 2 * size * bands
    d_likelihood += copy * 2 * bands
    band = tl.arange(0, BLOCK_D)[None, :]
    slot = first_slot + tl.arange(0, BLOCK_K)[:, None]
    in_band = band < bands
    in_range = slot < width
    plane = tl.cast(rows, tl.int64) * bands
    error = tl.load(likelihood + band, in_band, 1.0)
    phase = tl.load(likelihood + bands + band, in_band, 0.0)
    cool = tl.load(coolness)
    sum_mean = tl.zeros((BLOCK_K, BLOCK_D), tl.float32)
    sum_variance = tl.zeros_like(sum_mean)
    sum_error = tl.zeros_like(sum_mean)
    sum_phase = tl.zeros_like(sum_mean)
    sum_prior = tl.zeros((BLOCK_K, 1), tl.float32)
    sum_cool = tl.zeros_like(sum_prior)
    for count in range(row_count):
        row = first_row + count
        if tl.load(valid + row, row < rows, 0):
            here = row * bands + band
            y, mu_n, v_n, mu_h, v_h = load_frame(frames + here, plane, in_band)
            component = tl.load(shortlist + row * width + slot, in_range, 0) if LISTED else slot
            log_prior, mu_x, v_x = load_speech(
                log_weights + row * weight_stride, speech, component, in_range, band, size, bands
            )
            v_u = v_x + v_h
            evidence, trace = iterate(y - mu_n, mu_x + (mu_h - mu_n), v_u, v_n, error, phase, in_band, step, ITERATIONS)
            shift, a, pull, precision = trace[ITERATIONS - 1]
            p = a * pull
            q = (1.0 - a) * pull
            info_u = a * a * precision
            info_n = (1.0 - a) * (1.0 - a) * precision
            mean = mu_x + v_x * p
            averages = moments + here
            d_averages = d_moments + here
            offset = mean - tl.load(averages + SPEECH_MEAN * plane, in_band, 0.0)
            spread = v_x * (1.0 - v_x * info_u) + offset * offset

            # Back through the averages.
            weight = tl.exp(tl.minimum(log_prior + evidence * cool - tl.load(tempered + row), 0.0))
            sources = weight, averages, d_averages, plane, in_band
            excess = tl.zeros_like(mean)
            d_mean, excess = _through_average(excess, mean, SPEECH_MEAN, sources)
            d_spread, excess = _through_average(excess, spread, SPEECH_VARIANCE, sources)
            d_q, excess = _through_average(excess, q, NOISE_PULL, sources)
            d_square_n, excess = _through_average(excess, q * q, NOISE_SQUARE, sources)
            d_info_n, excess = _through_average(excess, info_n, NOISE_INFORMATION, sources)
            d_p, excess = _through_average(excess, p, CHANNEL_PULL, sources)
            d_square_u, excess = _through_average(excess, p * p, CHANNEL_SQUARE, sources)
            d_info_u, excess = _through_average(excess, info_u, CHANNEL_INFORMATION, sources)

            # Back through both softmaxes, to each component's log prior and log evidence.
            raw_total = tl.load(untempered + row)
            d_raw = tl.exp(tl.minimum(log_prior + evidence - raw_total, 0.0)) * tl.load(d_untempered + row)
            d_weighted = tl.sum(excess, 1, keep_dims=True)
            d_normaliser = weight * tl.load(d_tempered + row)
            d_prior = d_weighted + d_normaliser + d_raw
            d_evidence = (d_weighted + d_normaliser) * cool + d_raw
            if SCORES:
                d_evidence += tl.load(d_scores + row * width + slot, in_range, 0.0)
            sum_cool += d_weighted * (evidence - raw_total) + d_normaliser * evidence

            # Back through the last pass.
            d_mean += 2.0 * d_spread * offset
            d_p += d_mean * v_x + 2.0 * p * d_square_u
            d_q += 2.0 * q * d_square_n
            d_info_u -= d_spread * v_x * v_x
            d_v_x = d_mean * p + d_spread * (1.0 - 2.0 * v_x * info_u)
            d_a, d_pull, d_r, d_s = outputs_adjoint(a, pull, precision, d_p, d_q, d_info_u, d_info_n, d_evidence)
            d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
                shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, d_r, d_s
            )

            # The earlier passes count only through the expansion point.
            for back in tl.static_range(2, ITERATIONS + 1):
                shift, a, pull, precision = trace[ITERATIONS - back]
                d_a, d_pull, via_u, via_n, kept = next_shift_adjoint(d_shift, a, pull, v_u, v_n, step)
                to_shift, to_mu_u, to_y, to_v_u, to_v_n, to_error, to_phase = pass_adjoint(
                    shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, 0.0, 0.0
                )
                d_shift = to_shift + kept
                d_mu_u += to_mu_u
                d_y += to_y
                d_v_u += to_v_u + via_u
                d_v_n += to_v_n + via_n
                d_error += to_error
                d_phase += to_phase

            target = d_frames + here
            _add_bands(target + NOISY * plane, d_y, in_band)
            _add_bands(target + NOISE_MEAN * plane, 0.0 - d_y - d_mu_u, in_band)
            _add_bands(target + NOISE_VARIANCE * plane, d_v_n, in_band)
            _add_bands(target + CHANNEL_MEAN * plane, d_mu_u, in_band)
            _add_bands(target + CHANNEL_VARIANCE * plane, d_v_u, in_band)
            sum_error += d_error
            sum_phase += d_phase
            if LISTED or weight_stride != 0:
                _add_speech(
                    d_log_weights + row * weight_stride, d_speech, component, in_range, band, size, bands,
                    d_prior, d_mean + d_mu_u, d_v_x + d_v_u,
                )  # fmt: skip
            else:
                sum_prior += d_prior
                sum_mean += d_mean + d_mu_u
                sum_variance += d_v_x + d_v_u
        if ORDERED:
            tl.debug_barrier()
    if not LISTED and weight_stride == 0:
        _add_speech(d_log_weights, d_speech, slot, in_range, band, size, bands, sum_prior, sum_mean, sum_variance)
    _add_bands(d_likelihood + band, sum_error, in_band)
    _add_bands(d_likelihood + bands + band, sum_phase, in_band)
    tl.atomic_add(d_coolness + copy, tl.sum(sum_cool), sem="relaxed")
    if ORDERED:
        tl.debug_barrier()


@entry_point("rows", "weight_stride", "row_count")
def backward_kernel(
    model: "Tile", results: "Tile", d_results: "Tile", gradients: "Tile", rows: "Tile", weight_stride: "Tile",
    dimensions: "Tile", row_count: "Tile", ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr,
    BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr, ORDERED: tl.constexpr,
) -> "Tile":  # fmt: skip
    """With ``ORDERED``, no two programs add to one address: each has its own rows, and its own copy of the rest."""
    size, width, bands = dimensions
    sizes = rows, size, width, bands, weight_stride
    part = tl.program_id(0).to(tl.int64)
    for first_slot in range(tl.program_id(1) * BLOCK_K, width, tl.num_programs(1) * BLOCK_K):
        backward_tile(
            part * row_count, row_count, first_slot, part if ORDERED else 0, model, results, d_results, gradients,
            sizes, ITERATIONS, LISTED, SCORES, BLOCK_K, BLOCK_D, ORDERED,
        )  # fmt: skip
