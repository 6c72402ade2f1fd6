"""Viterbi search in plain torch, with the whole batch in each step."""

import math

import torch
from torch.nn.functional import pad

from torch_robust.kernels.chain.layout import ADVANCE, ENTER, Arguments, Graph, Path


def search(arguments: Arguments) -> Path:
    scores = arguments.scores
    lengths = arguments.lengths
    batch = len(lengths)
    time = scores.shape[1]
    items = torch.arange(batch, device=scores.device)
    utterances = (items * len(scores) // batch)[:, None]
    graph = Graph._make(part[items % len(part)] for part in arguments[2:])
    state = graph.state
    source = graph.source
    final = graph.final[:, None]
    junctions = torch.arange(int(final.max()) + 1, device=scores.device)
    # (batch, junctions, nodes)
    leave = torch.where(graph.target[:, None] == junctions[:, None], graph.leave[:, None], -math.inf)

    # `best` and `waiting` are the scores of the best paths that end in each node, and in each junction.
    best = scores.new_full(state.shape, -math.inf)
    waiting = torch.where(junctions == 0, 0.0, -math.inf).to(scores).expand(batch, -1)
    total = waiting.gather(1, final)[:, 0]
    moves = []
    exits = []
    for t in range(time):
        stayed = best + graph.stay
        advanced = pad(best[:, :-1], (1, 0), value=-math.inf) + graph.advance
        entered = waiting.gather(1, source) + graph.enter
        best, move = torch.stack([stayed, advanced, entered]).max(0)
        best = best + scores[utterances, t, state]
        waiting, last_nodes = (best[:, None] + leave).max(-1)
        total = torch.where(lengths == t + 1, waiting.gather(1, final)[:, 0], total)
        moves.append(move.to(torch.int8))
        exits.append(last_nodes)

    path = Path(lengths.new_full((batch, time), -1), lengths.new_zeros(batch, time, dtype=torch.bool), total)
    node = torch.zeros_like(final)
    junction = final
    at_junction = torch.ones_like(final, dtype=torch.bool)
    for t in reversed(range(time)):
        live = ((t < lengths) & (total > -math.inf))[:, None]
        node = torch.where(at_junction, exits[t].gather(1, junction), node)
        move = moves[t].gather(1, node)
        path.nodes[:, t] = torch.where(live, node, -1)[:, 0]
        path.entered[:, t] = (live & (move == ENTER))[:, 0]
        at_junction = ~live | (move == ENTER)
        junction = torch.where(live, source.gather(1, node), final)
        node = node - (live & (move == ADVANCE)).long()
    return path
