"""Viterbi training of word models from transcripts alone."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.padding import pad
from torch_robust.kernels.chain.op import viterbi
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.scores import gaussian_posteriors, state_scores
from torch_robust.recognition.words import WordModels

_BATCH = 48
_PRIOR_FRAMES = 5.0  # Of the pooled variance in each Gaussian, which keeps rare words usable.


class AlignedBatch(NamedTuple):
    features: Tensor
    lengths: Tensor
    transcripts: list[Sequence[str]]
    states: Tensor


def _first_alignment(models: WordModels, log_mel: Tensor, words: Sequence[str]) -> Tensor:
    """Spread the words' states evenly over the loud frames, and call the rest silence."""
    energy = log_mel.logsumexp(-1)
    low, high = energy.quantile(energy.new_tensor([0.1, 0.95]))
    loud = (energy >= low + 0.3 * (high - low)) & bool(words)
    states = torch.arange(len(energy), device=energy.device) % models.silence_states
    chains = [models.chain(word) for word in models.indices(words)]
    spoken = states.new_tensor(list(itertools.chain.from_iterable(chains)))
    count = int(loud.sum())
    if count:
        states[loud] = spoken[torch.arange(count, device=energy.device) * len(spoken) // count]
    return states


def _realign(models: WordModels, mixtures: Mixture, batch: AlignedBatch) -> AlignedBatch:
    graph = models.transcript_graph(batch.transcripts)
    scores = state_scores(batch.features, Mixture(*(part[graph.state] for part in mixtures)))
    own_columns = torch.arange(graph.state.shape[1], device=scores.device).expand_as(graph.state)
    nodes = viterbi(scores, graph._replace(state=own_columns), batch.lengths).nodes
    return batch._replace(states=torch.where(nodes >= 0, graph.state.gather(1, nodes.clamp_min(0)), -1))


def _statistics(batches: Sequence[AlignedBatch], mixtures: Mixture) -> tuple[Tensor, Tensor]:
    """Sums of ``[1, x, x²]`` for each Gaussian, and the number of visits to each state."""
    size, gaussians, dimensions = mixtures.means.shape
    sums = mixtures.means.new_zeros(size, gaussians, 2 * dimensions + 1, dtype=torch.float64)
    visits = sums.new_zeros(size)
    for batch in batches:
        used = batch.states >= 0
        states, order = batch.states[used].sort(stable=True)
        frames = batch.features[used][order]
        weights = gaussian_posteriors(frames, states, mixtures).double()
        powers = torch.cat([torch.ones_like(frames[:, :1]), frames, frames.square()], 1).double()
        visited, counts = states.unique_consecutive(return_counts=True)
        pieces = zip(weights.split(counts.tolist()), powers.split(counts.tolist()), strict=True)
        if len(visited):
            sums[visited] += torch.stack([weight.T @ power for weight, power in pieces])
        earlier = torch.nn.functional.pad(batch.states[:, :-1], (1, 0), value=-1)
        arrivals = used & (batch.states != earlier)
        visits += torch.bincount(batch.states[arrivals], minlength=size)
    processes.sum_in_place([sums, visits])
    return sums, visits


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
    usable = [index for index, frames in enumerate(utterances) if len(frames)]
    order = sorted(usable, key=lambda index: len(utterances[index]))
    batches = []
    for start in processes.shard(range(0, len(order), _BATCH)):
        chosen = order[start : start + _BATCH]
        sequences = [utterances[index].to(like) for index in chosen]
        words = [transcripts[index] for index in chosen]
        guesses = [_first_alignment(models, *pair) for pair in zip(sequences, words, strict=True)]
        states = torch.nn.utils.rnn.pad_sequence(guesses, batch_first=True, padding_value=-1)
        log_mel, lengths = pad(sequences)
        batches.append(AlignedBatch(features(log_mel, lengths), lengths, words, states))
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
