"""Algonquin's forward pass on CUDA. A program takes one row through all its components."""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin.cuda_passes import (
    MOMENTS,
    NOISE_PULL,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    component_moments,
    linearise,
    load_components,
    load_environment,
    summed_planes,
)
from torch_robust.kernels.runtime import fast_math
from torch_robust.kernels.runtime.cuda import entry_point
from torch_robust.kernels.runtime.tiled import Tile


@triton.jit
def _running_softmax(peak: "Tile", mass: "Tile", logit: "Tile") -> "Tile":
    """Update a running maximum and sum; also return the shares of the sum that the newcomer and the others have."""
    top = tl.maximum(peak, logit)
    new = fast_math.exp(logit - top)
    old = mass * fast_math.exp(peak - top)
    scale = fast_math.reciprocal(old + new)
    return top, old + new, new * scale, old * scale


@triton.jit
def _merge_softmax(peak: "Tile", mass: "Tile") -> "Tile":
    top = tl.max(peak)
    weights = mass * tl.exp(peak - top)
    total = tl.sum(weights)
    return top + tl.log(total), weights / total


@triton.jit
def _averaged(averages: "Tile", values: "Tile", share: "Tile", rest: "Tile") -> "Tile":
    """Running averages with one more component. The variance is updated about the mean, so it keeps its digits."""
    offset = values[SPEECH_MEAN] - averages[SPEECH_MEAN]
    spread = values[SPEECH_VARIANCE] + rest * offset * offset
    result = averages[SPEECH_MEAN] + share * offset, rest * averages[SPEECH_VARIANCE] + share * spread  # type: Tile
    for moment in tl.static_range(NOISE_PULL, MOMENTS):
        result += (averages[moment] + share * (values[moment] - averages[moment]),)
    return result


@triton.jit
def forward_row(
    row: "Tile", model: "Tile", results: "Tile", sizes: "Tile", like: "Tile", BANDS: tl.constexpr,
    STRIPS: tl.constexpr, ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr,
) -> "Tile":  # fmt: skip
    _frames, _log_weights, _speech, _likelihood, coolness, valid, _shortlist, _step = model
    moments, tempered, untempered, scores = results
    rows, size, width, _weight_stride = sizes
    if tl.load(valid + row):
        environment = load_environment(row, rows, model, like, BANDS, STRIPS)
        cool = tl.load(coolness)

        # Every tile row keeps its own running averages, so they meet only once, after the loop.
        peak = tl.full((like.shape[0], 1), -3e38, tl.float32)
        mass = tl.zeros_like(peak)
        raw_peak = peak
        raw_mass = mass
        averages = ()  # type: Tile
        for _ in tl.static_range(STRIPS):
            averages += ((like, like, like, like, like, like, like, like),)
        for start in range(0, width, like.shape[0]):
            slot = start + tl.arange(0, like.shape[0])[:, None]
            component, log_prior = load_components(row, slot, model, sizes, LISTED)
            evidence, cells = linearise(component, environment, model, size, like, BANDS, ITERATIONS)
            if SCORES:
                tl.store(scores + row * width + slot, evidence, slot < width)
            raw_peak, raw_mass, _raw_share, _raw_rest = _running_softmax(raw_peak, raw_mass, log_prior + evidence)
            peak, mass, share, rest = _running_softmax(peak, mass, log_prior + evidence * cool)
            updated = ()  # type: Tile
            for strip in tl.static_range(STRIPS):
                updated += (_averaged(averages[strip], component_moments(cells[strip]), share, rest),)
            averages = updated

        normaliser, weights = _merge_softmax(peak, mass)
        raw_normaliser, _raw_weights = _merge_softmax(raw_peak, raw_mass)
        tl.store(tempered + row, normaliser)
        tl.store(untempered + row, raw_normaliser)
        plane = tl.cast(rows, tl.int64) * BANDS
        for strip in tl.static_range(STRIPS):
            mean = averages[strip][SPEECH_MEAN]
            between = mean - tl.sum(weights * mean, 0, keep_dims=True)
            parts = weights * mean, weights * (averages[strip][SPEECH_VARIANCE] + between * between)  # type: Tile
            for moment in tl.static_range(NOISE_PULL, MOMENTS):
                parts += (weights * averages[strip][moment],)
            band = strip * like.shape[1] + tl.arange(0, like.shape[1])[:, None]
            target = moments + tl.arange(0, MOMENTS)[None, :] * plane + row * BANDS + band
            tl.store(target, summed_planes(parts), band < BANDS)


@entry_point("rows", "weight_stride")
def forward_kernel(
    model: "Tile", results: "Tile", rows: "Tile", size: "Tile", width: "Tile", weight_stride: "Tile",
    SLOTS: tl.constexpr, LANES: tl.constexpr, BANDS: tl.constexpr, STRIPS: tl.constexpr, ITERATIONS: tl.constexpr,
    LISTED: tl.constexpr, SCORES: tl.constexpr,
) -> "Tile":  # fmt: skip
    row = tl.program_id(0).to(tl.int64)
    like = tl.zeros((SLOTS, LANES), tl.float32)
    sizes = rows, size, width, weight_stride
    forward_row(row, model, results, sizes, like, BANDS, STRIPS, ITERATIONS, LISTED, SCORES)
