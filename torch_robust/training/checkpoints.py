"""The state of a training run, kept on disk so that it can be resumed."""

import math
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.files import atomic
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.storage import under_prefix, with_prefix


def _checksum(tensors: dict[str, Tensor]) -> Tensor:
    return torch.tensor(list(bytes.fromhex(fingerprint(sorted(tensors.items())))), dtype=torch.uint8)


def write_checkpoint(path: Path, tensors: dict[str, Tensor]) -> None:
    copies = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies | {"checksum": _checksum(copies)}))


def read_checkpoint(path: Path) -> dict[str, Tensor]:
    try:
        tensors = safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"the checkpoint {path} is damaged ({error}); remove it to start again") from None
    stored = tensors.pop("checksum", None)
    if stored is None or not torch.equal(stored, _checksum(tensors)):
        raise ValueError(f"the checkpoint {path} is damaged (its checksum does not match); remove it to start again")
    return tensors


class Checkpoint:
    """Everything that a resumed run needs. Batches depend on the step alone, so no random state is kept."""

    def __init__(self, module: nn.Module, optimizers: list[torch.optim.Optimizer], path: Path) -> None:
        self.module = module
        self.optimizers = optimizers
        self.path = path
        self.step = 0
        self.seconds = 0.0
        self.best_score = -math.inf
        self.best_step = 0
        self.best: dict[str, Tensor] = {}

    def keep_if_best(self, score: float) -> None:
        if score >= self.best_score:
            self.best_score = score
            self.best_step = self.step
            self.best = {name: tensor.clone() for name, tensor in self.module.state_dict().items()}

    def save(self) -> None:
        tensors = with_prefix("now", self.module.state_dict()) | with_prefix("best", self.best)
        for which, optimizer in enumerate(self.optimizers):
            for index, state in optimizer.state_dict()["state"].items():
                tensors |= with_prefix(f"optimizer{which}/{index}", state)
        tensors = {name: tensor.cpu() for name, tensor in tensors.items()}
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError(
                f"training diverged before step {self.step}; the last checkpoint is kept. Lower trainer.learning_rate"
            )
        tensors["progress"] = torch.tensor([self.step, self.best_score, self.seconds], dtype=torch.float64)
        tensors["best_step"] = torch.tensor(self.best_step)
        if processes.rank() == 0:
            write_checkpoint(self.path, tensors)

    def resume(self) -> None:
        # The first process reads for all, which need not share its disk.
        device = next(self.module.parameters()).device
        tensors = processes.tensors_from_first(lambda: read_checkpoint(self.path) if self.path.exists() else {}, device)
        if not tensors:
            return
        self.module.load_state_dict(under_prefix("now", tensors))
        self.best = under_prefix("best", tensors)
        step, self.best_score, self.seconds = tensors["progress"].tolist()
        self.step = int(step)
        self.best_step = int(tensors.get("best_step", step))
        for which, optimizer in enumerate(self.optimizers):
            saved = optimizer.state_dict()
            count = sum(len(group["params"]) for group in saved["param_groups"])
            for index in range(count):
                if state := under_prefix(f"optimizer{which}/{index}", tensors):
                    saved["state"][index] = state
            optimizer.load_state_dict(saved)
        say(f"Resuming from step {self.step}")
