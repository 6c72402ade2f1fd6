"""Memory against the size of a corpus that stays on disk, and the share of a training step that waits for data.

    python benchmarks/large_corpus.py [memory] [waiting] [scenes]

The corpus is mini LibriSpeech, listed once or ten times. Memory needs Linux, and 3 GB of temporary disk space.
"""

import csv
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from measure import resident_megabytes

from torch_robust import GaussianMixture
from torch_robust.data import collections, from_manifests
from torch_robust.data.read_speech import RATE, _entries
from torch_robust.experiments import run
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import front_end_of, material_of
from torch_robust.experiments.methods import build_systems, vocabulary_of
from torch_robust.experiments.model import Model
from torch_robust.training.fitter import Fitter
from torch_robust.training.material import Material
from torch_robust.training.tasks.ctc import CTCTask

STEPS = 40
WARM_UP = 5


def write_manifest(path: Path, repeats: int) -> str:
    entries = _entries([file for file in collections.files("mini_librispeech") if file.suffix == ".txt"])
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", "path", "text"])
        for repeat in range(repeats):
            table.writerows([f"{entry.id}-{repeat}", entry.path, " ".join(entry.words)] for entry in entries)
    return str(path)


def train(folder: Path, repeats: int, workers: int) -> tuple[Material, float]:
    """Some steps of the smallest network, the hardest to keep fed, and the share of their time spent waiting."""
    config = compose(["experiment=librispeech_ctc", "method=ctc", f"workers={workers}", f"output_dir={folder}"])
    corpus = from_manifests(RATE, write_manifest(folder / "train.csv", repeats), lazy=True)
    material = material_of(corpus, front_end_of(config), config)
    system = build_systems(config, Model(material.front_end, vocabulary_of(corpus)))["ctc"].train()
    optimizer = torch.optim.AdamW(system.parameters())
    task = CTCTask(system, "", material, config.network.noise, config.trainer.batch_size, 0, float)
    waits = []
    steps = []
    for step in range(WARM_UP + STEPS):
        start = time.perf_counter()
        batch = task.batch(step)
        waits.append(time.perf_counter() - start)
        optimizer.zero_grad()
        task.loss(*batch).backward()
        optimizer.step()
        steps.append(time.perf_counter() - start)
    return material, sum(waits[WARM_UP:]) / sum(steps[WARM_UP:])


def memory(repeats: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        material, _ = train(Path(folder), repeats, 0)
        after_training = resident_megabytes("VmHWM")
        Fitter(material, Path(folder)).fit_to_clean(GaussianMixture(8, material.front_end.bands))
    hours = sum(outline.samples for outline in material.outlines) / RATE / 3600
    return f"{hours:.0f} hours: {after_training:.0f} MB to train, {resident_megabytes('VmHWM'):.0f} with a prior's fit"


def scenes(repeats: int) -> str:
    """Two turns of a front end's recipe."""
    with tempfile.TemporaryDirectory() as folder:
        sounds = "sounds=own", f"pretraining.speech=[{write_manifest(Path(folder) / 'train.csv', repeats)}]"
        short = (
            "trainer.steps=16",
            "pretraining.turn_steps=8",
            "pretraining.feature_steps=0",
            "pretraining.compile=false",
        )
        run.train(compose(["experiment=general", *sounds, *short, "device=cpu", f"output_dir={folder}"]))
    return f"mini LibriSpeech {repeats} times: {resident_megabytes('VmHWM'):.0f} MB to train a front end"


def waiting(workers: int) -> str:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        _, share = train(Path(folder), 1, workers)
    return f"workers={workers}: {100 * share:.1f}% of a step is spent waiting"


if __name__ == "__main__":
    parts = {"memory": (memory, [1, 10]), "waiting": (waiting, [0, 1]), "scenes": (scenes, [1, 10])}
    # A new process for each figure, so that none inherits a peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in sys.argv[1:] or parts:
            for line in pool.map(*parts[name]):
                print(line, flush=True)
