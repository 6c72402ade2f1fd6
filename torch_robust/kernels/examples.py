"""A small problem for every op, at sizes that are no multiple of any vector or block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust.kernels.active_set import layout as active_set
from torch_robust.kernels.active_set import op as active_set_op
from torch_robust.kernels.algonquin import layout as algonquin
from torch_robust.kernels.algonquin import op as algonquin_op
from torch_robust.kernels.chain import layout as chain
from torch_robust.kernels.chain import op as chain_op
from torch_robust.kernels.markov import layout as markov
from torch_robust.kernels.markov import op as markov_op
from torch_robust.kernels.scan import layout as scan
from torch_robust.kernels.scan import op as scan_op
from torch_robust.kernels.segment import layout as segment
from torch_robust.kernels.segment import op as segment_op
from torch_robust.kernels.slds import layout as slds
from torch_robust.kernels.slds import op as slds_op
from torch_robust.kernels.tracker import layout as tracker
from torch_robust.kernels.tracker import op as tracker_op


class Example(NamedTuple):
    call: Callable[[Any, str], tuple]
    """Takes the arguments and a back end."""
    arguments: Callable[..., tuple]
    """Draws them on the CPU. Its keywords are sizes and settings."""
    differentiable: bool = True
    """Whether it has a backward kernel."""
    backends: tuple[str, ...] = ("numba", "triton")
    """Those for which it has kernels."""


def _covariances(*shape: int) -> Tensor:
    roots = torch.randn(*shape, shape[-1], dtype=torch.float64) / shape[-1] ** 0.5
    return roots @ roots.mT + 0.1 * torch.eye(shape[-1], dtype=torch.float64)


def _lengths(time: int) -> Tensor:
    return torch.tensor([time, 0, time // 2 + 1])


def _algonquin(rows: int = 67, components: int = 37, bands: int = 23, visited: int = 0) -> algonquin.Arguments:
    frames = torch.randn(5, rows, bands)
    frames[[algonquin.NOISE_VARIANCE, algonquin.CHANNEL_VARIANCE]] = 0.3 + torch.rand(2, rows, bands)
    return algonquin.Arguments(
        frames=frames,
        log_weights=torch.randn(1, components).log_softmax(-1),
        speech=torch.stack([torch.randn(components, bands), 0.3 + torch.rand(components, bands)]),
        likelihood=0.05 + 0.1 * torch.rand(2, bands),
        coolness=torch.tensor(0.4),
        valid=torch.arange(rows) != 2,
        shortlist=torch.rand(rows, components).argsort()[:, :visited] if visited else None,
        iterations=3,
        step=0.9,
        keep_scores=True,
    )


def _candidates(rows: int = 67, components: int = 37, bands: int = 23) -> algonquin.Candidates:
    model = _algonquin(rows, components, bands)
    everything = torch.ones_like(model.valid)
    parts = model.frames, model.log_weights, model.speech, model.likelihood, model.coolness
    return algonquin.Candidates(*parts, everything, min(9, components))


def _sorted_shortlist(candidates: algonquin.Candidates, backend: str) -> algonquin.Shortlist:
    return algonquin.Shortlist(algonquin_op.select(candidates, backend).components.sort().values)


def _tracker(time: int = 23, components: int = 37, bands: int = 23, block: int = 5) -> tracker.Arguments:
    model = _algonquin(1, components, bands)
    valid = torch.arange(time) < _lengths(time)[:, None]
    state = torch.rand(5, 3, bands) + 0.3
    tracker.State(*state).frames.fill_(block // 2)
    return tracker.Arguments(
        noisy=torch.randn(3, time, bands),
        state=state,
        log_weights=model.log_weights,
        speech=model.speech,
        likelihood=model.likelihood,
        coolness=model.coolness,
        valid=valid,
        counted=valid & (torch.arange(time) != 1),
        iterations=2,
        step=0.9,
        shortlist=0,
        position=block // 2,
        block=block,
        log_forgetting=-0.1,
        floor=0.6,
    )


def _viterbi(time: int = 41, chains: int = 13, graphs: int = 2) -> chain.Arguments:
    """Chains of three nodes, of which every other loops on its junction and the rest lead to the next.

    Each utterance is searched twice.
    """
    node = torch.arange(3 * chains).expand(graphs, -1)
    source = node // 12
    target = source + node // 3 % 2
    stay, advance, enter, leave = -torch.rand(4, *node.shape)
    return chain.Arguments(
        scores=torch.randn(3, time, 7),
        lengths=_lengths(time).repeat_interleave(2),
        state=torch.randint(7, node.shape),
        stay=stay,
        advance=advance.masked_fill(node % 3 == 0, -torch.inf),
        enter=enter.masked_fill(node % 3 != 0, -torch.inf),
        leave=leave.masked_fill(node % 3 != 2, -torch.inf),
        source=source,
        target=target,
        final=target.amax(1),
    )


def _markov(time: int = 41, states: int = 67, dtype: torch.dtype = torch.float32) -> markov.Arguments:
    transitions = torch.randn(2, states, states, dtype=dtype)
    transitions[1, :, -1] -= 60  # Too improbable for a product of probabilities.
    return markov.Arguments(
        evidence=3 * torch.randn(6, time, states, dtype=dtype),
        initial=torch.randn(6, states, dtype=dtype).log_softmax(-1),
        transitions=transitions.log_softmax(-1),
        lengths=_lengths(time).repeat(2),
    )


def _scan(
    time: int = 71, positions: int = 3, channels: int = 38, gated: bool = True, both_ways: bool = False
) -> scan.Arguments:
    return scan.Arguments(
        inputs=3 * torch.randn(3, time, positions, 3 * channels if gated else channels),
        start=torch.randn(3, 0 if both_ways else 1, positions, channels),
        mask=(torch.arange(time) < _lengths(time)[:, None])[..., None].float() if gated else None,
        decay=scan.SLOWEST_DECAY,
        gated=gated,
        both_ways=both_ways,
    )


def _active_set(problems: int = 67, cells: int = 23) -> active_set.Arguments:
    kind = torch.randint(5, (problems, cells))
    return active_set.Arguments(
        torch.randn(problems, cells), kind == 0, kind > 1, _covariances(problems, cells).float()
    )


def _segments(
    length: int = 37, states: int = 5, size: int = 11, iterations: int = 2, accelerate: bool = True, models: int = 7
) -> segment.Arguments:
    counts = torch.tensor([[length, length, length // 2 + 1], [length, 0, 0]])
    real = torch.arange(length) < counts[..., None]
    return segment.Arguments(
        samples=torch.randn(2, 3, length) * real,
        counts=counts,
        coefficients=torch.randn(2, models, states, size) / size,
        log_transitions=torch.randn(2, models, states, states, dtype=torch.float64).log_softmax(-1),
        gains=0.2 + torch.rand(2, 3, models, states),
        noise_variance=0.1 + 0.2 * torch.rand(2, models),
        order=max(1, size - 2),
        iterations=iterations,
        accelerate=accelerate,
        statistics=True,
        keep_starts=True,
    )


def _slds_filter(time: int = 41, states: int = 3, hidden: int = 3, visible: int = 2) -> slds.FilterArguments:
    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64)

    return slds.FilterArguments(
        observations=normal(3, time, visible),
        lengths=_lengths(time),
        log_initial=normal(states).log_softmax(-1),
        log_transitions=normal(states, states).log_softmax(-1),
        initial_means=normal(states, hidden),
        initial_covariances=_covariances(states, hidden),
        dynamics=0.95 * torch.linalg.qr(normal(states, hidden, hidden)).Q,
        dynamics_covariances=_covariances(states, hidden),
        emissions=normal(states, visible, hidden),
        emission_covariances=_covariances(states, visible),
    )


def _slds_smoother(time: int = 41, states: int = 3, hidden: int = 3, correct: bool = True) -> slds.SmootherArguments:
    model = _slds_filter(time, states, hidden, 1)
    log_weights, means, covariances, _ = slds_op.filter_states(model, "torch")
    dynamics = model.log_transitions, model.dynamics, model.dynamics_covariances
    return slds.SmootherArguments(log_weights, means, covariances, model.lengths, *dynamics, correct)


EXAMPLES = {
    "algonquin": Example(algonquin_op.infer, _algonquin),
    "algonquin_shortlist": Example(_sorted_shortlist, _candidates, differentiable=False),
    "noise_tracker": Example(tracker_op.track, _tracker),
    "viterbi": Example(chain_op.search, _viterbi, differentiable=False),
    "markov": Example(markov_op.predict, _markov),
    "scan": Example(scan_op.scan, _scan, backends=("triton",)),
    "active_set_search": Example(active_set_op.search, _active_set, differentiable=False),
    "segment_filter": Example(segment_op.filter_segments, _segments),
    "slds_filter": Example(slds_op.filter_states, _slds_filter),
    "slds_smoother": Example(slds_op.smooth_states, _slds_smoother),
}
