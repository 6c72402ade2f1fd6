"""Algonquin's passes over a tile of (components, bands), which both CUDA kernels make."""

import triton
import triton.language as tl

from torch_robust.kernels.algonquin import cell, layout
from torch_robust.kernels.runtime.cuda import shared
from torch_robust.kernels.runtime.tiled import Tile

residual_variance = shared(cell.residual_variance)
next_shift = shared(cell.next_shift)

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


@triton.jit
def load_frame(frames: "Tile", plane: "Tile", in_band: "Tile") -> "Tile":
    y = tl.load(frames + NOISY * plane, in_band, 0.0)
    mu_n = tl.load(frames + NOISE_MEAN * plane, in_band, 0.0)
    v_n = tl.load(frames + NOISE_VARIANCE * plane, in_band, 1.0)
    mu_h = tl.load(frames + CHANNEL_MEAN * plane, in_band, 0.0)
    v_h = tl.load(frames + CHANNEL_VARIANCE * plane, in_band, 0.0)
    return y, mu_n, v_n, mu_h, v_h


@triton.jit
def load_speech(
    log_weights: "Tile", speech: "Tile", component: "Tile", valid: "Tile", band: "Tile", size: "Tile", bands: "Tile"
) -> "Tile":
    cells = speech + component * bands + band
    inside = valid & (band < bands)
    log_prior = tl.load(log_weights + component, valid, -1e30)
    mu_x = tl.load(cells, inside, 0.0)
    v_x = tl.load(cells + size * bands, inside, 1.0)
    return log_prior, mu_x, v_x


@triton.jit
def iterate(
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
