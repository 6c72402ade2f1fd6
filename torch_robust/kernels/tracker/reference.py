"""The tracker as a loop over blocks in plain torch, around any back end of the Algonquin op."""

import torch
from torch import Tensor

from torch_robust._utils.exporting import scan
from torch_robust.kernels.algonquin import layout as algonquin
from torch_robust.kernels.algonquin import op as algonquin_op
from torch_robust.kernels.tracker import cell, layout
from torch_robust.kernels.tracker.layout import Arguments, Outputs, State


def block_arguments(arguments: Arguments, span: slice, state: State, backend: str) -> algonquin.Arguments:
    rows = layout.algonquin_arguments(arguments, span, state.mean[:, None], state.variance[:, None])
    if not arguments.shortlist:
        return rows
    model = rows.frames, rows.log_weights, rows.speech, rows.likelihood, rows.coolness
    candidates = algonquin.Candidates._make([*(part.detach() for part in model), rows.valid, arguments.shortlist])
    return rows._replace(shortlist=algonquin_op.select(candidates, backend).components)


def noise_evidence(moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    named = algonquin.Moments(*moments)
    return named.noise_pull, named.noise_square, named.noise_information


def accumulated(state: State, moments: Tensor, counted: Tensor) -> State:
    """After a block's ``(8, B, frames, D)`` moments."""
    weights = counted[..., None].to(moments.dtype)
    first, second = cell.noise_moments(state.variance[:, None], *noise_evidence(moments))
    return state._replace(
        frames=state.frames.detach() + weights.sum(1),
        first=state.first + (weights * first).sum(1),
        second=state.second + (weights * second).sum(1),
    )


def update_arguments(state: State, arguments: Arguments) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, float]:
    kept = (state.frames * arguments.log_forgetting).exp()
    return state.variance, state.frames, state.first, state.second, kept, arguments.floor


def _updated(state: State, arguments: Arguments) -> State:
    move, variance = cell.update(*update_arguments(state, arguments))
    nothing = torch.zeros_like(move)
    return State(state.mean + move, variance, nothing, nothing, nothing)


def track_by(backend: str, arguments: Arguments) -> Outputs:
    batch = len(arguments.noisy)
    states = [State(*arguments.state)]
    results = []
    for index in range(layout.block_count(arguments)):
        span, finished = layout.block_span(arguments, index)
        rows = algonquin_op.infer(block_arguments(arguments, span, states[-1], backend), backend)
        moments = rows.moments.unflatten(1, (batch, -1))
        results.append((moments, rows.tempered.view(batch, -1), rows.untempered.view(batch, -1)))
        state = accumulated(states[-1], moments, arguments.counted[:, span])
        states.append(_updated(state, arguments) if finished else state)
    all_moments, tempered, untempered = zip(*results, strict=True)
    stacked = torch.stack([torch.stack(state._replace(frames=state.frames.detach())) for state in states])
    return Outputs(torch.cat(all_moments, 2), torch.cat(tempered, 1), torch.cat(untempered, 1), stacked)


def track(arguments: Arguments) -> Outputs:
    return track_by("torch", arguments)


def track_by_scan(arguments: Arguments) -> Outputs:
    """Every block is filled up with frames that do not count. A spare one keeps export from assuming several."""
    time = arguments.noisy.shape[1]
    device = arguments.noisy.device
    block = arguments.block
    starts = torch.arange(layout.block_count(arguments) + 1, device=device) * block - arguments.position
    indices = starts[:, None] + torch.arange(block, device=device)
    inside = (indices >= 0) & (indices < time)

    def by_block(frames: Tensor) -> Tensor:
        return frames[:, indices.clamp(0, time - 1)].transpose(0, 1)

    def step(stacked: Tensor, item: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, ...]]:
        noisy, valid, counted, finished = item
        state = State(*stacked.unbind())
        own = block_arguments(arguments._replace(noisy=noisy, valid=valid), slice(None), state, "torch")
        rows = algonquin_op.infer(own, "torch")
        moments = rows.moments.unflatten(1, (-1, block))
        state = accumulated(state, moments, counted)
        stacked = torch.where(finished, torch.stack(_updated(state, arguments)), torch.stack(state))
        return stacked, (moments, rows.tempered.view(-1, block), rows.untempered.view(-1, block), stacked.clone())

    masks = [by_block(mask) & inside[:, None] for mask in (arguments.valid, arguments.counted)]
    items = by_block(arguments.noisy), *masks, inside[:, -1]
    *results, states = scan(step, arguments.state, items)
    frames = torch.arange(time, device=device) + arguments.position
    moments = results[0][frames // block, :, :, frames % block].movedim(0, 2)
    tempered, untempered = (part[frames // block, :, frames % block].T for part in results[1:])
    return Outputs(moments, tempered, untempered, torch.cat([arguments.state[None], states]))
