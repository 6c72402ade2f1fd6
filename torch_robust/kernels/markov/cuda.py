"""The forward recursion on CUDA. A program takes one sequence, and the transitions some rows at a time."""

from typing import Any

import triton
import triton.language as tl

from torch_robust.kernels.markov.layout import Arguments, Outputs
from torch_robust.kernels.runtime.cuda import entry_point, pointers
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.runtime.tiled import Tile

_TILE = 2048


@triton.jit
def _normaliser(predicted: "Tile", evidence: "Tile", state: "Tile", size: "Tile") -> "Tile":
    """In two parts, since their sum would round a small one away."""
    joint = tl.load(predicted + state, state < size, -1e30) + tl.load(evidence + state, state < size, 0.0)
    peak = tl.max(joint)
    return peak, tl.log(tl.sum(tl.exp(joint - peak)))


@triton.jit
def _routes(
    predicted: "Tile", evidence: "Tile", transitions: "Tile", normaliser: "Tile", source: "Tile", state: "Tile",
    size: "Tile",
) -> "Tile":  # fmt: skip
    """log p(source | steps so far), and that plus each transition from it."""
    peak, log_mass = normaliser
    joint = tl.load(predicted + source, source < size, -1e30) + tl.load(evidence + source, source < size, 0.0)
    filtered = joint - peak - log_mass
    return filtered, filtered + tl.load(transitions + source * size + state, (source < size) & (state < size), -1e30)


@entry_point("time", "models")
def forward_kernel(
    arguments: "Tile", predicted: "Tile", time: "Tile", size: "Tile", models: "Tile", ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> "Tile":  # fmt: skip
    evidence, initial, transitions, lengths = arguments
    item = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, BLOCK)[None, :]
    transitions += item % models * size * size
    length = tl.load(lengths + item)
    following = tl.load(initial + item * size + state, state < size, 0.0)
    for step in range(length):
        here = (item * time + step) * size
        tl.store(predicted + here + state, following, state < size)
        tl.debug_barrier()
        normaliser = _normaliser(predicted + here, evidence + here, state, size)
        # Every tile row keeps a running sum of its own, so threads meet only once, after the loop.
        peaks = tl.full((ROWS, BLOCK), -3e38, following.dtype)
        masses = tl.zeros_like(peaks)
        for first in range(0, size, ROWS):
            source = first + tl.arange(0, ROWS)[:, None]
            _filtered, routes = _routes(predicted + here, evidence + here, transitions, normaliser, source, state, size)
            higher = tl.maximum(peaks, routes)
            masses = masses * tl.exp(peaks - higher) + tl.exp(routes - higher)
            peaks = higher
        peak = tl.max(peaks, 0, keep_dims=True)
        following = peak + tl.log(tl.sum(masses * tl.exp(peaks - peak), 0, keep_dims=True))


@entry_point("time", "models")
def backward_kernel(
    arguments: "Tile", predicted: "Tile", d_predicted: "Tile", gradients: "Tile", time: "Tile",
    size: "Tile", models: "Tile", ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> "Tile":  # fmt: skip
    """Each sequence has its own gradient in the transitions, so that no two programs add to one address."""
    evidence, _initial, transitions, lengths = arguments
    d_evidence, d_initial, d_transitions = gradients
    item = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, BLOCK)[None, :]
    real = state < size
    transitions += item % models * size * size
    length = tl.load(lengths + item)
    last = (item * time + length - 1) * size
    d_following = tl.load(d_predicted + last + state, real & (length > 0), 0.0)
    for back in range(1, length):
        here = last - back * size
        normaliser = _normaliser(predicted + here, evidence + here, state, size)
        following = tl.load(predicted + here + size + state, real, 0.0)
        total = tl.sum(d_following)
        for first in range(0, size, ROWS):
            source = first + tl.arange(0, ROWS)[:, None]
            filtered, routes = _routes(predicted + here, evidence + here, transitions, normaliser, source, state, size)
            # Each target's gradient goes to the sources by p(source | target), less what normalising takes back.
            flows = d_following * tl.exp(tl.minimum(routes - following, 0.0))
            d_joint = tl.sum(flows, 1, keep_dims=True) - tl.exp(filtered) * total
            tl.store(d_evidence + here + source, d_joint, source < size)
            sums = d_transitions + (item * size + source) * size + state
            tl.atomic_add(sums, flows, (source < size) & real, sem="relaxed")
        tl.debug_barrier()
        d_following = tl.load(d_predicted + here + state, real, 0.0) + tl.load(d_evidence + here + state, real, 0.0)
    tl.store(d_initial + item * size + state, d_following, real)


def _settings(arguments: Arguments) -> dict[str, Any]:
    _, time, size = arguments.evidence.shape
    block = max(8, triton.next_power_of_2(size))
    rows = min(block, _TILE // block)
    return {
        "arguments": pointers(arguments),
        "time": time,
        "size": size,
        "models": len(arguments.transitions),
        "ROWS": rows,
        "BLOCK": block,
        "num_warps": max(1, rows * block // 128),
        "num_stages": 1,  # Triton then moves no load ahead of the store that it depends on.
    }


def predict(arguments: Arguments, outputs: Outputs) -> None:
    forward_kernel[(len(arguments.evidence),)](predicted=outputs.predicted, **_settings(arguments))


def predict_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    count = len(arguments.evidence)
    models, size, _ = arguments.transitions.shape
    d_evidence, d_initial, d_transitions = gradients
    by_sequence = d_transitions.new_zeros(count // models, models, size, size)
    backward_kernel[(count,)](
        predicted=outputs.predicted.contiguous(),
        d_predicted=d_outputs.predicted.contiguous(),
        gradients=(d_evidence, d_initial, by_sequence),
        **_settings(arguments),
    )
    d_transitions.copy_(by_sequence.sum(0))
