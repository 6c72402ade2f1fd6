"""What the Viterbi op takes and gives: left-to-right chains of nodes that meet at junctions.

One kind of graph serves every task. A word loop has one junction, which all chains leave and re-enter. A transcript
has a junction between each pair of words, with silence looping on it.
"""

from typing import NamedTuple

from torch import Tensor

STAY, ADVANCE, ENTER = range(3)  # How a path reaches a node.
MOST_NODES = 4096  # That the CUDA kernel holds in registers.


class Graph(NamedTuple):
    """Fields are ``(graphs, nodes)``. Transitions are log probabilities, and -inf where there is none."""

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
    """``(graphs,)``: the last junction, where paths end. They start at junction 0."""


class Arguments(NamedTuple):
    """``(batch, time, states)`` log scores, the ``(searches,)`` lengths, and the fields of a ``Graph``.

    Each utterance has equally many consecutive searches. These take the graphs in turn.
    """

    scores: Tensor
    lengths: Tensor
    state: Tensor
    stay: Tensor
    advance: Tensor
    enter: Tensor
    leave: Tensor
    source: Tensor
    target: Tensor
    final: Tensor


class Path(NamedTuple):
    nodes: Tensor
    """``(searches, time)``; -1 in the padding, and throughout if no path fits."""
    entered: Tensor
    """``(searches, time)``: true where a chain begins."""
    score: Tensor
    """``(searches,)``; -inf if no path fits."""
