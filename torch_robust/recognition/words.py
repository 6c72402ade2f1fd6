"""Whole-word left-to-right HMMs, without their emissions: any state scores can be decoded."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import pad
from torch_robust.kernels.chain.layout import Graph, Path
from torch_robust.kernels.chain.op import viterbi

SILENCE = -1
Words = tuple[str, ...]


class _Chain(NamedTuple):
    """The states of a word or of silence, between two junctions."""

    states: range
    source: int
    target: int


@functools.lru_cache(4096)
def _nodes(chains: tuple[_Chain, ...]) -> Tensor:
    """A row for each node: state, first and last of its chain, source, target, and a one to tell it from padding."""
    rows = []
    for states, source, target in chains:
        rows += [(state, state == states[0], state == states[-1], source, target, 1) for state in states]
    return torch.tensor(rows, device="cpu")


def states_along(path: Path, graph: Graph) -> Tensor:
    """The state of each of a path's nodes, or -1."""
    rows = torch.arange(len(path.nodes), device=path.nodes.device) % len(graph.state)
    return torch.where(path.nodes >= 0, graph.state[rows[:, None], path.nodes], -1)


class WordModels(Float32Module):
    """The left-to-right HMMs (Rabiner and Juang 1993) of a small vocabulary and of silence, whose states come first.

    Args:
        vocabulary: The words.
        states: For each word. A word lasts at least so many frames.
        silence_states: For silence, which may come before, between and after words.

    Example:
        >>> models = WordModels(["yes", "no"], states=1, silence_states=1)
        >>> scores = 10 * torch.eye(3)[None, [0, 2, 2, 0, 1]]
        >>> models.decode(scores)
        ([('no', 'yes')], tensor([[0, 2, 2, 0, 1]]))
    """

    stay: Tensor
    insertion_penalty: Tensor

    def __init__(self, vocabulary: Sequence[str], *, states: int = 10, silence_states: int = 3) -> None:
        super().__init__()
        if isinstance(vocabulary, str) or not vocabulary or len(set(vocabulary)) != len(vocabulary):
            raise ValueError(f"vocabulary must be a list of distinct words, got {vocabulary!r}")
        self.vocabulary = tuple(vocabulary)
        self.states = checks.integer("states", states)
        self.silence_states = checks.integer("silence_states", silence_states)
        self.size = silence_states + states * len(vocabulary)
        self.register_buffer("stay", torch.full((self.size,), 0.7))
        self.register_buffer("insertion_penalty", torch.zeros(()))

    def extra_repr(self) -> str:
        return f"{len(self.vocabulary)} words, states={self.states}, silence_states={self.silence_states}"

    def chain(self, word: int) -> range:
        """The states of the word with this index, or of ``SILENCE``."""
        first = self.silence_states + word * self.states
        return range(self.silence_states) if word == SILENCE else range(first, first + self.states)

    def indices(self, words: Sequence[str]) -> list[int]:
        if unknown := [word for word in words if word not in self.vocabulary]:
            raise ValueError(f"the word {unknown[0]!r} is not in the vocabulary")
        return [self.vocabulary.index(word) for word in words]

    def _table(self, networks: Sequence[Sequence[_Chain]]) -> Tensor:
        table, _ = pad([_nodes(tuple(network)) for network in networks])
        return rearrange(table.to(self.stay.device), "network node field -> field network node").contiguous()

    def _graph(self, table: Tensor, penalty: Tensor | float = 0.0) -> Graph:
        """A table's nodes under the present transitions."""
        state, first, last, source, target, valid = table
        spoken = state >= self.silence_states
        stay = self.stay[state].log()
        go = (1 - self.stay[state]).log()
        return Graph(
            state=state,
            stay=stay,
            advance=torch.where(valid > first, go.roll(1, 1), -math.inf),
            enter=torch.where(first > 0, -penalty * spoken.to(stay.dtype), -math.inf),
            leave=torch.where(last > 0, go, -math.inf),
            source=source,
            target=target,
            final=target.amax(1),
        )

    def _silences(self, junctions: int) -> list[_Chain]:
        return [_Chain(self.chain(SILENCE), place, place) for place in range(junctions)]

    def _transcript_table(self, transcripts: Sequence[Sequence[str]]) -> Tensor:
        """The nodes of the words come first, in their order."""
        networks = []
        for words in transcripts:
            spoken = [_Chain(self.chain(word), place, place + 1) for place, word in enumerate(self.indices(words))]
            networks.append(spoken + self._silences(len(words) + 1))
        return self._table(networks)

    def transcript_graph(self, transcripts: Sequence[Sequence[str]], penalty: float = 0.0) -> Graph:
        """The given words in order, with optional silence around each."""
        return self._graph(self._transcript_table(transcripts), penalty)

    def _free_graphs(self, penalties: Sequence[float | None], isolated: bool) -> Graph:
        end = int(isolated)
        network = self._silences(end + 1)
        network += [_Chain(self.chain(word), 0, end) for word in range(len(self.vocabulary))]
        stored = self.insertion_penalty
        costs = torch.stack([stored if penalty is None else stored.new_full((), penalty) for penalty in penalties])
        return self._graph(self._table([network] * len(penalties)), costs[:, None])

    def free_graph(self, penalty: float | None = None, isolated: bool = False) -> Graph:
        """Any words in any order, or exactly one word, with optional silence around each."""
        return self._free_graphs([penalty], isolated)

    def check_scores(self, scores: Tensor, transcripts: Sequence[Sequence[str]] | None = None) -> None:
        if scores.dim() != 3 or scores.shape[-1] != self.size:
            raise ValueError(f"scores must have shape (batch, time, {self.size}), got {tuple(scores.shape)}")
        if transcripts is not None and len(transcripts) != len(scores):
            raise ValueError(f"expected a transcript for each of {len(scores)} utterances, got {len(transcripts)}")

    def decode(
        self,
        scores: Tensor,
        lengths: Tensor | None = None,
        *,
        penalty: float | None = None,
        isolated: bool = False,
    ) -> tuple[list[Words], Tensor]:
        """The best words for ``(batch, time, states)`` log scores, and their states ``(batch, time)``.

        ``penalty``, in nats a word, replaces the stored ``insertion_penalty``. ``isolated`` allows
        exactly one word. States are -1 in the padding and where an utterance is too short for any path.
        """
        return self.decode_under(scores, lengths, [penalty], isolated=isolated)

    def decode_under(
        self, scores: Tensor, lengths: Tensor | None, penalties: Sequence[float | None], *, isolated: bool = False
    ) -> tuple[list[Words], Tensor]:
        """``decode`` under several penalties in one pass. Each utterance has consecutive results, one for each."""
        self.check_scores(scores)
        graph = self._free_graphs(penalties, isolated)
        path = viterbi(scores, graph, lengths, repeats=len(penalties))
        states = states_along(path, graph)
        rows, frames = (path.entered & (states >= self.silence_states)).nonzero(as_tuple=True)
        words: list[list[str]] = [[] for _ in range(len(states))]
        for row, state in zip(*torch.stack([rows, states[rows, frames]]).tolist(), strict=True):
            words[row].append(self.vocabulary[(state - self.silence_states) // self.states])
        return [tuple(found) for found in words], states

    def align(self, scores: Tensor, transcripts: Sequence[Sequence[str]], lengths: Tensor | None = None) -> Tensor:
        """The best states ``(batch, time)`` for known words; -1 as in ``decode``."""
        self.check_scores(scores, transcripts)
        graph = self.transcript_graph(transcripts)
        return states_along(viterbi(scores, graph, lengths), graph)
