"""Fine-tuning a pretrained recogniser, a front end before it, or both together."""

import copy
import dataclasses
import functools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import kl_div

from torch_robust._utils import checks, processes, storage
from torch_robust._utils.console import say
from torch_robust._utils.files import write_json
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.padding import time_mean, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.data.read_speech import RATE
from torch_robust.frontends.base import FrontEnd, load_front_end
from torch_robust.frontends.loading import named_folder
from torch_robust.recognition.pretrained.outputs import Outputs
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.training.loop import train
from torch_robust.training.material import NOISE_KINDS, Material
from torch_robust.training.task import Run, Task
from torch_robust.training.windows import WindowReader, Windows, simulated_windows
from torch_robust.training.workers import Ahead

_FEATURE_WEIGHT = 2.0
_DEV_WINDOWS = 8
_ROOM_SNR_GAIN = 10  # In dB: reverberation and loud noise together leave little to learn from.


def distillation_loss(student: Outputs, teacher: Outputs) -> Tensor:
    """``(batch,)``: KL(teacher || student) for each token or frame, plus the distance of the encoders' features."""
    learnt, target = (widened(outputs.logits).log_softmax(-1) for outputs in (student, teacher))
    divergence = kl_div(learnt, target, reduction="none", log_target=True).sum(-1, keepdim=True)
    distance = (widened(student.features) - teacher.features).abs().mean(-1, keepdim=True)
    divergence = time_mean(divergence, valid_steps(divergence, teacher.logit_lengths))
    distance = time_mean(distance, valid_steps(distance, teacher.feature_lengths))
    return (divergence + _FEATURE_WEIGHT * distance).flatten()


class JointTask(Task):
    def __init__(
        self,
        recognizer: PretrainedRecognizer,
        front_end: FrontEnd | None,
        recipe: "JointRecipe",
        material: Material,
        run: Run,
    ) -> None:
        super().__init__(nn.ModuleList([recognizer] if front_end is None else [recognizer, front_end]), recipe)
        self.recognizer = recognizer
        self.front_end = front_end
        self.teacher = None
        if recipe.targets == "distilled":
            self.teacher = recognizer if recipe.tuned == "nothing" else copy.deepcopy(recognizer)
        if recipe.tuned != "nothing":
            (recognizer.backend.encoder if recipe.tuned == "encoder" else recognizer).requires_grad_()
        if front_end is not None and recipe.front_end_rate:
            getattr(front_end, "spectral", front_end).requires_grad_()  # The rest serves only the log mel features.
            self.rates = {front_end: recipe.front_end_rate}

        snr_db = [min(recipe.snrs), max(recipe.snrs)]
        in_rooms = {"rooms": recipe.rooms, "room_snr_db": [snr + _ROOM_SNR_GAIN for snr in snr_db]}
        simulator = material.simulator(recipe.noise, close=1 - recipe.rooms, snr_db=snr_db, **in_rooms)
        simulator.require_same_lengths("the simulation must keep the noisy and the clean audio aligned")
        size = recognizer.backend.window
        self._simulated = functools.partial(simulated_windows, simulator=simulator, size=size, device=run.device)
        training, dev = (
            WindowReader(part, size, recognizer.backend.text_share) for part in (material.train, material.dev)
        )
        self._read = Ahead(functools.partial(training, run.seed, run.schedule.items()), run.workers)
        self.dev = [self._simulated(dev("dev", [item], 0)) for item in range(_DEV_WINDOWS)]
        self._freeze_unused()

    def _freeze_unused(self) -> None:
        """DDP refuses layers that are never called."""
        with torch.enable_grad():
            self.loss(self.dev[0]).backward()
        for parameter in self.module.parameters():
            parameter.requires_grad_(parameter.grad is not None)

    def batch(self, step: int) -> tuple[Windows]:
        return (self._simulated(self._read(step)),)

    def loss(self, batch: Windows) -> Tensor:
        waveform = batch.noisy
        if self.front_end is not None:
            waveform = self.front_end.enhance(waveform, batch.lengths, sample_rate=RATE)
        if self.teacher is None:
            return self.recognizer.loss(waveform, batch.texts, batch.lengths).mean()
        with torch.no_grad():
            target = self.teacher.backend.outputs(batch.clean, batch.lengths, batch.texts)
        return distillation_loss(self.recognizer.backend.outputs(waveform, batch.lengths, batch.texts), target).mean()

    def dev_score(self) -> float:
        losses = [float(self.loss(window)) for window in processes.shard(self.dev)]
        return -sum(processes.unshard(losses)) / _DEV_WINDOWS


def _claim(output: Path, settings: str) -> None:
    """The parts of another run would be lost, or be taken for those of this one."""
    record = output / "training" / "joint.json"
    holds_result = any((output / name).exists() for name in ("config.json", "model", storage.DESCRIPTION))
    if holds_result and not (record.is_file() and json.loads(record.read_bytes()) == settings):
        raise ValueError(f"{output} holds the result of other settings; choose another output_dir")
    write_json(record, settings)


@dataclass(frozen=True)
class JointRecipe:
    """The ``joint`` keys."""

    recognizer: str
    language: str | None
    tuned: Literal["encoder", "all", "nothing"]
    front_end: str | None
    front_end_rate: NonNegativeFloat
    targets: Literal["distilled", "transcripts"]
    noise: str
    snrs: Annotated[list[float], Field(min_length=1)]
    rooms: Annotated[float, Field(ge=0, le=1)]

    def __post_init__(self) -> None:
        checks.choice("noise", self.noise, NOISE_KINDS)
        if self.tuned == "nothing" and (self.front_end is None or not self.front_end_rate):
            raise ValueError("tuned=nothing needs a front_end and a front_end_rate, or nothing would learn")

    @torch.no_grad()
    def run(self, run: Run) -> None:
        """Leaves a tuned recogniser in ``output_dir`` itself, and the front end in ``model`` there."""
        front_end = None
        if self.front_end is not None:
            front_end = load_front_end(named_folder(self.front_end, RATE), None).to(run.device)
        recognizer = PretrainedRecognizer(self.recognizer, language=self.language, dtype=torch.float32).to(run.device)
        material = run.loaded_material()
        if material.sample_rate != RATE:
            raise ValueError(f"pretrained recognisers take {RATE} Hz; add data.sample_rate={RATE}")
        settings = fingerprint(self, run.seed, material.data, run.simulation, run.schedule.identity())
        processes.from_first(lambda: _claim(run.output_dir, settings))
        if self.language is None:
            recognizer._settle_language(material.train)

        task = JointTask(recognizer, front_end, self, material, run)
        start = None if front_end is None else front_end.state_dict()
        task.identity = settings, material.outlines, repr(recognizer._identity()), start
        train(task, run.schedule, run.output_dir / "training" / "joint")

        def store() -> None:
            if front_end is not None:
                if self.front_end_rate:
                    record = {"part": "joint", "seed": run.seed, "trainer": dataclasses.asdict(run.schedule)}
                    record |= {"recognizer": recognizer.name, "revision": recognizer.revision}
                    front_end.training_runs = [*front_end.training_runs, record]
                front_end.save(run.output_dir / "model")
            if self.tuned != "nothing":
                recognizer.save(run.output_dir)

        processes.from_first(store)
        flag = "--front-end" if self.tuned == "nothing" else "--recognizer"
        say(f"transcribe and compare take the result as {flag} {run.output_dir}")
