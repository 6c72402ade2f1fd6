"""The scan op on CUDA. A program takes some channels of one position through time, a tile of frames at once.

A step counts frames in the order of the recurrence, so it is the frame's index unless the channel runs backwards.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl

from torch_robust.kernels.runtime.cuda import entry_point, pointers
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.runtime.tiled import Tile
from torch_robust.kernels.scan.layout import Arguments, Outputs, new_state

_TILE = 512
_MOST_COLUMNS = 32


@triton.jit
def _composed(decay: "Tile", drive: "Tile", later_decay: "Tile", later_drive: "Tile") -> "Tile":
    return decay * later_decay, drive * later_decay + later_drive


@triton.jit
def _recur(decay: "Tile", drive: "Tile", carried: "Tile") -> "Tile":
    """Every state of a tile, and the last."""
    decay, drive = tl.associative_scan((decay, drive), 0, _composed)
    states = drive + decay * carried[None, :]
    is_last = tl.arange(0, states.shape[0])[:, None] == states.shape[0] - 1
    return states, tl.sum(tl.where(is_last, states, 0.0), 0)


@triton.jit
def _place(
    time: "Tile", positions: "Tile", CHANNELS: tl.constexpr, WAYS: tl.constexpr, COLUMNS: tl.constexpr
) -> "Tile":
    """This program's share of the work."""
    sequence = tl.program_id(0).to(tl.int64)
    way = tl.program_id(1) % WAYS
    column = tl.program_id(1) // WAYS * COLUMNS + tl.arange(0, COLUMNS)
    return sequence, way, way * (CHANNELS // WAYS) + column, column < CHANNELS // WAYS, time, positions


@triton.jit
def _cells(step: "Tile", place: "Tile") -> "Tile":
    """The index of each step in (batch, time), that in (batch, time, positions), and which steps and channels exist."""
    sequence, way, _channel, real, time, positions = place
    frame = sequence // positions * time + tl.where(way == 1, time - 1 - step, step)
    return frame, frame * positions + sequence % positions, (step >= 0) & (step < time) & real[None, :]


@triton.jit
def _load_step(step: "Tile", place: "Tile", model: "Tile", CHANNELS: tl.constexpr, GATED: tl.constexpr) -> "Tile":
    """The decay, the mask, the masked value and the gate. A step that does not exist leaves the state as it is."""
    inputs, mask, slowest, masked = model
    _sequence, _way, channel, _real, _time, _positions = place
    frame, cell, inside = _cells(step, place)
    weight = tl.load(mask + frame + 0 * channel[None, :], inside & (masked != 0), 1.0).to(tl.float32)
    if GATED:
        here = inputs + cell * (3 * CHANNELS) + channel[None, :]
        decay = slowest * tl.sigmoid(tl.load(here, inside, 0.0).to(tl.float32))
        value = tl.load(here + CHANNELS, inside, 0.0).to(tl.float32)
        gate = tl.load(here + 2 * CHANNELS, inside, 0.0).to(tl.float32)
    else:
        value = tl.load(inputs + cell * CHANNELS + channel[None, :], inside, 0.0).to(tl.float32)
        gate = tl.zeros_like(value)
        decay = slowest + gate
    return tl.where(inside, decay, 1.0), weight, value * weight, gate


@triton.jit
def _sweep(
    target: "Tile", start: "Tile", started: "Tile", place: "Tile", model: "Tile", CHANNELS: tl.constexpr,
    STEPS: tl.constexpr, GATED: tl.constexpr, GATE_TARGET: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Write every state, or every output, and return the last state."""
    sequence, _way, channel, real, time, _positions = place
    state = tl.load(start + sequence * CHANNELS + channel, real & (started != 0), 0.0)
    for first in range(0, time, STEPS):
        step = first + tl.arange(0, STEPS)[:, None]
        decay, _weight, value, gate = _load_step(step, place, model, CHANNELS, GATED)
        states, state = _recur(decay, (1.0 - decay) * value, state)
        if GATE_TARGET:
            states *= gate * tl.sigmoid(gate)
        _frame, cell, inside = _cells(step, place)
        tl.store(target + cell * CHANNELS + channel[None, :], states, inside)
    return state


@entry_point("time", "masked", "started")
def forward_kernel(
    inputs: "Tile", start: "Tile", mask: "Tile", outputs: "Tile", last: "Tile", slowest: "Tile", time: "Tile",
    masked: "Tile", started: "Tile", positions: "Tile", CHANNELS: tl.constexpr, WAYS: tl.constexpr,
    GATED: tl.constexpr, STEPS: tl.constexpr, COLUMNS: tl.constexpr,
) -> "Tile":  # fmt: skip
    place = _place(time, tl.cast(positions, tl.int32), CHANNELS, WAYS, COLUMNS)
    sequence, _way, channel, real, _time, _positions = place
    state = _sweep(outputs, start, started, place, (inputs, mask, slowest, masked), CHANNELS, STEPS, GATED, GATED)
    if WAYS == 1:
        tl.store(last + sequence * CHANNELS + channel, state, real)


@entry_point("time", "masked", "started")
def backward_kernel(
    inputs: "Tile", start: "Tile", mask: "Tile", states: "Tile", d_outputs: "Tile", d_last: "Tile", d_inputs: "Tile",
    d_start: "Tile", slowest: "Tile", time: "Tile", masked: "Tile", started: "Tile", positions: "Tile",
    CHANNELS: tl.constexpr, WAYS: tl.constexpr, GATED: tl.constexpr, STEPS: tl.constexpr, COLUMNS: tl.constexpr,
) -> "Tile":  # fmt: skip
    """The gradient in a state is its own plus the next one's, decayed. That in ``start`` is the one of step -1."""
    place = _place(time, tl.cast(positions, tl.int32), CHANNELS, WAYS, COLUMNS)
    sequence, _way, channel, real, _time, _positions = place
    model = inputs, mask, slowest, masked
    if GATED:
        _sweep(states, start, started, place, model, CHANNELS, STEPS, GATED, False)
        tl.debug_barrier()
    d_state = tl.load(d_last + sequence * CHANNELS + channel, real & (WAYS == 1), 0.0)
    for first in range(0, time + 1, STEPS):
        step = time - 1 - first - tl.arange(0, STEPS)[:, None]
        decay, weight, value, gate = _load_step(step, place, model, CHANNELS, GATED)
        next_decay, _weight, _value, _gate = _load_step(step + 1, place, model, CHANNELS, GATED)
        _frame, cell, inside = _cells(step, place)
        here = cell * CHANNELS + channel[None, :]
        d_output = tl.load(d_outputs + here, inside, 0.0).to(tl.float32)
        if GATED:
            opening = tl.sigmoid(gate)
            d_states, d_state = _recur(next_decay, d_output * gate * opening, d_state)
            state = tl.load(states + here, inside, 0.0)
            target = d_inputs + cell * (3 * CHANNELS) + channel[None, :]
            # state - value = decay (earlier state - value), and the decay's slope is decay (1 - sigmoid(logit)).
            tl.store(target, d_states * (state - value) * (1.0 - decay / slowest), inside)
            tl.store(target + CHANNELS, d_states * (1.0 - decay) * weight, inside)
            tl.store(target + 2 * CHANNELS, d_output * state * opening * (1.0 + gate * (1.0 - opening)), inside)
        else:
            d_states, d_state = _recur(next_decay, d_output, d_state)
            tl.store(d_inputs + here, d_states * (1.0 - decay) * weight, inside)
    tl.store(d_start + sequence * CHANNELS + channel, d_state, real & (started != 0))


def _launch(kernel: Any, arguments: Arguments, *tensors: torch.Tensor) -> None:
    """Without a mask, any pointer stands in for it."""
    batch, started, *middle, channels = arguments.start.shape
    ways = 2 if arguments.both_ways else 1
    columns = min(_MOST_COLUMNS, max(2, triton.next_power_of_2(channels // ways)))
    mask = arguments.start if arguments.mask is None else arguments.mask
    kernel[batch * math.prod(middle), ways * triton.cdiv(channels // ways, columns)](
        *pointers((arguments.inputs, arguments.start, mask)),
        *tensors,
        slowest=arguments.decay,
        time=arguments.inputs.shape[1],
        masked=int(arguments.mask is not None),
        started=started,
        positions=math.prod(middle),
        CHANNELS=channels,
        WAYS=ways,
        GATED=arguments.gated,
        STEPS=_TILE // max(16, columns),
        COLUMNS=columns,
        num_warps=max(1, min(16, columns) // 4),
        num_stages=1,  # Triton then moves no load ahead of the store that it depends on.
    )


def scan(arguments: Arguments, outputs: Outputs) -> None:
    _launch(forward_kernel, arguments, *outputs)


def scan_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    states = new_state(arguments.inputs, arguments.gated, arguments.inputs.shape[1] if arguments.gated else 0)
    _launch(backward_kernel, arguments, states, *pointers(d_outputs), *gradients)
