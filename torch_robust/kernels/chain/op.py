"""The Viterbi op."""

import torch
from torch import Tensor

from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import widened
from torch_robust.kernels.chain import reference
from torch_robust.kernels.chain.layout import MOST_NODES, Arguments, Graph, Path
from torch_robust.kernels.runtime.dispatch import Op


def _zero_path(arguments: Arguments) -> Path:
    scores = arguments.scores
    shape = arguments.lengths.shape[0], scores.shape[1]
    return Path(
        nodes=scores.new_zeros(shape, dtype=torch.int64),
        entered=scores.new_zeros(shape, dtype=torch.bool),
        score=scores.new_zeros(shape[0]),
    )


search = Op(
    "viterbi",
    reference.search,
    _zero_path,
    fits=lambda arguments: arguments.scores.is_cpu or arguments.state.shape[1] <= MOST_NODES,
)


@torch.no_grad()
def viterbi(
    scores: Tensor, graph: Graph, lengths: Tensor | None = None, *, repeats: int = 1, backend: str = "auto"
) -> Path:
    """The best paths for ``(batch, time, states)`` log scores: ``repeats`` for each, under the graphs in turn."""
    scores = widened(scores.detach())
    counts = valid_steps(scores, lengths).sum(1).repeat_interleave(repeats)
    graph = Graph._make(part.to(scores.dtype) if part.is_floating_point() else part for part in graph)
    return search(Arguments(scores, counts, *graph), backend)
