"""Viterbi training of word models from transcripts alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.padding import frames_at_once, grouped, masked, pad, valid_steps
from torch_robust.kernels.chain.op import viterbi
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.scores import gaussian_posteriors, state_scores
from torch_robust.recognition.words import WordModels, states_along

_PRIOR_FRAMES = 5.0  # Of the pooled variance in each Gaussian, which keeps rare words usable.


class AlignedBatch(NamedTuple):
    features: Tensor
    lengths: Tensor
    table: Tensor
    """The nodes of the transcripts' graphs."""
    states: Tensor


def _first_alignment(models: WordModels, log_mel: Tensor, lengths: Tensor, table: Tensor) -> Tensor:
    """Spread the words' states evenly over the loud frames, and call the rest silence."""
    graph = models._graph(table)
    valid = valid_steps(log_mel, lengths)
    energy = masked(log_mel.logsumexp(-1), valid, torch.nan)
    low, high = energy.nanquantile(energy.new_tensor([0.1, 0.95]), dim=1, keepdim=True)
    spoken = models.states * graph.final[:, None]
    loud = (energy >= low + 0.3 * (high - low)) & (spoken > 0)
    nodes = (loud.cumsum(1) - 1).clamp_min(0) * spoken // loud.sum(1, keepdim=True).clamp_min(1)
    silence = torch.arange(energy.shape[1], device=energy.device) % models.silence_states
    return masked(torch.where(loud, graph.state.gather(1, nodes), silence), valid, -1)


def _realign(models: WordModels, mixtures: Mixture, batch: AlignedBatch) -> AlignedBatch:
    graph = models._graph(batch.table)
    scores = state_scores(batch.features, Mixture(*(part[graph.state] for part in mixtures)))
    own_columns = torch.arange(graph.state.shape[1], device=scores.device).expand_as(graph.state)
    path = viterbi(scores, graph._replace(state=own_columns), batch.lengths)
    return batch._replace(states=states_along(path, graph))


def _statistics(batches: Sequence[AlignedBatch], mixtures: Mixture) -> tuple[Tensor, Tensor]:
    """Sums of ``[1, x, x²]`` for each Gaussian, and the number of visits to each state."""
    size, gaussians, dimensions = mixtures.means.shape
    # A spare first row takes the frames of state -1: picking out the others would wait for the device.
    sums = mixtures.means.new_zeros(1 + size, gaussians, 2 * dimensions + 1, dtype=torch.float64)
    visits = sums.new_zeros(1 + size)
    step = frames_at_once(sums.device, sums[0].numel())
    for features, _, _, path in batches:
        for frames, states in zip(features.flatten(0, 1).split(step), path.flatten().split(step), strict=True):
            weights = gaussian_posteriors(frames, states.clamp_min(0), mixtures).double()
            powers = torch.cat([torch.ones_like(frames[:, :1]), frames, frames.square()], 1).double()
            sums.index_add_(0, 1 + states, weights[:, :, None] * powers[:, None])
        arrivals = path != torch.nn.functional.pad(path[:, :-1], (1, 0), value=-1)
        visits.index_add_(0, 1 + path.flatten(), arrivals.flatten().double())
    processes.sum_in_place([sums, visits])
    return sums[1:], visits[1:]


def _update(models: WordModels, mixtures: Mixture, sums: Tensor, visits: Tensor, variance_floor: float) -> Mixture:
    dimensions = mixtures.means.shape[-1]
    counts, first, second = sums.split([1, dimensions, dimensions], -1)
    total = counts.sum()
    if total == 0:
        raise ValueError(
            f"no utterance is long enough for its words at {models.states} frames a word; use fewer states"
        )
    overall = second.sum((0, 1)) / total - (first.sum((0, 1)) / total).square()
    means = torch.where(counts > 1e-3, first / counts.clamp_min(1e-3), mixtures.means)
    scatter = (second - first.square() / counts.clamp_min(1e-30)).clamp_min(0)
    variances = (scatter + _PRIOR_FRAMES * scatter.sum((0, 1)) / total) / (counts + _PRIOR_FRAMES)
    variances = variances.maximum(variance_floor * overall + 1e-6)
    frames = counts.sum((1, 2))
    models.stay.copy_(((frames - visits + 1) / (frames + 2)).clamp(0.05, 0.99))
    weights = (counts[..., 0] + 0.1) / (counts[..., 0] + 0.1).sum(-1, keepdim=True)
    return Mixture(*(part.to(mixtures.means.dtype) for part in (weights, means, variances)))


def _split(mixtures: Mixture, count: int) -> Mixture:
    """Split each state's ``count`` heaviest Gaussians in two."""
    weights, means, variances = (part.clone() for part in mixtures)
    states = torch.arange(len(weights), device=weights.device)[:, None]
    heaviest = states, weights.topk(count).indices
    nudge = 0.2 * variances[heaviest].sqrt()
    weights[heaviest] /= 2
    twins = weights[heaviest], means[heaviest] + nudge, variances[heaviest]
    means[heaviest] -= nudge
    return Mixture(*(torch.cat(pair, 1) for pair in zip((weights, means, variances), twins, strict=True)))


def first_batches(
    models: WordModels,
    features: Callable[[Tensor, Tensor], Tensor],
    utterances: Sequence[Tensor],
    transcripts: Sequence[Sequence[str]],
    like: Tensor,
) -> list[AlignedBatch]:
    """This process's share of the utterances, batched by length, with a first guess at their states.

    They take the device and dtype of ``like``.
    """
    usable = [(frames, words) for frames, words in zip(utterances, transcripts, strict=True) if len(frames)]
    usable.sort(key=lambda pair: len(pair[0]))
    batches = []
    for group in processes.shard(list(grouped(usable, lambda pair: len(pair[0]), like.device))):
        sequences, words = zip(*group, strict=True)
        log_mel, lengths = pad(sequences, like.device)
        log_mel = log_mel.to(like.dtype)
        table = models._transcript_table(words)
        states = _first_alignment(models, log_mel, lengths, table)
        batches.append(AlignedBatch(features(log_mel, lengths), lengths, table, states))
    return batches


def viterbi_training(
    models: WordModels, mixtures: Mixture, batches: Sequence[AlignedBatch], *, iterations: int, variance_floor: float
) -> Mixture:
    """Mixtures of the size of ``mixtures``, grown from one Gaussian a state. Transitions are fitted in place."""
    gaussians = mixtures.weights.shape[1]
    mixtures = Mixture(*(part[:, :1] for part in mixtures))
    mixtures = _update(models, mixtures, *_statistics(batches, mixtures), variance_floor)
    rounds = 2 * iterations
    while True:
        for _ in range(rounds):
            batches = [_realign(models, mixtures, batch) for batch in batches]
            mixtures = _update(models, mixtures, *_statistics(batches, mixtures), variance_floor)
        have = mixtures.weights.shape[1]
        if have == gaussians:
            return mixtures
        mixtures = _split(mixtures, min(have, gaussians - have))
        rounds = iterations
