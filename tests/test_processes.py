"""What must hold between the processes of torchrun. Each test runs a function of this file in two of them."""

import copy
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

from tests.helpers import ROOT, torchrun
from torch_robust import RobustFrontEnd
from torch_robust._utils import devices, processes
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.streaming import StreamingEnhancer
from torch_robust.training.checkpoints import Checkpoint

CALLS = {
    "enhance": lambda front_end, waveform: front_end.enhance(waveform),
    "another rate": lambda front_end, waveform: front_end.enhance(waveform, sample_rate=22050),
    "features": lambda front_end, waveform: front_end(waveform).log_mel,
    "stream": lambda front_end, waveform: StreamingEnhancer(front_end)(waveform, final=True).waveform,
}


class Caller(nn.Module):
    def __init__(self, name, call):
        super().__init__()
        self.front_end = RobustFrontEnd.pretrained(name=name)
        self.call = call

    def forward(self, waveform):
        return self.call(self.front_end, waveform).square().mean()


def ddp_trains_every_packaged_model_by_every_call(folder):
    waveforms = 0.1 * torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))
    for name in PRETRAINED_NAMES:
        for call in CALLS.values():
            alone = Caller(name, call).requires_grad_()
            alone(waveforms).backward()
            for find_unused in (False, True):
                model = nn.parallel.DistributedDataParallel(copy.deepcopy(alone), find_unused_parameters=find_unused)
                for _ in range(2):
                    model.zero_grad()
                    model(waveforms[processes.rank(), None]).backward()
                found, expected = (torch.cat([p.grad.flatten() for p in each.parameters()]) for each in (model, alone))
                assert (found - expected).norm() < 1e-2 * expected.norm()


def a_checkpoint_reaches_every_process_without_being_pickled(folder):
    def run(seed):
        torch.manual_seed(seed)
        module = nn.Sequential(nn.Linear(300, 300), nn.BatchNorm1d(300))
        module.register_buffer("allowed", torch.rand(9) > 0.5)
        path = folder / f"disk of {processes.rank()}" / "checkpoint.safetensors"
        return Checkpoint(module, [torch.optim.AdamW(module.parameters())], path)

    first, second = run(0), run(1)
    first.module(torch.randn(4, 300)).square().sum().backward()
    first.optimizers[0].step()
    first.step = 7
    first.keep_if_best(0.5)
    first.save()
    with mock.patch.object(torch.Tensor, "__reduce_ex__", side_effect=AssertionError("a tensor was pickled")):
        second.resume()
    assert (second.step, second.best_score) == (7, 0.5)
    states = [(run.module.state_dict(), run.best, run.optimizers[0].state_dict()["state"]) for run in (first, second)]
    torch.testing.assert_close(*states, atol=0, rtol=0)

    if processes.rank() == 0:
        first.path.write_bytes(b"cut")
    with pytest.raises(ValueError, match="is damaged"):
        second.resume()


def auto_is_the_same_device_everywhere_or_an_error_everywhere(folder):
    def chosen(*gpus):
        gpu = gpus[processes.rank()]
        with (
            mock.patch("torch.cuda.is_available", lambda: gpu != "absent"),
            mock.patch("torch.cuda.device_count", lambda: 2),
            mock.patch("torch.cuda.set_device"),
            mock.patch.object(devices, "_failure", lambda name: None if gpu == "works" else RuntimeError("too old")),
        ):
            return devices.choose_device("auto")

    assert chosen("works", "works") == "cuda"
    assert chosen("absent", "absent") == chosen("fails", "absent") == "cpu"
    with pytest.raises(ValueError, match=r"rank 1 \(too old\)"):
        chosen("works", "fails")
    with pytest.raises(ValueError, match=r"rank 0 \(no GPU"):
        chosen("absent", "works")


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        ddp_trains_every_packaged_model_by_every_call,
        a_checkpoint_reaches_every_process_without_being_pickled,
        auto_is_the_same_device_everywhere_or_an_error_everywhere,
    ],
)
def test_in_two_processes(check, tmp_path):
    torchrun(__file__, check.__name__, tmp_path, PYTHONPATH=str(ROOT))


if __name__ == "__main__":
    with processes.joined():
        globals()[sys.argv[1]](Path(sys.argv[2]))
