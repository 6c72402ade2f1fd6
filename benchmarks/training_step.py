"""What a training step of general-v2 costs: its operations on CUDA's path, which needs no GPU, and its time.

    python benchmarks/training_step.py [--device cuda] [--batch-size N] [--no-compile]

The sounds are synthetic and are made before the clock starts. Operations are counted uncompiled and on the meta
device, where waiting for a value raises. Both figures are means over steps, and include the simulation.
"""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from unittest import mock

import torch
from launches import counting

from torch_robust import MelFrontEnd, data
from torch_robust._utils.building import call
from torch_robust.experiments.config import compose
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.training import train
from torch_robust.training.losses.perceptual import PerceptualDistance
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.scenes import TrainingScenes
from torch_robust.training.sounds.pool import ROLES, Pool
from torch_robust.training.sounds.sets import SoundSet, listed
from torch_robust.training.tasks.spectra import SpectraTask

WARM_UP = 8
SOUNDS = {"speech": [item.waveform for item in data.demo(16000).train[:20]], "noise": "pink", "room": "diffuse"}


class _DoneError(Exception):
    pass


def per_step(clock: Callable[[], float], device: str, size: int, steps: int, compiled: bool, perceptual: bool) -> float:
    """How far ``clock`` advances in one of the loop's steps."""
    job = compose(["experiment=general-v2", "device=cpu", f"trainer.batch_size={size}"])
    recipe = job.task
    module = call(SpectralFrontEnd, recipe.architecture, "", {"front_end": MelFrontEnd()}).to(device)
    distance = PerceptualDistance(replace(recipe.perceptual_loss, first_step=0), device) if perceptual else None
    lists = {name: listed(name, [SoundSet(SOUNDS[role.kind], clean_db=None)]) for name, role in ROLES.items()}
    scenes = TrainingScenes(Pool(lists, 0.05, 0), 1000, job.simulation, 8000, range(size), device)
    task = SpectraTask(SceneLoss(module.spectral, distance, recipe.scene_clip_norm, compiled), scenes, [])
    readings = []

    def batch(step: int) -> tuple:
        if step in (WARM_UP, WARM_UP + steps):
            readings.append(clock())
        if len(readings) == 2:
            raise _DoneError
        return SpectraTask.batch(task, step)

    with (
        mock.patch.object(task, "batch", batch),
        tempfile.TemporaryDirectory() as folder,
        contextlib.suppress(_DoneError),
    ):
        train(task, job.trainer, folder)
    return (readings[1] - readings[0]) / steps


def operations(size: int, perceptual: bool = False) -> float:
    """The meta device stands in for CUDA, so it is let through where torch asks for fused and foreach kernels."""
    with (
        mock.patch("torch.optim.adam._device_dtype_check_for_fused"),
        mock.patch("torch.nn.utils.clip_grad._has_foreach_support", lambda *_: True),
        counting() as counter,
    ):
        return per_step(counter.operations.total, "meta", size, 8, False, perceptual)


def seconds(device: str, size: int, compiled: bool, perceptual: bool = False) -> float:
    def clock() -> float:
        if device == "cpu":
            return time.process_time() / torch.get_num_threads()
        torch.cuda.synchronize()
        return time.perf_counter()

    return per_step(clock, device, size, 16 if device == "cpu" else 40, compiled, perceptual)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    size = arguments.batch_size
    print("| Loss | Operations | Seconds | Scenes a second |\n|---|---|---|---|")
    for name, perceptual in (("Spectral", False), ("With Whisper tiny's encoder and PESQ", True)):
        taken = seconds(arguments.device, size, arguments.compile, perceptual)
        print(f"| {name} | {operations(size, perceptual):,.0f} | {taken:.3f} | {size / taken:,.1f} |", flush=True)


if __name__ == "__main__":
    main()
