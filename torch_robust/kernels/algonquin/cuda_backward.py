"""Algonquin's backward pass on CUDA. A program recomputes its rows, one at a time, as the forward pass made them."""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cuda_passes import (
    FRAME_PLANES,
    MOMENTS,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    component_moments,
    linearise,
    load_components,
    load_environment,
    load_planes,
    strip_bands,
    summed_planes,
)
from torch_robust.kernels.runtime import fast_math
from torch_robust.kernels.runtime.cuda import entry_point, shared
from torch_robust.kernels.runtime.tiled import Tile

next_shift_adjoint = shared(cell.next_shift_adjoint)
moments_adjoint = shared(cell.moments_adjoint)
pass_adjoint = shared(cell.pass_adjoint)


@triton.jit
def _load_averages(moments: "Tile", d_moments: "Tile", plane: "Tile", band: "Tile", BANDS: tl.constexpr) -> "Tile":
    """The speech's mean with the gradient in every average, and what the other averages give the loss."""
    averages = load_planes(moments, plane, band, MOMENTS, BANDS)
    d_averages = load_planes(d_moments, plane, band, MOMENTS, BANDS)
    worth = tl.zeros(band.shape, tl.float32)
    for moment in tl.static_range(SPEECH_VARIANCE, MOMENTS):
        worth += d_averages[moment] * averages[moment]
    return (averages[SPEECH_MEAN], d_averages), worth


@triton.jit
def _worth(cell: "Tile", averages: "Tile") -> "Tile":
    """What a component's moments give the loss, with its mean taken about the average."""
    mean, d_averages = averages
    values = component_moments(cell)
    offset = values[SPEECH_MEAN] - mean
    worth = offset * (d_averages[SPEECH_MEAN] + d_averages[SPEECH_VARIANCE] * offset)
    for moment in tl.static_range(SPEECH_VARIANCE, MOMENTS):
        worth += d_averages[moment] * values[moment]
    return worth


@triton.jit
def _tied(cell: "Tile", weight: "Tile") -> "Tile":
    """The same values, with slopes that wait for ``weight``.

    The compiler then computes again what follows from a slope. It would otherwise keep all that, and spill registers.
    """
    mu_x, v_x, trace = cell
    tied = ()  # type: Tile
    for iteration in tl.static_range(len(trace)):
        shift, a, pull, precision = trace[iteration]
        tied += ((shift, a + 0.0 * weight, pull, precision),)
    return mu_x, v_x, tied


@triton.jit
def _cell_adjoint(
    cell: "Tile", environment: "Tile", averages: "Tile", weight: "Tile", d_evidence: "Tile", step: "Tile"
) -> "Tile":
    """The gradients in mu_x and v_x, and those in mu_u, y, v_u, v_n and the error and phase variance."""
    mu_x, v_x, trace = cell
    _excess, _lift, v_n, v_h, _error, phase = environment
    mean, d_averages = averages
    v_u = v_x + v_h

    # Back through the moments and the last pass.
    shift, a, pull, precision = trace[len(trace) - 1]
    d_mean, d_v_x, d_a, d_pull, d_r, d_s = moments_adjoint(
        mu_x, v_x, a, pull, precision, mean, weight, d_averages, d_evidence
    )
    d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
        shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, d_r, d_s
    )

    # The earlier passes count only through the expansion point.
    for back in tl.static_range(2, len(trace) + 1):
        shift, a, pull, precision = trace[len(trace) - back]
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
    return d_mean + d_mu_u, d_v_x + d_v_u, (d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase)


@triton.jit
def backward_row(
    row: "Tile", copy: "Tile", model: "Tile", results: "Tile", d_results: "Tile", gradients: "Tile", sizes: "Tile",
    like: "Tile", BANDS: tl.constexpr, STRIPS: tl.constexpr, ITERATIONS: tl.constexpr, LISTED: tl.constexpr,
    SCORES: tl.constexpr,
) -> "Tile":  # fmt: skip
    """The gradients that all rows share are added to the given ``copy``, after those of this program's last row."""
    _frames, _log_weights, _speech, _likelihood, coolness, valid, _shortlist, step = model
    moments, tempered, untempered, _scores = results
    d_moments, d_tempered, d_untempered, d_scores = d_results
    d_frames, d_log_weights, d_speech, d_likelihood, d_coolness = gradients
    rows, size, width, weight_stride = sizes
    d_log_weights += row * weight_stride + copy * (size - weight_stride)
    d_speech += copy * 2 * size * BANDS
    d_likelihood += copy * 2 * BANDS
    plane = tl.cast(rows, tl.int64) * BANDS
    first = row * BANDS
    if tl.load(valid + row):
        environment = load_environment(row, rows, model, like, BANDS, STRIPS)
        cool = tl.load(coolness)
        total = tl.load(tempered + row)
        raw_total = tl.load(untempered + row)
        d_total = tl.load(d_tempered + row)
        d_raw_total = tl.load(d_untempered + row)
        averages = ()  # type: Tile
        average_worth = like
        sums = ()  # type: Tile
        for strip in tl.static_range(STRIPS):
            own, worth = _load_averages(moments + first, d_moments + first, plane, strip_bands(strip, like), BANDS)
            averages += (own,)
            average_worth += worth
            sums += ((like, like, like, like, like, like),)
        d_cool = tl.zeros((like.shape[0], 1), tl.float32)

        for start in range(0, width, like.shape[0]):
            slot = start + tl.arange(0, like.shape[0])[:, None]
            component, log_prior = load_components(row, slot, model, sizes, LISTED)
            evidence, cells = linearise(component, environment, model, size, like, BANDS, ITERATIONS)
            advantage = -average_worth
            for strip in tl.static_range(STRIPS):
                advantage += _worth(cells[strip], averages[strip])

            # Back through both softmaxes, to each component's log prior and log evidence.
            weight = fast_math.exp(tl.minimum(log_prior + evidence * cool - total, 0.0))
            d_raw = fast_math.exp(tl.minimum(log_prior + evidence - raw_total, 0.0)) * d_raw_total
            d_weighted = weight * tl.sum(advantage, 1, keep_dims=True)
            d_logit = d_weighted + weight * d_total
            d_evidence = d_logit * cool + d_raw
            if SCORES:
                d_evidence += tl.load(d_scores + row * width + slot, slot < width, 0.0)
            d_cool += d_weighted * (evidence - raw_total) + weight * d_total * evidence
            tl.atomic_add(d_log_weights + component, d_logit + d_raw, slot < width, sem="relaxed")

            d_means = d_speech + component * BANDS
            d_variances = d_means + size * BANDS
            updated = ()  # type: Tile
            for strip in tl.static_range(STRIPS):
                d_mu_x, d_v_x, d_row = _cell_adjoint(
                    _tied(cells[strip], weight), environment[strip], averages[strip], weight, d_evidence, step
                )
                band = strip_bands(strip, like)
                inside = (slot < width) & (band < BANDS)
                tl.atomic_add(d_means + band, d_mu_x, inside, sem="relaxed")
                tl.atomic_add(d_variances + band, d_v_x, inside, sem="relaxed")
                added = ()  # type: Tile
                for part in tl.static_range(len(d_row)):
                    added += (sums[strip][part] + d_row[part],)
                updated += (added,)
            sums = updated

        for strip in tl.static_range(STRIPS):
            d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = sums[strip]
            # The planes of the frames, and then those of the likelihood.
            totals = summed_planes((d_y, 0.0 - d_y - d_mu_u, d_v_n, d_mu_u, d_v_u, d_error, d_phase, like))
            band = strip * like.shape[1] + tl.arange(0, like.shape[1])[:, None]
            index = tl.arange(0, 8)[None, :]
            tl.store(d_frames + first + index * plane + band, totals, (index < FRAME_PLANES) & (band < BANDS))
            is_shared = (index >= FRAME_PLANES) & (index < FRAME_PLANES + 2) & (band < BANDS)
            tl.atomic_add(d_likelihood + (index - FRAME_PLANES) * BANDS + band, totals, is_shared, sem="relaxed")
        tl.atomic_add(d_coolness + copy, tl.sum(d_cool), sem="relaxed")
    tl.debug_barrier()


@entry_point("rows", "weight_stride", "copies")
def backward_kernel(
    model: "Tile", results: "Tile", d_results: "Tile", gradients: "Tile", rows: "Tile", size: "Tile", width: "Tile",
    weight_stride: "Tile", copies: "Tile", SLOTS: tl.constexpr, LANES: tl.constexpr, BANDS: tl.constexpr,
    STRIPS: tl.constexpr, ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr,
) -> "Tile":  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    like = tl.zeros((SLOTS, LANES), tl.float32)
    sizes = rows, size, width, weight_stride
    for row in range(program, rows, tl.num_programs(0)):
        backward_row(
            row, program % copies, model, results, d_results, gradients, sizes, like,
            BANDS, STRIPS, ITERATIONS, LISTED, SCORES,
        )  # fmt: skip
