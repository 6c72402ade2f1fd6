"""Algonquin's passes over one row, which both CUDA kernels make.

A tile is ``(components, lanes)``, with one cell for each thread. The bands are cut into ``STRIPS`` strips as wide as
the lanes, and what differs by strip is a tuple of tiles. So 40 bands fill five strips of eight and waste no lane, and a
thread pays for a component's softmax once in several cells.
"""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin import cell, layout
from torch_robust.kernels.runtime import fast_math
from torch_robust.kernels.runtime.cuda import shared
from torch_robust.kernels.runtime.tiled import Tile
from torch_robust.mixtures import densities

residual_variance = shared(cell.residual_variance)
next_shift = shared(cell.next_shift)
_moments = shared(cell.component_moments)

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
FRAME_PLANES = tl.constexpr(len(layout.Frames._fields))
MOMENTS = tl.constexpr(len(layout.Moments._fields))
LOG_2PI = tl.constexpr(densities.LOG_2PI)


@triton.jit
def strip_bands(strip: tl.constexpr, like: "Tile") -> "Tile":
    return tl.zeros(like.shape, tl.int32) + tl.arange(0, like.shape[1])[None, :] + strip * like.shape[1]


@triton.jit
def _halves(tile: "Tile") -> "Tile":
    return tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1], tile.shape[2] // 2, 2)))


@triton.jit
def load_planes(first: "Tile", plane: "Tile", band: "Tile", COUNT: tl.constexpr, BANDS: tl.constexpr) -> "Tile":
    """A strip of eight planes, zero from ``COUNT`` on. It is one load, because each takes long to compile."""
    index = tl.arange(0, 8)[None, None, :]
    band = band[:, :, None]
    even, odd = _halves(tl.load(first + index * plane + band, (index < COUNT) & (band < BANDS), 0.0))
    pair_0, pair_2 = _halves(even)
    pair_1, pair_3 = _halves(odd)
    plane_0, plane_4 = tl.split(pair_0)
    plane_1, plane_5 = tl.split(pair_1)
    plane_2, plane_6 = tl.split(pair_2)
    plane_3, plane_7 = tl.split(pair_3)
    return plane_0, plane_1, plane_2, plane_3, plane_4, plane_5, plane_6, plane_7


@triton.jit
def load_environment(
    row: "Tile", rows: "Tile", model: "Tile", like: "Tile", BANDS: tl.constexpr, STRIPS: tl.constexpr
) -> "Tile":
    """For each strip: y - mu_n, mu_h - mu_n, v_n, v_h, and the error and phase variance."""
    frames, _log_weights, _speech, likelihood, _coolness, _valid, _shortlist, _step = model
    plane = tl.cast(rows, tl.int64) * BANDS
    environment = ()  # type: Tile
    for strip in tl.static_range(STRIPS):
        band = strip_bands(strip, like)
        frame = load_planes(frames + row * BANDS, plane, band, FRAME_PLANES, BANDS)
        error = tl.load(likelihood + band, band < BANDS, 1.0)
        phase = tl.load(likelihood + BANDS + band, band < BANDS, 0.0)
        excess = frame[NOISY] - frame[NOISE_MEAN]
        lift = frame[CHANNEL_MEAN] - frame[NOISE_MEAN]
        environment += ((excess, lift, frame[NOISE_VARIANCE], frame[CHANNEL_VARIANCE], error, phase),)
    return environment


@triton.jit
def load_components(row: "Tile", slot: "Tile", model: "Tile", sizes: "Tile", LISTED: tl.constexpr) -> "Tile":
    """The components in some slots, and their log priors. Beyond its end, the last one repeats without weight."""
    _frames, log_weights, _speech, _likelihood, _coolness, _valid, shortlist, _step = model
    _rows, _size, width, weight_stride = sizes
    component = tl.minimum(slot, width - 1)
    if LISTED:
        component = tl.load(shortlist + row * width + component).to(tl.int32)
    return component, tl.load(log_weights + row * weight_stride + component, slot < width, -1e30)


@triton.jit
def _iterate(mu_x: "Tile", v_x: "Tile", environment: "Tile", step: "Tile", ITERATIONS: tl.constexpr) -> "Tile":
    """r² / S + log S of the last pass, and (shift, a, pull, precision) of every pass."""
    excess, lift, v_n, v_h, error, phase = environment
    gap = mu_x + lift
    v_u = v_x + v_h
    shift = tl.zeros_like(gap)
    trace = ()  # type: Tile
    for iteration in tl.static_range(ITERATIONS):
        point = gap + shift if iteration else gap
        ratio = fast_math.exp(-tl.abs(point))
        a = tl.where(point > 0, 1.0, ratio) * fast_math.reciprocal(1.0 + ratio)
        residual = excess - tl.maximum(point, 0.0) - fast_math.log(1.0 + ratio) + a * shift
        variance = residual_variance(a, v_u, v_n, error, phase)
        precision = fast_math.reciprocal(variance)
        pull = residual * precision
        trace += ((shift, a, pull, precision),)
        shift = next_shift(shift, a, pull, v_u, v_n, step)
    return residual * pull + fast_math.log(variance), trace


@triton.jit
def linearise(
    component: "Tile", environment: "Tile", model: "Tile", size: "Tile", like: "Tile", BANDS: tl.constexpr,
    ITERATIONS: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Each component's log evidence and, for each strip, mu_x, v_x and the trace of the passes."""
    _frames, _log_weights, speech, _likelihood, _coolness, _valid, _shortlist, step = model
    means = speech + component * BANDS
    variances = means + size * BANDS
    total = like
    cells = ()  # type: Tile
    for strip in tl.static_range(len(environment)):
        band = strip_bands(strip, like)
        mu_x = tl.load(means + band, band < BANDS, 0.0)
        v_x = tl.load(variances + band, band < BANDS, 1.0)
        terms, trace = _iterate(mu_x, v_x, environment[strip], step, ITERATIONS)
        total += tl.where(band < BANDS, terms, 0.0)
        cells += ((mu_x, v_x, trace),)
    return -0.5 * (tl.sum(total, 1, keep_dims=True) + BANDS * LOG_2PI), cells


@triton.jit
def component_moments(cell: "Tile") -> "Tile":
    mu_x, v_x, trace = cell
    _shift, a, pull, precision = trace[len(trace) - 1]
    return _moments(mu_x, v_x, a, pull, precision)


@triton.jit
def summed_planes(tiles: "Tile") -> "Tile":
    """Eight tiles, each summed over its components, as ``(lanes, 8)``."""
    even = tl.join(tl.join(tiles[0], tiles[4]), tl.join(tiles[2], tiles[6]))
    odd = tl.join(tl.join(tiles[1], tiles[5]), tl.join(tiles[3], tiles[7]))
    return tl.sum(tl.reshape(tl.join(even, odd), (even.shape[0], even.shape[1], 8)), 0)
