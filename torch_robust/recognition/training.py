"""Viterbi training of a recogniser from transcripts alone."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks, processes
from torch_robust._utils.modules import unrounded
from torch_robust._utils.padding import pad
from torch_robust._utils.precision import full_precision, require_float64
from torch_robust.kernels.chain.op import viterbi
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.scores import gaussian_posteriors, state_scores
from torch_robust.recognition.words import WordModels

if TYPE_CHECKING:
    from torch_robust.recognition.recognizer import Recognizer

_BATCH = 48
_PRIOR_FRAMES = 5.0  # Of the pooled variance in each Gaussian, which keeps rare words usable.


class _Batch(NamedTuple):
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


def _realign(models: WordModels, mixtures: Mixture, batch: _Batch) -> _Batch:
    graph = models.transcript_graph(batch.transcripts)
    scores = state_scores(batch.features, Mixture(*(part[graph.state] for part in mixtures)))
    own_columns = torch.arange(graph.state.shape[1], device=scores.device).expand_as(graph.state)
    nodes = viterbi(scores, graph._replace(state=own_columns), batch.lengths).nodes
    return batch._replace(states=torch.where(nodes >= 0, graph.state.gather(1, nodes.clamp_min(0)), -1))


def _statistics(batches: Sequence[_Batch], mixtures: Mixture) -> tuple[Tensor, Tensor]:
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
        present, counts = states.unique_consecutive(return_counts=True)
        pieces = zip(weights.split(counts.tolist()), powers.split(counts.tolist()), strict=True)
        if len(present):
            sums[present] += torch.stack([weight.T @ power for weight, power in pieces])
        earlier = torch.nn.functional.pad(batch.states[:, :-1], (1, 0), value=-1)
        arrivals = used & (batch.states != earlier)
        visits += torch.bincount(batch.states[arrivals], minlength=size)
    processes.sum_in_place([sums, visits])
    return sums, visits


def _update(recognizer: "Recognizer", mixtures: Mixture, sums: Tensor, visits: Tensor) -> Mixture:
    dimensions = mixtures.means.shape[-1]
    counts, first, second = sums.split([1, dimensions, dimensions], -1)
    total = counts.sum()
    if total == 0:
        raise ValueError(
            f"no utterance is long enough for its words at {recognizer.words.states} frames a word; use fewer states"
        )
    overall = second.sum((0, 1)) / total - (first.sum((0, 1)) / total).square()
    means = torch.where(counts > 1e-3, first / counts.clamp_min(1e-3), mixtures.means)
    scatter = (second - first.square() / counts.clamp_min(1e-30)).clamp_min(0)
    variances = (scatter + _PRIOR_FRAMES * scatter.sum((0, 1)) / total) / (counts + _PRIOR_FRAMES)
    variances = variances.maximum(recognizer.variance_floor * overall + 1e-6)
    frames = counts.sum((1, 2))
    recognizer.words.stay.copy_(((frames - visits + 1) / (frames + 2)).clamp(0.05, 0.99))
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


def _first_batches(
    recognizer: "Recognizer", utterances: Sequence[Tensor], transcripts: Sequence[Sequence[str]]
) -> list[_Batch]:
    """This process's share of the utterances, batched by length, with a first guess at their states."""
    usable = [index for index, frames in enumerate(utterances) if len(frames)]
    order = sorted(usable, key=lambda index: len(utterances[index]))
    batches = []
    for start in processes.shard(range(0, len(order), _BATCH)):
        chosen = order[start : start + _BATCH]
        sequences = [utterances[index].to(recognizer.means) for index in chosen]
        words = [transcripts[index] for index in chosen]
        guesses = [_first_alignment(recognizer.words, *pair) for pair in zip(sequences, words, strict=True)]
        states = torch.nn.utils.rnn.pad_sequence(guesses, batch_first=True, padding_value=-1)
        log_mel, lengths = pad(sequences)
        batches.append(_Batch(recognizer.features(log_mel, lengths), lengths, words, states))
    return batches


@unrounded
@full_precision
@torch.no_grad()
def train_recognizer(
    recognizer: "Recognizer",
    utterances: Sequence[Tensor],
    transcripts: Sequence[Sequence[str]],
    *,
    iterations: int = 4,
) -> None:
    """Viterbi training (Rabiner and Juang 1993), doubling the Gaussians in stages.

    In a process group every process passes all utterances, works on its share and gets the same model.

    Args:
        recognizer: Fitted in place.
        utterances: ``(time, bands)`` log mel.
        transcripts: The words of each.
        iterations: Rounds of alignment and update in each stage; the first has twice as many.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["low", "high"], RecognizerFeatures(23), states=2, gaussians=1)
        >>> low, high = torch.randn(2, 60, 23)
        >>> low[20:40, :10] += 8
        >>> high[20:40, 10:] += 8
        >>> train_recognizer(recognizer, [low, high], [["low"], ["high"]])
        >>> recognizer.words.insertion_penalty += 100
        >>> recognizer.transcribe(high[None])
        [('high',)]
    """
    require_float64("train_recognizer", recognizer.means.device)
    checks.integer("iterations", iterations)
    if not utterances or len(utterances) != len(transcripts):
        raise ValueError(f"expected one transcript an utterance, got {len(transcripts)} for {len(utterances)}")
    models = recognizer.words
    batches = _first_batches(recognizer, utterances, transcripts)

    mixtures = Mixture(*(part[:, :1] for part in recognizer.mixtures(recognizer.means.dtype)))
    mixtures = _update(recognizer, mixtures, *_statistics(batches, mixtures))
    rounds = 2 * iterations
    while True:
        for _ in range(rounds):
            batches = [_realign(models, mixtures, batch) for batch in batches]
            mixtures = _update(recognizer, mixtures, *_statistics(batches, mixtures))
        have = mixtures.weights.shape[1]
        if have == recognizer.gaussians:
            break
        mixtures = _split(mixtures, min(have, recognizer.gaussians - have))
        rounds = iterations

    silent = models.silence_states
    speech_average = (mixtures.weights[silent:, :, None] * mixtures.variances[silent:]).sum(1).mean(0)
    mixtures.variances[:silent].clamp_(min=recognizer.silence_floor * speech_average)
    recognizer.weights.copy_(mixtures.weights)
    recognizer.means.copy_(mixtures.means)
    recognizer.variances.copy_(mixtures.variances)
