"""Viterbi search on the CPU, one utterance at a time."""

from typing import Any

import numpy as np

from torch_robust.kernels.chain.layout import ADVANCE, ENTER, STAY, Arguments, Path
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.compiling import kernel
from torch_robust.kernels.runtime.lanes import Array
from torch_robust.kernels.runtime.threads import share


@kernel
def _search(items: Array, arguments: Any, path: Any) -> None:
    scores, lengths, state, stay, advance, enter, leave, source, target, final = arguments
    nodes, entered, totals = path
    size = state.shape[1]
    junctions = final.max() + 1
    moves = np.zeros((scores.shape[1], size), np.int8)
    exits = np.zeros((scores.shape[1], junctions), np.int64)
    for item in items:
        g = item % len(state)
        utterance = item * len(scores) // len(lengths)
        heads = np.flatnonzero(enter[g] > -np.inf)
        tails = np.flatnonzero(leave[g] > -np.inf)
        # Node n is at place n + 1, so that the first has one before it.
        old = np.full(size + 1, -np.inf, np.float32)
        new = np.full(size + 1, -np.inf, np.float32)
        waiting = np.full(junctions, -np.inf, np.float32)
        waiting[0] = 0.0
        for t in range(lengths[item]):
            for node in range(size):
                stayed = old[node + 1] + stay[g, node]
                advanced = old[node] + advance[g, node]
                moves[t, node] = ADVANCE if advanced > stayed else STAY
                new[node + 1] = max(stayed, advanced)
            for head in heads:
                arriving = waiting[source[g, head]] + enter[g, head]
                if arriving > new[head + 1]:
                    new[head + 1] = arriving
                    moves[t, head] = ENTER
            for node in range(size):
                new[node + 1] += scores[utterance, t, np.uint64(state[g, node])]
            waiting[:] = -np.inf
            for tail in tails:
                leaving = new[tail + 1] + leave[g, tail]
                if leaving > waiting[target[g, tail]]:
                    waiting[target[g, tail]] = leaving
                    exits[t, target[g, tail]] = tail
            old, new = new, old

        totals[item] = waiting[final[g]]
        nodes[item] = -1
        if lengths[item] and totals[item] > -np.inf:
            node = exits[lengths[item] - 1, final[g]]
            for t in range(lengths[item] - 1, -1, -1):
                nodes[item, t] = node
                entered[item, t] = moves[t, node] == ENTER
                node = exits[t - 1, source[g, node]] if entered[item, t] else node - moves[t, node]


def search(arguments: Arguments, path: Path) -> None:
    searches, time = path.nodes.shape
    arrays = as_arrays(arguments)
    results = as_arrays(path)
    share(lambda items: _search(items, arrays, results), np.arange(searches), time * arguments.state.shape[1])
