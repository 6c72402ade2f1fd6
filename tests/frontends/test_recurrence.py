"""The linear recurrence against its explicit matrix, and the network that is built on it."""

import pytest
import torch

from tests.helpers import relative_error, snr_db
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.kernels.examples import EXAMPLES
from torch_robust.kernels.scan import reference as recurrence
from torch_robust.kernels.scan.layout import SLOWEST_DECAY
from torch_robust.kernels.scan.op import scan


def explicit(decay, drive):
    """Frame s reaches frame t through the product of the decays after s."""
    logs = decay.log().cumsum(1)
    return torch.einsum("bts,bs->bt", (logs[:, :, None] - logs[:, None]).exp().tril(), drive)


def front_end(causal):
    sizes = {"channels": 4, "width": 6, "stages": 2, "depth": 1}
    return SpectralFrontEnd(
        MelFrontEnd(8000), causal=causal, mel_channels=4, inference=True, network="recurrent", **sizes
    )


@pytest.mark.parametrize("recur", [recurrence._Sequential.apply, recurrence._by_doubling])
@pytest.mark.parametrize("frames", [1, 2, 37])
def test_both_scans_solve_the_recurrence_in_both_directions(recur, frames):
    decay = (0.1 + 0.89 * torch.rand(2, frames, dtype=torch.float64)).requires_grad_()
    drive = torch.randn(2, frames, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(recur(decay, drive, False), explicit(decay, drive))
    torch.testing.assert_close(recur(decay, drive, True), explicit(decay.flip(1), drive.flip(1)).flip(1))
    for reverse in (False, True):
        assert torch.autograd.gradcheck(recur, (decay, drive, reverse), fast_mode=True)
        assert torch.autograd.gradgradcheck(recur, (decay, drive, reverse), fast_mode=True)


@pytest.mark.parametrize("both_ways", [False, True])
def test_the_op_is_the_gated_average_of_its_definition(both_ways):
    arguments = EXAMPLES["scan"].arguments(time=9, positions=2, channels=4, both_ways=both_ways)
    logits, values, gates = arguments.inputs.chunk(3, -1)
    expected = torch.zeros_like(values)
    for channel in range(4):
        state = 0 if both_ways else arguments.start[:, 0, :, channel]
        for frame in reversed(range(9)) if both_ways and channel >= 2 else range(9):
            decay = SLOWEST_DECAY * logits[:, frame, :, channel].sigmoid()
            state = decay * state + (1 - decay) * values[:, frame, :, channel] * arguments.mask[:, frame]
            expected[:, frame, :, channel] = state
    outputs, last = scan(arguments)
    torch.testing.assert_close(outputs, expected * gates * gates.sigmoid())
    torch.testing.assert_close(last, expected[:, 9 if both_ways else 8 :])


@pytest.mark.parametrize("field", ["start", "mask"])
def test_the_kernel_takes_nothing_that_would_broadcast(field):
    arguments = EXAMPLES["scan"].arguments(time=2)
    with pytest.raises(ValueError, match="in sizes that its kernel takes"):
        scan(arguments._replace(**{field: getattr(arguments, field)[:1]}), "triton")


def test_function_transforms_reach_through_the_recurrence():
    module = front_end(causal=False)
    waveform = torch.randn(2, 1, 2000, requires_grad=True)
    (expected,) = torch.autograd.grad(module.enhance(waveform[:, 0]).square().sum(), waveform)
    found = torch.vmap(torch.func.grad(lambda item: module.enhance(item).square().sum()))(waveform)
    assert relative_error(found, expected) < 1e-3


def test_doubling_reaches_as_far_as_the_slowest_decay():
    decay = torch.full((1, 5000), SLOWEST_DECAY, dtype=torch.float64)
    assert float(recurrence._by_doubling(decay, 1 - decay, False)[0, -1]) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("causal", [False, True])
@torch.no_grad()
def test_padding_and_level_change_nothing_and_the_model_is_stored_whole(causal, tmp_path):
    module = front_end(causal)
    waveform = torch.randn(2, 8000)
    alone = module.enhance(waveform[1:, :3000])[0]
    assert snr_db(module.enhance(waveform, torch.tensor([8000, 3000]))[1, :3000], alone) > 80
    assert snr_db(1000 * module.enhance(waveform[1:, :3000] / 1000)[0], alone) > 70
    module.save(tmp_path)
    assert torch.equal(RobustFrontEnd.pretrained(8000, folder=tmp_path).enhance(waveform), module.enhance(waveform))


@pytest.mark.parametrize("hops", [1, 5])
@torch.no_grad()
def test_steps_give_what_the_whole_recording_does(hops):
    module = front_end(causal=True)
    waveform = torch.randn(2, 8000)
    state = module.initial_state(2)
    parts = []
    for chunk in waveform.split(160 * hops, 1):
        part, state = module.step(chunk, state)
        parts.append(part)
    assert snr_db(torch.cat(parts, 1)[:, 160:], module.enhance(waveform)[:, :-160]) > 80
