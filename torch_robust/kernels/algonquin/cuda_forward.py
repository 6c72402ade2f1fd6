"""Algonquin's forward pass on CUDA. A program takes one row through all its components."""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin.cuda_passes import (
    CHANNEL_INFORMATION,
    CHANNEL_PULL,
    CHANNEL_SQUARE,
    NOISE_INFORMATION,
    NOISE_PULL,
    NOISE_SQUARE,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    iterate,
    load_frame,
    load_speech,
)
from torch_robust.kernels.runtime.cuda import entry_point
from torch_robust.kernels.runtime.tiled import Tile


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
def forward_row(
    row: "Tile", model: "Tile", results: "Tile", sizes: "Tile", ITERATIONS: tl.constexpr, LISTED: tl.constexpr,
    SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    frames, log_weights, speech, likelihood, coolness, valid, shortlist, step = model
    moments, tempered, untempered, scores = results
    rows, size, width, bands, weight_stride = sizes
    if tl.load(valid + row):
        band = tl.arange(0, BLOCK_D)[None, :]
        in_band = band < bands
        here = row * bands + band
        plane = tl.cast(rows, tl.int64) * bands
        y, mu_n, v_n, mu_h, v_h = load_frame(frames + here, plane, in_band)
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
            log_prior, mu_x, v_x = load_speech(
                log_weights + row * weight_stride, speech, component, slot < width, band, size, bands
            )
            evidence, trace = iterate(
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


@entry_point("rows", "weight_stride")
def forward_kernel(
    model: "Tile", results: "Tile", rows: "Tile", weight_stride: "Tile", dimensions: "Tile",
    ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    size, width, bands = dimensions
    sizes = rows, size, width, bands, weight_stride
    forward_row(tl.program_id(0).to(tl.int64), model, results, sizes, ITERATIONS, LISTED, SCORES, BLOCK_K, BLOCK_D)
