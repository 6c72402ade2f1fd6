"""The state of a training run, kept on disk so that it can be resumed."""

import math
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.files import atomic
from torch_robust._utils.storage import under_prefix, with_prefix


class Checkpoint:
    """Everything that a resumed run needs. Batches depend on the step alone, so no random state is kept."""

    def __init__(self, module: nn.Module, optimizers: list[torch.optim.Optimizer], path: Path) -> None:
        self.module = module
        self.optimizers = optimizers
        self.path = path
        self.step = 0
        self.seconds = 0.0
        self.best_score = -math.inf
        self.best: dict[str, Tensor] = {}

    def keep_if_best(self, score: float) -> None:
        if score >= self.best_score:
            self.best_score = score
            self.best = {name: tensor.clone() for name, tensor in self.module.state_dict().items()}

    def save(self) -> None:
        tensors = with_prefix("now", self.module.state_dict()) | with_prefix("best", self.best)
        for which, optimizer in enumerate(self.optimizers):
            for index, state in optimizer.state_dict()["state"].items():
                tensors |= with_prefix(f"optimizer{which}/{index}", state)
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError(
                f"training diverged before step {self.step}; the last checkpoint is kept. Lower trainer.learning_rate"
            )
        tensors["progress"] = torch.tensor([self.step, self.best_score, self.seconds], dtype=torch.float64)
        if processes.rank() == 0:
            copies = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
            with atomic(self.path) as temporary:
                temporary.write_bytes(safetensors.torch.save(copies))

    def resume(self) -> None:
        # The first process reads for all, which need not share its disk.
        own = self.path.read_bytes() if processes.rank() == 0 and self.path.exists() else None
        content = processes.gather(own)[0]
        if content is None:
            return
        try:
            tensors = safetensors.torch.load(content)
        except safetensors.SafetensorError as error:
            raise ValueError(f"the checkpoint {self.path} is damaged ({error}); remove it to start again") from None
        self.module.load_state_dict(under_prefix("now", tensors))
        self.best = under_prefix("best", tensors)
        step, self.best_score, self.seconds = tensors["progress"].tolist()
        self.step = int(step)
        for which, optimizer in enumerate(self.optimizers):
            saved = optimizer.state_dict()
            count = sum(len(group["params"]) for group in saved["param_groups"])
            for index in range(count):
                if state := under_prefix(f"optimizer{which}/{index}", tensors):
                    saved["state"][index] = state
            optimizer.load_state_dict(saved)
        say(f"Resuming from step {self.step}")
