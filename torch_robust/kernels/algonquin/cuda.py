"""The CUDA back end of the Algonquin op. Programs work on tiles of (components, bands)."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust.kernels.algonquin import cell

# The interpreter runs plain Python, and refuses to wrap functions whose module does not import Triton.
_shared: Any = (lambda function: function) if triton.knobs.runtime.interpret else triton.jit
residual_variance = _shared(cell.residual_variance)
next_shift = _shared(cell.next_shift)
next_shift_adjoint = _shared(cell.next_shift_adjoint)
outputs_adjoint = _shared(cell.outputs_adjoint)
pass_adjoint = _shared(cell.pass_adjoint)

Tile = Any  # Or a pointer or scalar. Quoted below, because Triton would look a bare name up.

WARPS = 4
TILE = 256  # Two cells a thread: the backward pass holds every iteration in registers.
ROWS_PER_PROGRAM = 32  # In the backward pass, rows whose prior gradients are summed before one atomic add.


@triton.jit
def _load_frame(frames: "Tile", plane: "Tile", in_band: "Tile") -> "Tile":
    return (
        tl.load(frames, in_band, 0.0),
        tl.load(frames + plane, in_band, 0.0),
        tl.load(frames + 2 * plane, in_band, 1.0),
        tl.load(frames + 3 * plane, in_band, 0.0),
        tl.load(frames + 4 * plane, in_band, 0.0),
    )


@triton.jit
def _load_speech(
    log_weights: "Tile",
    speech: "Tile",
    component: "Tile",
    present: "Tile",
    band: "Tile",
    size: "Tile",
    bands: "Tile",
) -> "Tile":
    cells, inside = speech + component * bands + band, present & (band < bands)
    log_prior = tl.load(log_weights + component, present, -1e30)
    return log_prior, tl.load(cells, inside, 0.0), tl.load(cells + size * bands, inside, 1.0)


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
def forward_kernel(
    frames: "Tile", log_weights: "Tile", speech: "Tile", likelihood: "Tile", coolness: "Tile", valid: "Tile",
    shortlist: "Tile", moments: "Tile", totals: "Tile", scores: "Tile", rows: "Tile", size: "Tile", width: "Tile",
    bands: "Tile", step: "Tile", weight_stride: "Tile", ITERATIONS: tl.constexpr, LISTED: tl.constexpr,
    SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    row = tl.program_id(0).to(tl.int64)
    if tl.load(valid + row):
        band = tl.arange(0, BLOCK_D)[None, :]
        in_band, here, plane = band < bands, row * bands + band, tl.cast(rows, tl.int64) * bands
        y, mu_n, v_n, mu_h, v_h = _load_frame(frames + here, plane, in_band)
        error, phase = (
            tl.load(likelihood + band, in_band, 1.0),
            tl.load(likelihood + bands + band, in_band, 0.0),
        )
        # Every tile row keeps its own running averages, so threads meet only once, after the loop.
        peak, mass = tl.full((BLOCK_K, 1), -3e38, tl.float32), tl.zeros((BLOCK_K, 1), tl.float32)
        raw_peak, raw_mass = peak, mass
        mean = tl.zeros((BLOCK_K, BLOCK_D), tl.float32)
        spread, pull_n, square_n, info_n, pull_u, square_u, info_u = mean, mean, mean, mean, mean, mean, mean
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
            p, q, info = a * pull, (1.0 - a) * pull, a * a * precision
            offset = mu_x + v_x * p - mean
            mean += share * offset
            spread += share * (v_x * (1.0 - v_x * info) + (1.0 - share) * offset * offset - spread)
            pull_n += share * (q - pull_n)
            square_n += share * (q * q - square_n)
            info_n += share * ((1.0 - a) * (1.0 - a) * precision - info_n)
            pull_u += share * (p - pull_u)
            square_u += share * (p * p - square_u)
            info_u += share * (info - info_u)

        tempered, weights = _merge_softmax(peak, mass)
        tl.store(totals + 2 * row, tempered)
        tl.store(totals + 2 * row + 1, _merge_softmax(raw_peak, raw_mass)[0])
        between = mean - tl.sum(weights * mean, 0, keep_dims=True)
        results = mean, spread + between * between, pull_n, square_n, info_n, pull_u, square_u, info_u
        for index in tl.static_range(8):
            tl.store(moments + index * plane + here, tl.sum(weights * results[index], 0, keep_dims=True), in_band)


@triton.jit
def _add_speech(
    d_log_weights: "Tile", d_speech: "Tile", component: "Tile", present: "Tile", band: "Tile", size: "Tile",
    bands: "Tile", d_prior: "Tile", d_mean: "Tile", d_variance: "Tile",
) -> "Tile":  # fmt: skip
    cells, inside = d_speech + component * bands + band, present & (band < bands)
    tl.atomic_add(d_log_weights + component, d_prior, present, sem="relaxed")
    tl.atomic_add(cells, d_mean, inside, sem="relaxed")
    tl.atomic_add(cells + size * bands, d_variance, inside, sem="relaxed")


@triton.jit
def _add_bands(target: "Tile", tile: "Tile", in_band: "Tile") -> "Tile":
    tl.atomic_add(target, tl.sum(tile, 0, keep_dims=True), in_band, sem="relaxed")


@triton.jit
def backward_kernel(
    frames: "Tile", log_weights: "Tile", speech: "Tile", likelihood: "Tile", coolness: "Tile", valid: "Tile",
    shortlist: "Tile", moments: "Tile", totals: "Tile", d_moments: "Tile", d_totals: "Tile", d_scores: "Tile",
    d_frames: "Tile", d_log_weights: "Tile", d_speech: "Tile", d_likelihood: "Tile", d_coolness: "Tile", rows: "Tile",
    size: "Tile", width: "Tile", bands: "Tile", step: "Tile", weight_stride: "Tile", ITERATIONS: tl.constexpr,
    LISTED: tl.constexpr, SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr, BLOCK_R: tl.constexpr,
) -> "Tile":  # fmt: skip
    band = tl.arange(0, BLOCK_D)[None, :]
    slot = tl.program_id(1) * BLOCK_K + tl.arange(0, BLOCK_K)[:, None]
    in_band, present, plane = band < bands, slot < width, tl.cast(rows, tl.int64) * bands
    error, phase = tl.load(likelihood + band, in_band, 1.0), tl.load(likelihood + bands + band, in_band, 0.0)
    cool = tl.load(coolness)
    sum_mean, sum_prior = tl.zeros((BLOCK_K, BLOCK_D), tl.float32), tl.zeros((BLOCK_K, 1), tl.float32)
    sum_variance, sum_error, sum_phase, sum_cool = sum_mean, sum_mean, sum_mean, sum_prior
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
            p, q, info = a * pull, (1.0 - a) * pull, a * a * precision
            mean = mu_x + v_x * p
            offset = mean - tl.load(moments + here, in_band, 0.0)
            spread = v_x * (1.0 - v_x * info) + offset * offset
            values = mean, spread, q, q * q, (1.0 - a) * (1.0 - a) * precision, p, p * p, info

            raw_total = tl.load(totals + 2 * row + 1)
            weight = tl.exp(tl.minimum(log_prior + evidence * cool - tl.load(totals + 2 * row), 0.0))
            d_untempered = tl.exp(tl.minimum(log_prior + evidence - raw_total, 0.0)) * tl.load(d_totals + 2 * row + 1)
            d_values = ()  # type: Tile
            excess = tl.zeros_like(mean)
            for index in tl.static_range(8):
                d_value = weight * tl.load(d_moments + index * plane + here, in_band, 0.0)
                excess += d_value * (values[index] - tl.load(moments + index * plane + here, in_band, 0.0))
                d_values = d_values + (d_value,)  # noqa: RUF005
            d_weighted, d_normaliser = tl.sum(excess, 1, keep_dims=True), weight * tl.load(d_totals + 2 * row)
            d_evidence = (d_weighted + d_normaliser) * cool + d_untempered
            if SCORES:
                d_evidence += tl.load(d_scores + row * width + slot, present, 0.0)
            sum_cool += d_weighted * (evidence - raw_total) + d_normaliser * evidence

            d_mean = d_values[0] + 2.0 * d_values[1] * offset
            d_a, d_pull, d_r, d_s = outputs_adjoint(
                a, pull, precision, d_mean * v_x + d_values[5] + 2.0 * p * d_values[6],
                d_values[2] + 2.0 * q * d_values[3], d_values[7] - d_values[1] * v_x * v_x, d_values[4], d_evidence,
            )  # fmt: skip
            d_v_x = d_mean * p + d_values[1] * (1.0 - 2.0 * v_x * info)
            d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
                shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, d_r, d_s
            )
            for back in tl.static_range(2, ITERATIONS + 1):
                shift, a, pull, precision = trace[ITERATIONS - back]
                d_a, d_pull, via_u, via_n, kept = next_shift_adjoint(d_shift, a, pull, v_u, v_n, step)
                more = pass_adjoint(shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, 0.0, 0.0)
                d_shift, d_mu_u, d_y = more[0] + kept, d_mu_u + more[1], d_y + more[2]
                d_v_u, d_v_n = d_v_u + more[3] + via_u, d_v_n + more[4] + via_n
                d_error, d_phase = d_error + more[5], d_phase + more[6]

            d_planes = d_y, 0.0 - d_y - d_mu_u, d_v_n, d_mu_u, d_v_u
            for index in tl.static_range(5):
                _add_bands(d_frames + index * plane + here, d_planes[index], in_band)
            sum_error += d_error
            sum_phase += d_phase
            d_prior = d_weighted + d_normaliser + d_untempered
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


def _arguments(
    inputs: tuple[Tensor, ...],
    valid: Tensor,
    shortlist: Tensor | None,
    iterations: int,
    step: float,
    scores: Tensor,
) -> tuple[list[Tensor], dict[str, Any]]:
    _, rows, bands = inputs[0].shape
    size, listed = inputs[1].shape[1], shortlist is not None
    tensors = [tensor.contiguous() for tensor in (*inputs, valid, valid if shortlist is None else shortlist)]
    width = size if shortlist is None else shortlist.shape[1]
    sizes = {"rows": rows, "size": size, "width": width, "bands": bands, "step": step}
    sizes["weight_stride"] = size * (len(inputs[1]) > 1)
    flags = {"ITERATIONS": iterations, "LISTED": listed, "SCORES": scores.shape[1] > 0, "num_warps": WARPS}
    return tensors, sizes | flags | tile_shape(bands)


def forward(
    inputs: tuple[Tensor, ...], valid: Tensor, shortlist: Tensor | None, iterations: int, step: float,
    outputs: tuple[Tensor, ...],
) -> None:  # fmt: skip
    tensors, settings = _arguments(inputs, valid, shortlist, iterations, step, outputs[2])
    with torch.cuda.device_of(valid):
        forward_kernel[(settings["rows"],)](*tensors, *outputs, **settings)


def backward(
    inputs: tuple[Tensor, ...], valid: Tensor, shortlist: Tensor | None, iterations: int, step: float,
    saved: tuple[Tensor, ...],
) -> tuple[Tensor, ...]:  # fmt: skip
    tensors, settings = _arguments(inputs, valid, shortlist, iterations, step, saved[-1])
    gradients = tuple(tensor.new_zeros(tensor.shape) for tensor in inputs)
    grid = (
        triton.cdiv(settings["rows"], ROWS_PER_PROGRAM),
        triton.cdiv(settings["width"], settings["BLOCK_K"]),
    )
    with torch.cuda.device_of(valid):
        saved = tuple(tensor.contiguous() for tensor in saved)
        backward_kernel[grid](*tensors, *saved, *gradients, **settings, BLOCK_R=ROWS_PER_PROGRAM)
    return gradients
