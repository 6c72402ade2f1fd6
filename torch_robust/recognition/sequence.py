"""Losses on whole word sequences, which train whatever makes the state scores."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision
from torch_robust.kernels.chain.layout import Graph
from torch_robust.kernels.chain.op import viterbi
from torch_robust.kernels.markov import op as markov
from torch_robust.kernels.markov.layout import Arguments
from torch_robust.recognition.words import WordModels

_NEVER = -1e9  # Finite, as the forward recursion requires.


def _emitted(scores: Tensor, graph: Graph) -> Tensor:
    """Each node's scores, ``(batch, time, nodes)``."""
    return scores.gather(2, graph.state[:, None].expand(*scores.shape[:2], -1))


def _all_paths(scores: Tensor, graph: Graph, lengths: Tensor, scale: float) -> Tensor:
    """``log Σ exp(scale x path score) / scale``, by the forward recursion over the graph's nodes."""

    def where(condition: Tensor, log_weights: Tensor) -> Tensor:
        return torch.where(condition, scale * log_weights.to(scores.dtype), -math.inf)

    nodes = torch.arange(graph.state.shape[1], device=scores.device)
    step = nodes - nodes[:, None]
    within = where(step == 0, graph.stay[:, None]).maximum(where(step == 1, graph.advance[:, None]))
    between = where(graph.target[..., None] == graph.source[:, None], graph.leave[..., None] + graph.enter[:, None])
    arguments = Arguments(
        evidence=scale * _emitted(scores, graph),
        initial=where(graph.source == 0, graph.enter).clamp_min(_NEVER).expand(len(scores), -1),
        transitions=torch.logaddexp(within, between).clamp_min(_NEVER),
        lengths=lengths,
    )
    final = where(graph.target == graph.final[:, None], graph.leave).clamp_min(_NEVER)
    return markov.log_likelihood(arguments, final) / scale


def _best_path(scores: Tensor, graph: Graph, lengths: Tensor) -> Tensor:
    """The best path's score. Its gradient is one along that path."""
    path = viterbi(scores, graph, lengths)
    along = _emitted(scores, graph).gather(2, path.nodes.clamp_min(0)[..., None])[..., 0]
    along = masked(along, path.nodes >= 0).sum(1)
    return path.score + (along - along.detach())


def _words_of(states: Tensor, models: WordModels) -> Tensor:
    return ((states - models.silence_states) // models.states).clamp_min(-1)


def _sequence_loss(
    total: Callable[[Tensor, Graph, Tensor], Tensor],
    scores: Tensor,
    models: WordModels,
    transcripts: Sequence[Sequence[str]],
    lengths: Tensor | None,
    boost: float,
    penalty: float,
    states: Tensor | None,
) -> Tensor:
    checks.number("boost", boost, minimum=0)
    checks.number("penalty", penalty)
    models.check_scores(scores)
    scores, valid = prepare("scores", scores, lengths)
    aligned = models.align(scores, transcripts, lengths)
    if states is not None and states.shape != aligned.shape:
        raise ValueError(f"states must have shape {tuple(aligned.shape)}, as the scores do, got {tuple(states.shape)}")
    spoken = _words_of(aligned if states is None else states, models)
    wrong = _words_of(torch.arange(models.size, device=scores.device), models) != spoken[..., None]

    counts = valid.sum(1)
    rivals = total(scores + boost * wrong.to(scores.dtype), models.free_graph(penalty), counts)
    truth = total(scores, models.transcript_graph(transcripts, penalty), counts)
    losses = masked(rivals - truth, aligned[:, 0] >= 0)
    # NaN fails the alignment too, and must not pass for a perfect score.
    return losses.masked_fill(scores.isnan().flatten(1).any(1), math.nan)


@full_precision
def mmi_loss(
    scores: Tensor,
    models: WordModels,
    transcripts: Sequence[Sequence[str]],
    lengths: Tensor | None = None,
    *,
    scale: float = 0.1,
    boost: float = 2.0,
    penalty: float = 0.0,
    states: Tensor | None = None,
) -> Tensor:
    """Boosted maximum mutual information (Povey et al. 2008), summed over every word sequence, with no lattice.

    Without a boost it is minus the log posterior of the transcript. A frame costs the square of the number of
    states; ``viterbi_loss`` suits larger vocabularies.

    Args:
        scores: ``(batch, time, states)`` log scores, from any scorer.
        models: The word models that decode them.
        transcripts: The words of each utterance.
        lengths: ``(batch,)`` frames, or None.
        scale: Multiplies every path's score (kappa). The lower it is, the more rivals count.
        boost: Nats that a rival gains, before scaling, for each frame in a wrong word. Silence counts as a word.
        penalty: The insertion penalty to train for, in nats a word.
        states: ``(batch, time)``: the true alignment, such as that of the clean speech. Unless given, the best one
            under ``scores``.

    Returns:
        ``(batch,)`` losses, which are not negative. An utterance that is too short for its words has zero.

    Example:
        >>> from torch_robust.recognition import WordModels
        >>> models = WordModels(["yes", "no"], states=1, silence_states=1)
        >>> scores = 10 * torch.eye(3)[[0, 2, 2, 0]].expand(2, -1, -1)
        >>> mmi_loss(scores, models, [["no"], ["yes"]], scale=1, boost=0, penalty=10).round()
        tensor([ 0., 19.])
    """
    checks.number("scale", scale, above=0)
    total = functools.partial(_all_paths, scale=scale)
    return scale * _sequence_loss(total, scores, models, transcripts, lengths, boost, penalty, states)


@full_precision
def viterbi_loss(
    scores: Tensor,
    models: WordModels,
    transcripts: Sequence[Sequence[str]],
    lengths: Tensor | None = None,
    *,
    boost: float = 2.0,
    penalty: float = 0.0,
    states: Tensor | None = None,
) -> Tensor:
    """How far the best boosted path scores above the transcript's best: ``mmi_loss / scale`` as the scale grows.

    It is a large-margin form of the loss of Povey et al. (2008), and costs only two Viterbi searches.

    Args:
        scores, models, transcripts, lengths, boost, penalty, states: See ``mmi_loss``.

    Returns:
        ``(batch,)`` losses in nats, zero where the true alignment beats every other path by that path's boost.

    Example:
        >>> from torch_robust.recognition import WordModels
        >>> models = WordModels(["yes", "no"], states=1, silence_states=1)
        >>> scores = 10 * torch.eye(3)[[0, 2, 2, 0]].expand(2, -1, -1)
        >>> viterbi_loss(scores, models, [["no"], ["yes"]], boost=0).round()
        tensor([ 0., 20.])
    """
    return _sequence_loss(_best_path, scores, models, transcripts, lengths, boost, penalty, states)
