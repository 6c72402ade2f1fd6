"""Running a command under Hydra and, if it started the process, torchrun."""

import argparse
import contextlib
import dataclasses
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_robust._utils import processes
from torch_robust._utils.console import complain
from torch_robust.evaluation.experiment.summary import ExperimentResults
from torch_robust.evaluation.experiment.sweep import conclude_sweep, note_job
from torch_robust.experiments.config import CONFIG_DIR, resolve
from torch_robust.experiments.schema import Job

Command = Callable[[Job, Sequence[str]], object]


def _help_as_text() -> contextlib.AbstractContextManager[object]:
    """Hydra 1.3 gives argparse one help text as a lazy object, which Python 3.14 refuses."""
    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *names: str, **settings: Any) -> argparse.Action:
        if not isinstance(settings.get("help"), str | None):
            settings["help"] = "Install or uninstall shell completion"
        return add_argument(parser, *names, **settings)

    return mock.patch.object(argparse.ArgumentParser, "add_argument", add_with_text)


def _sweep_job(command: Command, composed: DictConfig, notes: Path) -> None:
    """It may run in another process, so it leaves its results in ``notes``. Hydra raises just the first error."""
    settings = HydraConfig.get()
    try:
        config = dataclasses.replace(resolve(composed), output_dir=Path(settings.runtime.output_dir))
        results = command(config, list(settings.overrides.task))
        if isinstance(results, ExperimentResults) and processes.rank() == 0:
            note_job(notes, Path(settings.sweep.dir), int(settings.job.num), list(settings.overrides.task), results)
    except Exception as error:
        complain(f"job {settings.job.num}", error)
        raise


def under_hydra(command: Command, arguments: Sequence[str]) -> None:
    """Run a command once, or once for each job of a ``--multirun``. If any fails, this raises."""
    errors: list[Exception] = []

    @hydra.main(str(CONFIG_DIR), "config", version_base="1.3")
    def job(composed: DictConfig) -> None:
        settings = HydraConfig.get()
        if settings.mode == RunMode.MULTIRUN:
            return _sweep_job(command, composed, Path(notes))
        try:
            command(resolve(composed), list(settings.overrides.task))
        except Exception as error:  # Passing it through Hydra would add a line to the message.
            errors.append(error)

    # Hydra reads sys.argv, and without this variable it prints errors itself, over several lines.
    with (
        mock.patch.object(sys, "argv", ["torch-robust", *arguments]),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        _help_as_text(),
        processes.joined(),
        tempfile.TemporaryDirectory() as notes,
    ):
        try:
            job()
        finally:
            conclude_sweep(Path(notes))
    if errors:
        raise errors[0]
