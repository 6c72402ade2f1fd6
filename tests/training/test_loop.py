import dataclasses
import json

import pytest
import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT, relative_error, torchrun
from torch_robust._utils.networks import DilatedNetwork
from torch_robust.cli import main
from torch_robust.experiments.model import Model
from torch_robust.training import Schedule, Task, train
from torch_robust.training.optimizers import Muon


class Fit(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.network = DilatedNetwork(3, 3, 8, 2)

    def forward(self, x):
        return (self.network(x, torch.ones(x.shape[:2], dtype=torch.bool)) - x).square().mean()


def batch_at(step):
    return (torch.randn(4, 9, 3, generator=torch.Generator().manual_seed(step)),)


class Fitting(Task):
    def batch(self, step):
        return batch_at(step)

    def loss(self, x):
        return self.module(x)

    def dev_score(self):
        return -float(self.loss(*batch_at(99)))


def run(folder, batches=batch_at, score=None, identity="", own_rate=None, **settings):
    module, schedule = Fit(), Schedule(**{"steps": 30, "checkpoint_every": 10, "learning_rate": 0.02} | settings)
    task = Fitting(module, identity)
    task.batch = batches
    task.dev_score = score or task.dev_score
    task.rates = {} if own_rate is None else dict.fromkeys([module.network.last, module.network.taps], own_rate)
    train(task, schedule, folder)
    return torch.nn.utils.parameters_to_vector(module.parameters())


@pytest.mark.parametrize("optimizer", ["muon", "adamw"])
@pytest.mark.parametrize("killed_at", [3, 10, 27])
@pytest.mark.parametrize("own_rate", [None, 0.003])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, own_rate, killed_at, optimizer):
    settings = {"optimizer": optimizer, "own_rate": own_rate}
    seen = []

    def batches(step):
        seen.append(step)
        if len(seen) == killed_at + 1:
            raise KeyboardInterrupt
        return batch_at(step)

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "a", batches, **settings)
    assert torch.equal(run(tmp_path / "a", batches, **settings), run(tmp_path / "b", **settings))
    assert seen[killed_at + 1] == killed_at // 10 * 10


@pytest.mark.parametrize("optimizer", ["muon", "adamw"])
def test_a_part_with_its_own_rate_steps_as_a_whole_run_at_that_rate_would(tmp_path, optimizer):
    settings = {"optimizer": optimizer, "steps": 1}
    mixed = run(tmp_path / "mixed", own_rate=0.003, **settings)
    slow = run(tmp_path / "slow", learning_rate=0.003, **settings)
    fast = run(tmp_path / "fast", **settings)
    own = [torch.full((p.numel(),), ".last." in name or ".taps." in name) for name, p in Fit().named_parameters()]
    torch.testing.assert_close(mixed, torch.where(torch.cat(own), slow, fast))
    assert (slow - fast).abs().max() > 0.01


@pytest.mark.parametrize("shape", [(8, 24), (24, 8)])
def test_muon_agrees_with_the_one_in_torch(shape):
    ours, theirs = (torch.nn.ParameterList([torch.ones(shape) for _ in range(3)]) for _ in range(2))
    optimizers = Muon(ours, weight_decay=0.1), torch.optim.Muon(theirs, adjust_lr_fn="match_rms_adamw")
    for gradients in torch.randn(5, 3, *shape) * torch.tensor([1e-3, 1, 1e3])[:, None, None]:
        for first, second, gradient in zip(ours, theirs, gradients, strict=True):
            first.grad, second.grad = gradient.clone(), gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert all(relative_error(first - 1, second - 1) < 0.03 for first, second in zip(ours, theirs, strict=True))


@pytest.mark.parametrize("optimizer", ["muon", "adamw"])
def test_a_step_whose_loss_is_not_finite_leaves_no_trace(tmp_path, optimizer, monkeypatch):
    def poisoned(step):
        return (batch_at(1)[0] * torch.nan,) if step == 1 else batch_at(min(step, 1))

    monkeypatch.setattr(Schedule, "rate", lambda schedule, step: 0.01)
    skipped = run(tmp_path / "a", poisoned, steps=3, optimizer=optimizer)
    assert torch.equal(skipped, run(tmp_path / "b", steps=2, optimizer=optimizer))


def test_another_run_in_the_folder_is_not_resumed(tmp_path):
    assert not torch.equal(run(tmp_path), run(tmp_path, lambda step: batch_at(step + 1), identity="other"))


def test_the_best_checkpoint_wins_and_curves_are_written(tmp_path):
    chosen = run(tmp_path, score=iter([1.0, 3.0, 2.0]).__next__, autocast=True)
    saved = safetensors.torch.load_file(next(tmp_path.glob("checkpoint-*")))
    first = "network.first.weight"
    assert torch.equal(chosen[:24], saved[f"best/{first}"].flatten()) and saved["progress"][:2].tolist() == [30, 3]
    assert not torch.equal(saved[f"best/{first}"], saved[f"now/{first}"])
    losses = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss")]
    assert len(losses) == 30 and losses[-1] < 0.3 * losses[0]


def test_a_loss_that_is_not_finite_never_reaches_a_checkpoint(tmp_path):
    def poisoned(steps):
        return lambda step: (batch_at(step)[0] * (torch.nan if step in steps else 1),)

    assert run(tmp_path / "once", poisoned([9])).isfinite().all()
    with pytest.raises(ValueError, match="not finite for 10 steps"):
        run(tmp_path / "always", poisoned(range(15, 30)))
    saved = safetensors.torch.load_file(next((tmp_path / "always").glob("checkpoint-*")))
    assert all(tensor.isfinite().all() for tensor in saved.values())


@dataclasses.dataclass
class OwnRecipe:
    name: str

    def run(self, run):
        train(Fitting(Fit(), self), run.schedule, run.output_dir / self.name)


def test_a_task_from_outside_is_chosen_by_its_target(tmp_path, capsys):
    arguments = ["train", "trainer.steps=2", f"output_dir={tmp_path}"]
    assert main([*arguments, f"task={{_target_:{__name__}.OwnRecipe,name:own}}"]) == 0
    assert len(list(tmp_path.glob("own/checkpoint-*"))) == 1 and not (tmp_path / "model").exists()
    assert main([*arguments, f"task={{_target_:{__name__}.Fitting}}"]) == 1
    assert "must name a dataclass with a method run" in capsys.readouterr().err


SMALL = [
    *("evaluate", "device=cpu", "method=[algonquin,network_noise]", "snrs=[10]", "recognizer.gaussians=1"),
    *("prior.components=4", "network.components=4", "network.width=16", "network.layers=2"),
    *("trainer.steps=4", "trainer.batch_size=5", "trainer.optimizer=adamw", "trainer.learning_rate=0.001"),
]


@pytest.mark.slow
def test_two_processes_match_one_and_only_the_first_writes(tmp_path):
    """DDP raises at the second step if a parameter went unused in the first."""
    torchrun(ROOT / "evaluate.py", *SMALL[1:], f"output_dir={tmp_path}/rank${{oc.env:RANK}}")
    assert main([*SMALL, f"output_dir={tmp_path}/alone"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alone", "rank0"]
    together, alone = (Model.load(tmp_path / name).methods for name in ("rank0", "alone"))
    for name, method in alone.items():
        for key, tensor in method.weights.items():
            other = together[name].weights[key]
            # Adam magnifies the rounding of a small gradient, so biases near zero may differ by a fifth of a step.
            assert relative_error(other, tensor) < 0.02 or (other - tensor).abs().max() < 2e-4, (name, key)
    together, alone = (json.loads((tmp_path / name / "results.json").read_text()) for name in ("rank0", "alone"))
    assert together["methods"]["algonquin"]["conditions"] == alone["methods"]["algonquin"]["conditions"]


@pytest.mark.slow
def test_a_stored_method_is_kept_on_another_device_and_not_taken_for_one_of_another_simulation(tmp_path, capsys):
    arguments = ["train", *SMALL[1:], f"output_dir={tmp_path}"]
    assert main(arguments) == main([*arguments, "trainer.autocast=true"]) == 0
    assert "network_noise: already trained" in capsys.readouterr().err
    assert main([*arguments, "simulation.noise.snr_db=[30,40]"]) == 1
    assert "other data, simulation" in capsys.readouterr().err
    assert main([*SMALL, f"model_dir={tmp_path}", f"output_dir={tmp_path}/other", "simulation.noise.snr_db=30"]) == 1
    assert "simulation is for training" in capsys.readouterr().err
