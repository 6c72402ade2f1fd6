"""The Algonquin op on CUDA. Programs work on tiles of (components, bands)."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust.kernels.algonquin import cell, layout, reference
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Gradients, Outputs, Shortlist

# The interpreter runs plain Python, and refuses to wrap functions whose module does not import Triton.
_shared: Any = (lambda function: function) if triton.knobs.runtime.interpret else triton.jit
residual_variance = _shared(cell.residual_variance)
next_shift = _shared(cell.next_shift)
next_shift_adjoint = _shared(cell.next_shift_adjoint)
outputs_adjoint = _shared(cell.outputs_adjoint)
pass_adjoint = _shared(cell.pass_adjoint)

Tile = Any  # Or a pointer or scalar. Quoted below, because Triton would look a bare name up.

# Triton reads only those globals that are marked as constant.
NOISY = tl.constexpr(layout.NOISY)
NOISE_MEAN = tl.constexpr(layout.NOISE_MEAN)
NOISE_VARIANCE = tl.constexpr(layout.NOISE_VARIANCE)
CHANNEL_MEAN = tl.constexpr(layout.CHANNEL_MEAN)
CHANNEL_VARIANCE = tl.constexpr(layout.CHANNEL_VARIANCE)
SPEECH_MEAN = tl.constexpr(layout.SPEECH_MEAN)
SPEECH_VARIANCE = tl.constexpr(layout.SPEECH_VARIANCE)
NOISE_PULL = tl.constexpr(layout.NOISE_PULL)
NOISE_SQUARE = tl.constexpr(layout.NOISE_SQUARE)
NOISE_INFORMATION = tl.constexpr(layout.NOISE_INFORMATION)
CHANNEL_PULL = tl.constexpr(layout.CHANNEL_PULL)
CHANNEL_SQUARE = tl.constexpr(layout.CHANNEL_SQUARE)
CHANNEL_INFORMATION = tl.constexpr(layout.CHANNEL_INFORMATION)

WARPS = 4
TILE = 256  # Two cells a thread: the backward pass holds every iteration in registers.
ROWS_PER_PROGRAM = 32  # In the backward pass, rows whose prior gradients are summed before one atomic add.


@triton.jit
def _load_frame(frames: "Tile", plane: "Tile", in_band: "Tile") -> "Tile":
    y = tl.load(frames + NOISY * plane, in_band, 0.0)
    mu_n = tl.load(frames + NOISE_MEAN * plane, in_band, 0.0)
    v_n = tl.load(frames + NOISE_VARIANCE * plane, in_band, 1.0)
    mu_h = tl.load(frames + CHANNEL_MEAN * plane, in_band, 0.0)
    v_h = tl.load(frames + CHANNEL_VARIANCE * plane, in_band, 0.0)
    return y, mu_n, v_n, mu_h, v_h


@triton.jit
def _load_speech(
    log_weights: "Tile", speech: "Tile", component: "Tile", present: "Tile", band: "Tile", size: "Tile", bands: "Tile"
) -> "Tile":
    cells = speech + component * bands + band
    inside = present & (band < bands)
    log_prior = tl.load(log_weights + component, present, -1e30)
    mu_x = tl.load(cells, inside, 0.0)
    v_x = tl.load(cells + size * bands, inside, 1.0)
    return log_prior, mu_x, v_x


@triton.jit
def _iterate(
    excess: "Tile", gap: "Tile", v_u: "Tile", v_n: "Tile", error: "Tile", phase: "Tile", in_band: "Tile",
    step: "Tile", ITERATIONS: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Each component's log evidence, and (shift, a, pull, precision) of every pass."""
    shift = tl.zeros_like(gap)
    trace = ()  # type: Tile
    for _ in tl.static_range(ITERATIONS):
        point = gap + shift
        ratio = tl.exp(-tl.abs(point))
        a = tl.where(point > 0, 1.0, ratio) / (1.0 + ratio)
        residual = excess - tl.maximum(point, 0.0) - tl.log(1.0 + ratio) + a * shift
        variance = residual_variance(a, v_u, v_n, error, phase)
        precision = 1.0 / variance
        pull = residual * precision
        trace = trace + ((shift, a, pull, precision),)  # noqa: RUF005 - Triton has no starred items
        shift = next_shift(shift, a, pull, v_u, v_n, step)
    terms = tl.where(in_band, residual * pull + tl.log(variance) + 1.8378770664093453, 0.0)
    return -0.5 * tl.sum(terms, 1, keep_dims=True), trace


@triton.jit
def _running_softmax(peak: "Tile", mass: "Tile", logit: "Tile") -> "Tile":
    """Update a running maximum and sum; also return the newcomer's share of the sum."""
    top = tl.maximum(peak, logit)
    weight = tl.exp(logit - top)
    mass = mass * tl.exp(peak - top) + weight
    return top, mass, weight / mass


@triton.jit
def _merge_softmax(peak: "Tile", mass: "Tile") -> "Tile":
    top = tl.max(peak)
    weights = mass * tl.exp(peak - top)
    return top + tl.log(tl.sum(weights)), weights / tl.sum(weights)


@triton.jit
def _store_average(target: "Tile", weights: "Tile", tile: "Tile", in_band: "Tile") -> "Tile":
    tl.store(target, tl.sum(weights * tile, 0, keep_dims=True), in_band)


@triton.jit
def forward_kernel(
    frames: "Tile", log_weights: "Tile", speech: "Tile", likelihood: "Tile", coolness: "Tile", valid: "Tile",
    shortlist: "Tile", moments: "Tile", tempered: "Tile", untempered: "Tile", scores: "Tile", rows: "Tile",
    size: "Tile", width: "Tile", bands: "Tile", step: "Tile", weight_stride: "Tile", ITERATIONS: tl.constexpr,
    LISTED: tl.constexpr, SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    row = tl.program_id(0).to(tl.int64)
    if tl.load(valid + row):
        band = tl.arange(0, BLOCK_D)[None, :]
        in_band = band < bands
        here = row * bands + band
        plane = tl.cast(rows, tl.int64) * bands
        y, mu_n, v_n, mu_h, v_h = _load_frame(frames + here, plane, in_band)
        error = tl.load(likelihood + band, in_band, 1.0)
        phase = tl.load(likelihood + bands + band, in_band, 0.0)

        # Every tile row keeps its own running averages, so threads meet only once, after the loop.
        peak = tl.full((BLOCK_K, 1), -3e38, tl.float32)
        mass = tl.zeros((BLOCK_K, 1), tl.float32)
        raw_peak = peak
        raw_mass = mass
        mean = tl.zeros((BLOCK_K, BLOCK_D), tl.float32)
        spread = tl.zeros_like(mean)
        pull_n = tl.zeros_like(mean)
        square_n = tl.zeros_like(mean)
        info_n = tl.zeros_like(mean)
        pull_u = tl.zeros_like(mean)
        square_u = tl.zeros_like(mean)
        info_u = tl.zeros_like(mean)
        for start in range(0, width, BLOCK_K):
            slot = start + tl.arange(0, BLOCK_K)[:, None]
            component = tl.load(shortlist + row * width + slot, slot < width, 0) if LISTED else slot
            log_prior, mu_x, v_x = _load_speech(
                log_weights + row * weight_stride, speech, component, slot < width, band, size, bands
            )
            evidence, trace = _iterate(
                y - mu_n, mu_x + (mu_h - mu_n), v_x + v_h, v_n, error, phase, in_band, step, ITERATIONS
            )
            if SCORES:
                tl.store(scores + row * width + slot, evidence, slot < width)
            raw_peak, raw_mass, _raw_share = _running_softmax(raw_peak, raw_mass, log_prior + evidence)
            peak, mass, share = _running_softmax(peak, mass, log_prior + evidence * tl.load(coolness))
            _shift, a, pull, precision = trace[ITERATIONS - 1]
            p = a * pull
            q = (1.0 - a) * pull
            info = a * a * precision
            offset = mu_x + v_x * p - mean
            mean += share * offset
            spread += share * (v_x * (1.0 - v_x * info) + (1.0 - share) * offset * offset - spread)
            pull_n += share * (q - pull_n)
            square_n += share * (q * q - square_n)
            info_n += share * ((1.0 - a) * (1.0 - a) * precision - info_n)
            pull_u += share * (p - pull_u)
            square_u += share * (p * p - square_u)
            info_u += share * (info - info_u)

        normaliser, weights = _merge_softmax(peak, mass)
        raw_normaliser, _raw_weights = _merge_softmax(raw_peak, raw_mass)
        tl.store(tempered + row, normaliser)
        tl.store(untempered + row, raw_normaliser)
        between = mean - tl.sum(weights * mean, 0, keep_dims=True)
        target = moments + here
        _store_average(target + SPEECH_MEAN * plane, weights, mean, in_band)
        _store_average(target + SPEECH_VARIANCE * plane, weights, spread + between * between, in_band)
        _store_average(target + NOISE_PULL * plane, weights, pull_n, in_band)
        _store_average(target + NOISE_SQUARE * plane, weights, square_n, in_band)
        _store_average(target + NOISE_INFORMATION * plane, weights, info_n, in_band)
        _store_average(target + CHANNEL_PULL * plane, weights, pull_u, in_band)
        _store_average(target + CHANNEL_SQUARE * plane, weights, square_u, in_band)
        _store_average(target + CHANNEL_INFORMATION * plane, weights, info_u, in_band)


@triton.jit
def _add_speech(
    d_log_weights: "Tile", d_speech: "Tile", component: "Tile", present: "Tile", band: "Tile", size: "Tile",
    bands: "Tile", d_prior: "Tile", d_mean: "Tile", d_variance: "Tile",
) -> "Tile":  # fmt: skip
    cells = d_speech + component * bands + band
    inside = present & (band < bands)
    tl.atomic_add(d_log_weights + component, d_prior, present, sem="relaxed")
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
def backward_kernel(
    frames: "Tile", log_weights: "Tile", speech: "Tile", likelihood: "Tile", coolness: "Tile", valid: "Tile",
    shortlist: "Tile", moments: "Tile", tempered: "Tile", untempered: "Tile", d_moments: "Tile", d_tempered: "Tile",
    d_untempered: "Tile", d_scores: "Tile", d_frames: "Tile", d_log_weights: "Tile", d_speech: "Tile",
    d_likelihood: "Tile", d_coolness: "Tile", rows: "Tile", size: "Tile", width: "Tile", bands: "Tile", step: "Tile",
    weight_stride: "Tile", ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr, BLOCK_K: tl.constexpr,
    BLOCK_D: tl.constexpr, BLOCK_R: tl.constexpr,
) -> "Tile":  # fmt: skip
    band = tl.arange(0, BLOCK_D)[None, :]
    slot = tl.program_id(1) * BLOCK_K + tl.arange(0, BLOCK_K)[:, None]
    in_band = band < bands
    present = slot < width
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
    for count in range(BLOCK_R):
        row = tl.program_id(0).to(tl.int64) * BLOCK_R + count
        if tl.load(valid + row, row < rows, 0):
            here = row * bands + band
            y, mu_n, v_n, mu_h, v_h = _load_frame(frames + here, plane, in_band)
            component = tl.load(shortlist + row * width + slot, present, 0) if LISTED else slot
            log_prior, mu_x, v_x = _load_speech(
                log_weights + row * weight_stride, speech, component, present, band, size, bands
            )
            v_u = v_x + v_h
            evidence, trace = _iterate(
                y - mu_n, mu_x + (mu_h - mu_n), v_u, v_n, error, phase, in_band, step, ITERATIONS
            )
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
                d_evidence += tl.load(d_scores + row * width + slot, present, 0.0)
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
                    d_log_weights + row * weight_stride, d_speech, component, present, band, size, bands,
                    d_prior, d_mean + d_mu_u, d_v_x + d_v_u,
                )  # fmt: skip
            else:
                sum_prior += d_prior
                sum_mean += d_mean + d_mu_u
                sum_variance += d_v_x + d_v_u
    if not LISTED:
        _add_speech(d_log_weights, d_speech, slot, present, band, size, bands, sum_prior, sum_mean, sum_variance)
    _add_bands(d_likelihood + band, sum_error, in_band)
    _add_bands(d_likelihood + bands + band, sum_phase, in_band)
    tl.atomic_add(d_coolness, tl.sum(sum_cool), sem="relaxed")


def tile_shape(bands: int) -> dict[str, int]:
    block_d = triton.next_power_of_2(bands)
    return {"BLOCK_K": max(1, TILE // block_d), "BLOCK_D": block_d}


def _by_name(values: Any, prefix: str = "") -> dict[str, Tensor]:
    return {prefix + name: value.contiguous() for name, value in values._asdict().items() if isinstance(value, Tensor)}


def _shared_arguments(arguments: Arguments) -> dict[str, Any]:
    """What both kernels take. Without a shortlist, any pointer stands in for it."""
    _, rows, bands = arguments.frames.shape
    weight_rows, size = arguments.log_weights.shape
    return {
        "shortlist": arguments.valid,
        **_by_name(arguments),
        "rows": rows,
        "size": size,
        "width": layout.visited(arguments),
        "bands": bands,
        "step": arguments.step,
        "weight_stride": size if weight_rows > 1 else 0,
        "ITERATIONS": arguments.iterations,
        "LISTED": arguments.shortlist is not None,
        "SCORES": arguments.keep_scores,
        **tile_shape(bands),
        "num_warps": WARPS,
    }


def infer(arguments: Arguments, outputs: Outputs) -> None:
    shared = _shared_arguments(arguments)
    with torch.cuda.device_of(arguments.frames):
        forward_kernel[(shared["rows"],)](**shared, **_by_name(outputs))


def infer_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    shared = _shared_arguments(arguments)
    grid = triton.cdiv(shared["rows"], ROWS_PER_PROGRAM), triton.cdiv(shared["width"], shared["BLOCK_K"])
    with torch.cuda.device_of(arguments.frames):
        backward_kernel[grid](
            moments=outputs.moments,
            tempered=outputs.tempered,
            untempered=outputs.untempered,
            BLOCK_R=ROWS_PER_PROGRAM,
            **shared,
            **_by_name(d_outputs, "d_"),
            **_by_name(gradients, "d_"),
        )


def select(candidates: Candidates, shortlist: Shortlist) -> None:
    def run(arguments: Arguments) -> Outputs:
        outputs = layout.zero_outputs(arguments)
        infer(arguments, outputs)
        return outputs

    shortlist.components.copy_(reference.select_by(run, candidates))
