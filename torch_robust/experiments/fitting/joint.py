"""Fine-tuning a pretrained recogniser, a front end before it, or both together."""

import copy
import dataclasses
import functools
import json
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import kl_div

from torch_robust._utils import processes, storage
from torch_robust._utils.files import write_json
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.padding import time_mean, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.feeding.augmentation import NoiseSource
from torch_robust.experiments.feeding.windows import WindowMixer, Windows
from torch_robust.experiments.loading import front_end_of, load_corpus, material_of
from torch_robust.experiments.schema import Config, JointTraining
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.loading import load_front_end, named_folder
from torch_robust.recognition.pretrained.outputs import Outputs
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.training.loop import batch_items, optimize
from torch_robust.training.workers import Ahead

_FEATURE_WEIGHT = 2.0
_DEV_WINDOWS = 8


def distillation_loss(student: Outputs, teacher: Outputs) -> Tensor:
    """``(batch,)``: KL(teacher || student) for each token or frame, plus the distance of the encoders' features."""
    learnt, target = (widened(outputs.logits).log_softmax(-1) for outputs in (student, teacher))
    divergence = kl_div(learnt, target, reduction="none", log_target=True).sum(-1, keepdim=True)
    distance = (widened(student.features) - teacher.features).abs().mean(-1, keepdim=True)
    divergence = time_mean(divergence, valid_steps(divergence, teacher.logit_lengths))
    distance = time_mean(distance, valid_steps(distance, teacher.feature_lengths))
    return (divergence + _FEATURE_WEIGHT * distance).flatten()


class JointObjective(nn.Module):
    def __init__(self, recognizer: PretrainedRecognizer, front_end: FrontEnd | None, recipe: JointTraining) -> None:
        super().__init__()
        self.recognizer = recognizer
        self.front_end = front_end
        self.teacher: tuple[PretrainedRecognizer, ...] = ()  # In a tuple, it is no part of this module.
        if recipe.targets == "distilled":
            self.teacher = (recognizer if recipe.tuned == "nothing" else copy.deepcopy(recognizer),)
        if recipe.tuned != "nothing":
            (recognizer.backend.encoder if recipe.tuned == "encoder" else recognizer).requires_grad_()
        if front_end is not None and recipe.front_end_rate:
            getattr(front_end, "spectral", front_end).requires_grad_()  # The rest serves only the log mel features.

    def forward(self, batch: Windows) -> Tensor:
        waveform = batch.noisy
        if self.front_end is not None:
            waveform = self.front_end.enhance(waveform, batch.lengths, sample_rate=RATE)
        if not self.teacher:
            return self.recognizer.loss(waveform, batch.texts, batch.lengths).mean()
        with torch.no_grad():
            target = self.teacher[0].backend.outputs(batch.clean, batch.lengths, batch.texts)
        return distillation_loss(self.recognizer.backend.outputs(waveform, batch.lengths, batch.texts), target).mean()


def _claim(output: Path, settings: str) -> None:
    """The parts of another run would be lost, or be taken for those of this one."""
    record = output / "training" / "joint.json"
    holds_result = any((output / name).exists() for name in ("config.json", "model", storage.DESCRIPTION))
    if holds_result and not (record.is_file() and json.loads(record.read_bytes()) == settings):
        raise ValueError(f"{output} holds the result of other settings; choose another output_dir")
    write_json(record, settings)


def _freeze_unused(objective: JointObjective, batch: Windows) -> None:
    """DDP refuses layers that are never called."""
    with torch.enable_grad():
        objective(batch).backward()
    for parameter in objective.parameters():
        parameter.requires_grad_(parameter.grad is not None)


@torch.no_grad()
def train_jointly(config: Config, recipe: JointTraining) -> None:
    """Leaves a tuned recogniser in ``output_dir`` itself, and the front end in ``model`` there."""
    schedule = config.trainer
    device = config.device
    if config.data.sample_rate != RATE:
        raise ValueError(f"pretrained recognisers take {RATE} Hz; add data.sample_rate={RATE}")
    items = batch_items(schedule)
    front_end = None
    if recipe.front_end is not None:
        front_end = load_front_end(named_folder(recipe.front_end, RATE), None).to(device)
    recognizer = PretrainedRecognizer(recipe.recognizer, language=recipe.language).to(device)
    settings = fingerprint(recipe, config.seed, config.data, schedule.identity())
    processes.from_first(lambda: _claim(config.output_dir, settings))
    material = material_of(load_corpus(config), front_end_of(config), config)
    if recipe.language is None:
        recognizer._settle_language(material.train)
    noise = NoiseSource(material, recipe.noise)
    limits = recognizer.backend.window, recognizer.backend.text_share
    train = WindowMixer(material.train, noise, recipe, *limits)
    dev = WindowMixer(material.dev, noise, recipe, *limits)
    batches = Ahead(functools.partial(train, config.seed, items), config.workers)
    objective = JointObjective(recognizer, front_end, recipe)
    _freeze_unused(objective, dev("dev", [0], 0).to(device))

    def dev_score() -> float:
        losses = [float(objective(dev("dev", [item], 0).to(device))) for item in processes.shard(range(_DEV_WINDOWS))]
        return -sum(processes.unshard(losses)) / _DEV_WINDOWS

    start = None if front_end is None else front_end.state_dict()
    identity = settings, material.outlines, repr(recognizer._identity()), start
    rates: dict[nn.Module, float] = {} if front_end is None else {front_end: recipe.front_end_rate}
    folder = config.output_dir / "training" / "joint"
    optimize(objective, lambda step: (batches(step).to(device),), dev_score, schedule, folder, identity, rates)

    def store() -> None:
        if front_end is not None:
            if recipe.front_end_rate:
                run = {"part": "joint", "seed": config.seed, "trainer": dataclasses.asdict(schedule)}
                run |= {"recognizer": recognizer.name, "revision": recognizer.revision}
                front_end.training_runs = [*front_end.training_runs, run]
            front_end.save(config.output_dir / "model")
        if recipe.tuned != "nothing":
            recognizer.save(config.output_dir)

    processes.from_first(store)
