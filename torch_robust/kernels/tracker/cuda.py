"""The tracker on CUDA. A program takes one utterance through all its blocks, with Algonquin's own device code."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust.kernels.algonquin import cuda as algonquin_cuda
from torch_robust.kernels.algonquin import layout as algonquin
from torch_robust.kernels.algonquin.cuda_backward import backward_row
from torch_robust.kernels.algonquin.cuda_forward import forward_row
from torch_robust.kernels.algonquin.cuda_passes import (
    NOISE_INFORMATION,
    NOISE_MEAN,
    NOISE_PULL,
    NOISE_SQUARE,
    NOISE_VARIANCE,
)
from torch_robust.kernels.runtime.cuda import entry_point, pointers, shared
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.runtime.tiled import Tile
from torch_robust.kernels.tracker import cell, layout
from torch_robust.kernels.tracker.layout import Arguments, Outputs, State

noise_moments = shared(cell.noise_moments)
noise_moments_adjoint = shared(cell.noise_moments_adjoint)
update = shared(cell.update)
update_adjoint = shared(cell.update_adjoint)

_WARPS = 8


@triton.jit
def _state_pointers(states: "Tile", index: "Tile", band: "Tile", bands: "Tile") -> "Tile":
    plane = tl.num_programs(0).to(tl.int64) * bands
    first = states + index * 5 * plane + tl.program_id(0) * bands + band
    return first, first + plane, first + 2 * plane, first + 3 * plane, first + 4 * plane


@triton.jit
def _load_state(states: "Tile", index: "Tile", band: "Tile", bands: "Tile") -> "Tile":
    mean, variance, frames, first, second = _state_pointers(states, index, band, bands)
    real = band < bands
    sums = tl.load(frames, real, 0.0), tl.load(first, real, 0.0), tl.load(second, real, 0.0)
    return tl.load(mean, real, 0.0), tl.load(variance, real, 0.0), sums


@triton.jit
def _store_state(states: "Tile", index: "Tile", band: "Tile", bands: "Tile", values: "Tile") -> "Tile":
    targets = _state_pointers(states, index, band, bands)
    for field in tl.static_range(5):
        tl.store(targets[field], values[field], band < bands)


@triton.jit
def _block_rows(index: "Tile", schedule: "Tile") -> "Tile":
    """A block's first row and the one after its last, and whether it is finished."""
    time, position, block, _blocks = schedule
    start = tl.program_id(0).to(tl.int64) * time
    end = (index + 1) * block - position
    return start + tl.maximum(end - block, 0), start + tl.minimum(end, time), end <= time


@triton.jit
def _noise_evidence(moments: "Tile", plane: "Tile", real: "Tile") -> "Tile":
    pull = tl.load(moments + NOISE_PULL * plane, real, 0.0)
    square = tl.load(moments + NOISE_SQUARE * plane, real, 0.0)
    return pull, square, tl.load(moments + NOISE_INFORMATION * plane, real, 0.0)


@triton.jit
def _accumulated(
    variance: "Tile", sums: "Tile", moments: "Tile", counted: "Tile", start: "Tile", end: "Tile", band: "Tile",
    bands: "Tile", plane: "Tile",
) -> "Tile":  # fmt: skip
    frames, first, second = sums
    for row in range(start, end):
        weight = tl.load(counted + row).to(tl.float32)
        pull, square, information = _noise_evidence(moments + row * bands + band, plane, band < bands)
        own_first, own_second = noise_moments(variance, pull, square, information)
        frames += weight
        first += weight * own_first
        second += weight * own_second
    return frames, first, second


@entry_point("rows", "weight_stride", "time", "position", "blocks")
def forward_kernel(
    model: "Tile", results: "Tile", rows: "Tile", size: "Tile", width: "Tile", weight_stride: "Tile", counted: "Tile",
    states: "Tile", time: "Tile", position: "Tile", block: "Tile", blocks: "Tile", log_forgetting: "Tile",
    floor: "Tile", SLOTS: tl.constexpr, LANES: tl.constexpr, BANDS: tl.constexpr, STRIPS: tl.constexpr,
    ITERATIONS: tl.constexpr, LISTED: tl.constexpr, SCORES: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    planes, _log_weights, _speech, _likelihood, _coolness, _valid, _shortlist, _step = model
    moments, _tempered, _untempered, _scores = results
    bands = tl.cast(BANDS, tl.int32)
    like = tl.zeros((SLOTS, LANES), tl.float32)
    sizes = rows, size, width, weight_stride
    schedule = time, position, block, blocks
    band = tl.arange(0, BLOCK_D)
    plane = tl.cast(rows, tl.int64) * bands
    mean, variance, sums = _load_state(states, 0, band, bands)
    for index in range(blocks):
        start, end, finished = _block_rows(index, schedule)
        for row in range(start, end):
            tl.store(planes + NOISE_MEAN * plane + row * bands + band, mean, band < bands)
            tl.store(planes + NOISE_VARIANCE * plane + row * bands + band, variance, band < bands)
            tl.debug_barrier()
            forward_row(row, model, results, sizes, like, BANDS, STRIPS, ITERATIONS, LISTED, SCORES)
        tl.debug_barrier()
        frames, first, second = _accumulated(variance, sums, moments, counted, start, end, band, bands, plane)
        if finished:
            move, variance = update(variance, frames, first, second, tl.exp(frames * log_forgetting), floor)
            mean += move
            frames = tl.zeros_like(frames)
            first = frames
            second = frames
        sums = frames, first, second
        _store_state(states, index + 1, band, bands, (mean, variance, frames, first, second))


@triton.jit
def _add(target: "Tile", value: "Tile", real: "Tile") -> "Tile":
    tl.atomic_add(target, value, real, sem="relaxed")


@entry_point("rows", "weight_stride", "time", "position", "blocks")
def backward_kernel(
    model: "Tile", results: "Tile", d_results: "Tile", gradients: "Tile", rows: "Tile", size: "Tile", width: "Tile",
    weight_stride: "Tile", counted: "Tile", states: "Tile", d_states: "Tile", d_start: "Tile", time: "Tile",
    position: "Tile", block: "Tile", blocks: "Tile", log_forgetting: "Tile", floor: "Tile", SLOTS: tl.constexpr,
    LANES: tl.constexpr, BANDS: tl.constexpr, STRIPS: tl.constexpr, ITERATIONS: tl.constexpr, LISTED: tl.constexpr,
    SCORES: tl.constexpr, BLOCK_D: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Each utterance has its own copy of the shared gradients, so the result repeats exactly."""
    moments, _tempered, _untempered, _scores = results
    d_moments, _d_tempered, _d_untempered, _d_scores = d_results
    d_planes, _d_log_weights, _d_speech, _d_likelihood, _d_coolness = gradients
    bands = tl.cast(BANDS, tl.int32)
    like = tl.zeros((SLOTS, LANES), tl.float32)
    sizes = rows, size, width, weight_stride
    schedule = time, position, block, blocks
    band = tl.arange(0, BLOCK_D)
    real = band < bands
    plane = tl.cast(rows, tl.int64) * bands
    d_mean, d_variance, d_sums = _load_state(d_states, blocks, band, bands)
    _d_frames, d_first, d_second = d_sums
    for back in range(blocks):
        index = blocks - 1 - back
        start, end, finished = _block_rows(index, schedule)
        _mean, variance, sums = _load_state(states, index, band, bands)
        if finished:
            frames, first, second = _accumulated(variance, sums, moments, counted, start, end, band, bands, plane)
            kept = tl.exp(frames * log_forgetting)
            d_variance, d_first, d_second = update_adjoint(
                variance, frames, first, second, kept, floor, d_mean, d_variance
            )
        for row in range(start, end):
            weight = tl.load(counted + row).to(tl.float32)
            here = row * bands + band
            pull, square, information = _noise_evidence(moments + here, plane, real)
            direct, d_pull, d_square = noise_moments_adjoint(
                variance, pull, square, information, weight * d_first, weight * d_second
            )
            d_variance += direct
            _add(d_moments + NOISE_PULL * plane + here, d_pull, real)
            _add(d_moments + NOISE_SQUARE * plane + here, d_square, real)
            _add(d_moments + NOISE_INFORMATION * plane + here, -d_square, real)
        tl.debug_barrier()
        for row in range(start, end):
            backward_row(
                row, tl.program_id(0).to(tl.int64), model, results, d_results, gradients, sizes, like,
                BANDS, STRIPS, ITERATIONS, LISTED, SCORES,
            )  # fmt: skip
            d_mean += tl.load(d_planes + NOISE_MEAN * plane + row * bands + band, real, 0.0)
            d_variance += tl.load(d_planes + NOISE_VARIANCE * plane + row * bands + band, real, 0.0)
        given_mean, given_variance, given_sums = _load_state(d_states, index, band, bands)
        _given_frames, given_first, given_second = given_sums
        d_mean += given_mean
        d_variance += given_variance
        d_first += given_first
        d_second += given_second
    _store_state(d_start, 0, band, bands, (d_mean, d_variance, tl.zeros_like(d_mean), d_first, d_second))


def _results(outputs: Outputs) -> tuple[Tensor, ...]:
    """No scores are kept, so any pointer stands in for them."""
    return pointers((outputs.moments, outputs.tempered, outputs.untempered, outputs.untempered))


def _settings(arguments: Arguments, rows: algonquin.Arguments, outputs: Outputs) -> dict[str, Any]:
    return algonquin_cuda.launch_settings(rows, _WARPS) | {
        "results": _results(outputs),
        "counted": pointers((arguments.counted,))[0],
        "states": outputs.states,
        "time": arguments.noisy.shape[1],
        "position": arguments.position,
        "block": arguments.block,
        "blocks": layout.block_count(arguments),
        "log_forgetting": arguments.log_forgetting,
        "floor": arguments.floor,
        "BLOCK_D": triton.next_power_of_2(arguments.noisy.shape[2]),
        "num_stages": 1,  # Triton then moves no load ahead of the store that it depends on.
    }


def track(arguments: Arguments, outputs: Outputs) -> None:
    outputs.states[0] = arguments.state
    first = State(*arguments.state[:, :, None])
    rows = layout.algonquin_arguments(arguments, slice(None), first.mean, first.variance)
    forward_kernel[(len(arguments.noisy),)](**_settings(arguments, rows, outputs))


def track_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    batch, time, _ = arguments.noisy.shape
    blocks = (torch.arange(time, device=arguments.noisy.device) + arguments.position) // arguments.block
    used = State(*outputs.states[blocks].movedim(0, 2))
    rows = layout.algonquin_arguments(arguments, slice(None), used.mean, used.variance)
    d_noisy, d_state, *d_model = gradients
    d_frames = torch.zeros_like(rows.frames)
    copies = algonquin_cuda.with_copies((d_frames, *d_model), batch)
    backward_kernel[(batch,)](
        d_results=_results(d_outputs._replace(moments=d_outputs.moments.clone())),  # The kernel adds to these.
        gradients=copies,
        d_states=d_outputs.states.contiguous(),
        d_start=d_state,
        **_settings(arguments, rows, outputs),
    )
    algonquin_cuda.sum_copies((d_frames, *d_model), copies)
    d_noisy.copy_(d_frames[algonquin.NOISY].view_as(d_noisy))
