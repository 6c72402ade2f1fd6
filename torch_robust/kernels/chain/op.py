"""Batched Viterbi search through left-to-right chains that meet at junctions.

One kind of graph serves every task. A word loop has one junction, which all chains leave and
re-enter. A transcript has a junction between each pair of words, with silence looping on it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import widened
from torch_robust.kernels.runtime.dispatch import launch, wants_reference


class Graph(NamedTuple):
    """Fields are ``(batch or 1, nodes)``. Transitions are log probabilities, and -inf where there is none."""

    state: Tensor
    """The column of the scores that a node emits."""
    stay: Tensor
    advance: Tensor
    """From the node before."""
    enter: Tensor
    """From the junction ``source``."""
    leave: Tensor
    """To the junction ``target``."""
    source: Tensor
    target: Tensor
    final: Tensor
    """``(batch or 1,)``: the last junction, where paths end. They start at junction 0."""


class Path(NamedTuple):
    nodes: Tensor
    """``(batch, time)``; -1 in the padding, and throughout if no path fits."""
    entered: Tensor
    """``(batch, time)``: true where a chain begins."""
    score: Tensor
    """``(batch,)``; -inf if no path fits."""


def _reference(scores: Tensor, lengths: Tensor, graph: Graph) -> tuple[Tensor, Tensor, Tensor]:
    batch, time, _ = scores.shape
    state, stay, advance, enter, leave, source, target = (part.expand(batch, -1) for part in graph[:7])
    final = graph.final.expand(batch)[:, None]
    junctions = torch.arange(int(final.max()) + 1, device=scores.device)
    leave = torch.where(target[:, None] == junctions[:, None], leave[:, None], -math.inf)
    best = torch.full_like(stay, -math.inf)
    waiting = torch.where(junctions == 0, 0.0, -math.inf).to(scores).expand(batch, -1)
    total, moves, exits = waiting.gather(1, final)[:, 0], [], []
    for t in range(time):
        options = (
            best + stay,
            pad(best[:, :-1], (1, 0), value=-math.inf) + advance,
            waiting.gather(1, source) + enter,
        )
        best, move = torch.stack(options).max(0)
        best = best + scores[:, t].gather(1, state)
        waiting, last_nodes = (best[:, None] + leave).max(-1)
        total = torch.where(lengths == t + 1, waiting.gather(1, final)[:, 0], total)
        moves.append(move.to(torch.int8))
        exits.append(last_nodes)

    nodes, entered = lengths.new_full((batch, time), -1), lengths.new_zeros(batch, time, dtype=torch.bool)
    node, at_junction, junction = torch.zeros_like(final), torch.ones_like(final, dtype=torch.bool), final
    for t in reversed(range(time)):
        live = ((t < lengths) & (total > -math.inf))[:, None]
        node = torch.where(at_junction, exits[t].gather(1, junction), node)
        move = moves[t].gather(1, node)
        nodes[:, t], entered[:, t] = torch.where(live, node, -1)[:, 0], (live & (move == 2))[:, 0]
        at_junction, junction = ~live | (move == 2), torch.where(live, source.gather(1, node), final)
        node = node - (live & (move == 1)).long()
    return nodes, entered, total


@torch.no_grad()
def viterbi(scores: Tensor, graph: Graph, lengths: Tensor | None = None, *, compiled: bool = True) -> Path:
    """The best path for ``(batch, time, states)`` log scores. On the CPU a compiled loop runs the recursion."""
    scores = widened(scores.detach())
    counts = valid_steps(scores, lengths).sum(1)
    graph = Graph(*(part.to(scores.dtype) if part.is_floating_point() else part for part in graph))
    if not compiled or scores.device.type != "cpu" or wants_reference("auto", scores):
        return Path(*_reference(scores, counts, graph))
    return Path(
        *launch(
            "chain", "auto", scores,
            lambda module: module.search(scores, counts, graph),
            lambda: _reference(scores, counts, graph),
        )
    )  # fmt: skip
