"""Viterbi search on CUDA. A program takes one search, with a node in each lane."""

import torch
import triton
import triton.language as tl

from torch_robust.kernels.chain.layout import Arguments, Path
from torch_robust.kernels.runtime.cuda import entry_point, pointers
from torch_robust.kernels.runtime.tiled import Tile

_MOST_ORIGINS = 1 << 28  # A gigabyte. More searches than that holds take several launches.


@triton.jit
def _leave(best: "Tile", leave: "Tile", target: "Tile", junction: "Tile") -> "Tile":
    """The best score that reaches a junction, and the node that it leaves."""
    return tl.max(tl.where(target == junction, best + leave, -float("inf")), 0, return_indices=True)


@entry_point("time", "size", "graphs", "repeats", "first")
def search_kernel(
    arguments: "Tile", path: "Tile", origins: "Tile", time: "Tile", columns: "Tile", size: "Tile", graphs: "Tile",
    repeats: "Tile", first: "Tile", BLOCK: tl.constexpr,
) -> "Tile":  # fmt: skip
    """``origins[t, n]`` gets the node before n, or minus one less that node where n was entered from a junction."""
    scores, lengths, states, stays, advances, enters, leaves, sources, targets, finals = arguments
    nodes, entered, totals = path
    program = tl.program_id(0).to(tl.int64)
    item = first + program
    utterance = item // repeats
    node = tl.arange(0, BLOCK)
    real = node < size
    cell = item % graphs * size + node
    state = tl.load(states + cell, real, 0)
    stay = tl.load(stays + cell, real, -float("inf"))
    advance = tl.load(advances + cell, real & (node > 0), -float("inf"))
    enter = tl.load(enters + cell, real, -float("inf"))
    leave = tl.load(leaves + cell, real, -float("inf"))
    source = tl.load(sources + cell, real, 0)
    target = tl.load(targets + cell, real, 0)
    final = tl.load(finals + item % graphs)
    length = tl.load(lengths + item)

    best = tl.full((BLOCK,), -float("inf"), tl.float32)
    arriving = tl.where(source == 0, enter, -float("inf"))
    left = tl.zeros((BLOCK,), tl.int32)
    for step in range(length):
        stayed = best + stay
        advanced = tl.gather(best, tl.maximum(node - 1, 0), 0) + advance
        within = tl.maximum(stayed, advanced)
        origin = tl.where(arriving > within, -1 - left, tl.where(advanced > stayed, node - 1, node))
        tl.store(origins + (program * time + step) * size + node, origin, real)
        best = tl.maximum(within, arriving) + tl.load(scores + (utterance * time + step) * columns + state, real, 0.0)
        for junction in range(final + 1):
            waiting, last = _leave(best, leave, target, junction)
            arriving = tl.where(source == junction, waiting + enter, arriving)
            left = tl.where(source == junction, last, left)

    total, current = _leave(best, leave, target, final)
    tl.store(totals + item, tl.where((length == 0) & (final == 0), 0.0, total))
    tl.debug_barrier()
    for back in range(tl.where(total > -float("inf"), length, 0)):
        frame = length - 1 - back
        before = tl.load(origins + (program * time + frame) * size + current)
        tl.store(nodes + item * time + frame, current)
        tl.store(entered + item * time + frame, before < 0)
        current = tl.where(before < 0, -1 - before, before)


def search(arguments: Arguments, path: Path) -> None:
    batch, time, columns = arguments.scores.shape
    graphs, size = arguments.state.shape
    searches = len(arguments.lengths)
    at_once = max(1, min(searches, _MOST_ORIGINS // max(1, time * size)))
    origins = path.nodes.new_empty(at_once, time, size, dtype=torch.int32)
    path.nodes.fill_(-1)
    block = max(32, triton.next_power_of_2(size))
    tensors = pointers(arguments), tuple(path), origins
    for first in range(0, searches, at_once):
        sizes = time, columns, size, graphs, searches // batch, first
        search_kernel[(min(at_once, searches - first),)](*tensors, *sizes, block, num_warps=min(32, block // 32))
