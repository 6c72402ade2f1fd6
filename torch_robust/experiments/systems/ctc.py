"""A character-level CTC network, alone or behind a packaged front end."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import ctc_loss

from torch_robust._utils import checks
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.moved import old_names
from torch_robust._utils.padding import to_device
from torch_robust._utils.parsing import parse
from torch_robust.data.batches import Batch, Batches
from torch_robust.experiments.schema import Stage
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.spectral import SpectralFrontEnd, start_from
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.conformer import Conformer
from torch_robust.recognition.words import Words
from torch_robust.training.fitter import Fitter
from torch_robust.training.loop import train
from torch_robust.training.material import NOISE_KINDS
from torch_robust.training.schedule import Schedule
from torch_robust.training.tasks.ctc import CTCTask

_PARTS = "network", "spectra", "features"


class CTCSystem(System):
    """A Conformer that learns characters by CTC (Graves et al. 2006), decoded greedily and with no language model.

    Args:
        vocabulary: The training words, whose characters are its alphabet.
        bands: Of the log mel.
        trainer: The keys of the ``trainer`` config.
        width, layers: Of the network.
        noise: In training: "none", "recorded", "varied" or "general".
        stages: Training that comes first, for the network alone: each with its own ``steps``, ``learning_rate``
            and ``noise``. Systems that agree in a stage share it.
        cleaner: The ``architecture`` of a front end, as ``experiment=general`` gives it, or None for the network alone.
        start_from: That front end's first weights: a packaged model's name or a model folder.
        variance: Give the network the variance of the clean features too.
        trainable: Which of the "network" and the front end's "spectra" and "features" learn after the stages.
            With none of them there is no further training.

    Example:
        >>> CTCSystem(["to", "go"], 40, {"steps": 100}).alphabet
        ' got'
    """

    open_vocabulary = True

    def __init__(
        self,
        vocabulary: Sequence[str],
        bands: int,
        trainer: Mapping[str, Any],
        *,
        width: int = 96,
        layers: int = 4,
        noise: str = "varied",
        stages: Sequence[Mapping[str, Any]] = (),
        cleaner: Mapping[str, Any] | None = None,
        start_from: str | None = None,
        variance: bool = False,
        trainable: Sequence[str] = ("network",),
    ) -> None:
        super().__init__()
        self.trainable = [checks.choice("each of trainable", part, _PARTS) for part in trainable]
        if cleaner is None and (checks.flag("variance", variance) or start_from or set(trainable) - {"network"}):
            raise ValueError("variance, start_from and a trainable front end all need a cleaner")
        if not stages and "network" not in trainable:
            raise ValueError('the network would never learn; give it stages, or make "network" trainable')
        self.alphabet = "".join(sorted(set(" ".join(vocabulary)) | {" "}))
        self.bands = bands
        self.width = width
        self.layers = layers
        self.schedule = Schedule(**trainer)
        self.noise = checks.choice("noise", noise, NOISE_KINDS)
        self.stages: list[Stage] = parse(list[Stage], list(stages), "stages")
        self.start_from = start_from
        self.variance = variance
        # Symbol 0 is the blank.
        self.network = Conformer(bands, 1 + len(self.alphabet), width=width, layers=layers, variance=variance)
        self.network.requires_grad_("network" in trainable)
        self.front_end = None if cleaner is None else SpectralFrontEnd(MelFrontEnd(), **cleaner)
        if self.front_end is not None:
            self.front_end.spectral.requires_grad_("spectra" in trainable)
            self.front_end.cleaner.requires_grad_("features" in trainable)

    def _log_probs(self, batch: Batch, hidden: Tensor | None = None) -> tuple[Tensor, Tensor]:
        log_mel, lengths = batch.features
        variance = None
        if (estimate := self.estimate(batch)) is not None:
            log_mel, variance = estimate
        return self.network(log_mel, lengths, variance if self.variance else None, hidden)

    def estimate(self, batch: Batch) -> Estimate | None:
        if self.front_end is None:
            return None
        cleaned = self.front_end.estimate_in(batch.front_end, *batch.waveforms)
        return Estimate(cleaned.mean, cleaned.variance)

    def hypotheses(self, batch: Batch, penalties: Sequence[float | None]) -> list[tuple[Words, ...]]:
        log_probs, steps = self._log_probs(batch)
        results = []
        for symbols, count in zip(log_probs.argmax(-1).tolist(), steps.tolist(), strict=True):
            text = "".join(self.alphabet[symbol - 1] for symbol, _ in itertools.groupby(symbols[:count]) if symbol)
            results.append((tuple(text.split()),) * len(penalties))
        return results

    def forward(self, batch: Batch, hidden: Tensor, characters: float) -> Tensor:
        """The training loss. An utterance that is too short for its text adds nothing.

        Args:
            batch: Noisy speech.
            hidden: ``(batch, time, bands)``, true where the network may not look.
            characters: What the sum over this process's utterances is divided by.

        Returns:
            A scalar.
        """
        log_probs, steps = self._log_probs(batch, hidden)
        texts = [" ".join(utterance.words) for utterance in batch.utterances]
        symbols = [1 + self.alphabet.index(character) for character in "".join(texts)]
        targets = to_device(torch.tensor(symbols, dtype=torch.int64), steps.device)
        counts = to_device(torch.tensor([len(text) for text in texts]), steps.device)
        loss = ctc_loss(log_probs.transpose(0, 1), targets, steps, counts, reduction="sum", zero_infinity=True)
        return loss / characters

    def _character_accuracy(self, tuning: Batches) -> float:
        return float(dev_accuracies(self, tuning, [None], " ".join))

    def _train(self, fitter: Fitter, folder: Path, identity: str) -> None:
        done = sum(stage.steps for stage in self.stages)
        accuracy = functools.partial(self._character_accuracy, fitter.tuning)
        task = CTCTask(self, identity, fitter.material, self.noise, self.schedule.batch_size, done, accuracy)
        train(task, self.schedule, folder)

    def _run_stages(self, fitter: Fitter) -> None:
        """A stage's checkpoint goes by its settings, not by the method's name, so other methods find it finished."""
        first_weights = copy.deepcopy(self.network.state_dict())
        for count, stage in enumerate(self.stages):
            schedule = stage.schedule(self.schedule)
            alone = CTCSystem(
                [self.alphabet],
                self.bands,
                dataclasses.asdict(schedule),
                width=self.width,
                layers=self.layers,
                noise=stage.noise,
                stages=[dataclasses.asdict(earlier) for earlier in self.stages[:count]],
            )
            alone.to(fitter.material.front_end.window.device)
            alone.network.load_state_dict(first_weights, strict=False)
            identity = _identity(fitter, alone)  # Of the first weights, since trained ones differ by their rounding.
            alone.network.load_state_dict(self.network.state_dict(), strict=False)
            alone._train(fitter, fitter.output_dir / "training" / f"stage{count + 1}-{identity[:8]}", identity)
            self.network.load_state_dict(alone.network.state_dict(), strict=False)

    def learn(self, fitter: Fitter, name: str) -> None:
        if self.front_end is not None and self.start_from is not None:
            start_from(self.start_from, self.front_end, "cleaner")
        identity = _identity(fitter, self)
        self._run_stages(fitter)
        if self.trainable:
            self._train(fitter, fitter.output_dir / "training" / name, identity)


def _identity(fitter: Fitter, system: CTCSystem) -> str:
    return fingerprint(fitter.identity(system), fitter.material.front_end.settings())


__getattr__ = old_names(__name__)
