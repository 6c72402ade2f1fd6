"""Losses on whole word sequences, which train whatever makes the state scores."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision
from torch_robust.kernels.chain.layout import Graph, Path
from torch_robust.kernels.chain.op import viterbi
from torch_robust.kernels.markov import op as markov
from torch_robust.kernels.markov.layout import Arguments
from torch_robust.recognition.words import WordModels, states_along

_NEVER = -1e9  # Finite, as the forward recursion requires.


def _all_paths(scores: Tensor, graph: Graph, lengths: Tensor, scale: float) -> Tensor:
    """``log Σ exp(scale x path score) / scale``, by the forward recursion over the graph's nodes."""

    def where(condition: Tensor, log_weights: Tensor) -> Tensor:
        return torch.where(condition, scale * log_weights.to(scores.dtype), -math.inf)

    nodes = torch.arange(graph.state.shape[1], device=scores.device)
    step = nodes - nodes[:, None]
    within = where(step == 0, graph.stay[:, None]).maximum(where(step == 1, graph.advance[:, None]))
    between = where(graph.target[..., None] == graph.source[:, None], graph.leave[..., None] + graph.enter[:, None])
    arguments = Arguments(
        evidence=scale * scores.gather(2, graph.state[:, None].expand(*scores.shape[:2], -1)),
        initial=where(graph.source == 0, graph.enter).clamp_min(_NEVER).expand(len(scores), -1),
        transitions=torch.logaddexp(within, between).clamp_min(_NEVER),
        lengths=lengths,
    )
    final = where(graph.target == graph.final[:, None], graph.leave).clamp_min(_NEVER)
    return markov.log_likelihood(arguments, final) / scale


def _path_score(scores: Tensor, path: Path, states: Tensor) -> Tensor:
    """Its gradient is one along the path."""
    along = masked(scores.gather(2, states.clamp_min(0)[..., None])[..., 0], states >= 0).sum(1)
    return path.score + (along - along.detach())


def _words_of(states: Tensor, models: WordModels) -> Tensor:
    return ((states - models.silence_states) // models.states).clamp_min(-1)


def _sequence_loss(
    scale: float | None,
    scores: Tensor,
    models: WordModels,
    transcripts: Sequence[Sequence[str]],
    lengths: Tensor | None,
    boost: float,
    penalty: float,
    states: Tensor | None,
) -> Tensor:
    """Over all paths at this scale, or without one over the best."""
    checks.number("boost", boost, minimum=0)
    checks.number("penalty", penalty)
    models.check_scores(scores, transcripts)
    scores, valid = prepare("scores", scores, lengths)
    counts = valid.sum(1)
    true_graph = models.transcript_graph(transcripts, penalty)
    true_path = viterbi(scores, true_graph, counts)
    aligned = states_along(true_path, true_graph)
    if states is not None and states.shape != aligned.shape:
        raise ValueError(f"states must have shape {tuple(aligned.shape)}, as the scores do, got {tuple(states.shape)}")
    spoken = _words_of(aligned if states is None else states, models)
    wrong = _words_of(torch.arange(models.size, device=scores.device), models) != spoken[..., None]

    boosted = scores + boost * wrong.to(scores.dtype)
    free_graph = models.free_graph(penalty)
    if scale is None:
        best_path = viterbi(boosted, free_graph, counts)
        rivals = _path_score(boosted, best_path, states_along(best_path, free_graph))
        truth = _path_score(scores, true_path, aligned)
    else:
        rivals = _all_paths(boosted, free_graph, counts, scale)
        truth = _all_paths(scores, true_graph, counts, scale)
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
    return scale * _sequence_loss(scale, scores, models, transcripts, lengths, boost, penalty, states)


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
    return _sequence_loss(None, scores, models, transcripts, lengths, boost, penalty, states)
