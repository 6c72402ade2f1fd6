"""The CPU back end of Viterbi search; ``recognition.search`` has the reference and the graph's layout."""

import numpy as np
import torch
from torch import Tensor

from torch_robust.kernels.runtime.lanes import Array, kernel
from torch_robust.kernels.runtime.threads import share

STAY, ADVANCE, ENTER = range(3)


@kernel
def _search(
    items: Array, scores: Array, lengths: Array, state: Array, stay: Array, advance: Array, enter: Array,
    leave: Array, source: Array, target: Array, final: Array, nodes: Array, entered: Array, totals: Array,
) -> None:  # fmt: skip
    size, junctions = state.shape[1], final.max() + 1
    moves = np.zeros((scores.shape[1], size), np.int8)
    exits = np.zeros((scores.shape[1], junctions), np.int64)
    for item in items:
        g = item % len(state)
        starts, ends = np.flatnonzero(enter[g] > -np.inf), np.flatnonzero(leave[g] > -np.inf)
        old, new = np.full(size + 1, -np.inf, np.float32), np.full(size + 1, -np.inf, np.float32)
        waiting = np.full(junctions, -np.inf, np.float32)
        waiting[0] = 0.0
        for t in range(lengths[item]):
            for node in range(size):
                kept, moved = old[node + 1] + stay[g, node], old[node] + advance[g, node]
                moves[t, node] = ADVANCE if moved > kept else STAY
                new[node + 1] = max(kept, moved)
            for head in starts:
                if waiting[source[g, head]] + enter[g, head] > new[head + 1]:
                    new[head + 1], moves[t, head] = waiting[source[g, head]] + enter[g, head], ENTER
            for node in range(size):
                new[node + 1] += scores[item, t, np.uint64(state[g, node])]
            waiting[:] = -np.inf
            for tail in ends:
                if new[tail + 1] + leave[g, tail] > waiting[target[g, tail]]:
                    waiting[target[g, tail]], exits[t, target[g, tail]] = new[tail + 1] + leave[g, tail], tail
            old, new = new, old
        totals[item] = waiting[final[g]]
        if lengths[item] and totals[item] > -np.inf:
            node = exits[lengths[item] - 1, final[g]]
            for t in range(lengths[item] - 1, -1, -1):
                nodes[item, t], entered[item, t] = node, moves[t, node] == ENTER
                node = exits[t - 1, source[g, node]] if entered[item, t] else node - moves[t, node]


def search(scores: Tensor, lengths: Tensor, graph: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
    batch, time, _ = scores.shape
    outputs = (
        lengths.new_full((batch, time), -1),
        lengths.new_zeros(batch, time, dtype=torch.bool),
        scores.new_zeros(batch),
    )
    arrays = [tensor.contiguous().numpy() for tensor in (scores, lengths, *graph, *outputs)]
    share(lambda items: _search(items, *arrays), np.arange(batch), time * graph[0].shape[1])
    return outputs
