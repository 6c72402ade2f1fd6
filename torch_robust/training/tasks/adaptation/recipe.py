"""The steps of an adaptation, from the user's files to a stored model."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import torch

from torch_robust._utils import checks, processes, storage
from torch_robust._utils.configs import packaged
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust.data.read_speech import RATE
from torch_robust.frontends.base import FrontEnd, load_front_end
from torch_robust.frontends.loading import RECOMMENDED, named_folder, packaged_folder
from torch_robust.frontends.spectral import KIND, SpectralFrontEnd
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.training.loop import train
from torch_robust.training.losses.perceptual import PerceptualDistance, PerceptualLoss
from torch_robust.training.schedule import Schedule
from torch_robust.training.task import Run
from torch_robust.training.tasks.adaptation.place import read_place
from torch_robust.training.tasks.adaptation.task import PATIENCE, AdaptationTask

PERCEPTUAL_LOSS = PerceptualLoss(**packaged("experiment", "adapt")["adaptation"]["perceptual_loss"])
_LEAST_GAIN = 0.05  # In the loss, whose spectral part is in dB.
_PART = "adaptation"
_MEASURES = {"loss": "Loss", "snr": "SNR of cleaned speech in the noise, in dB", "wer": "WER on the recordings, in %"}


class Adapted(NamedTuple):
    front_end: FrontEnd
    improved: bool
    before: dict[str, float]
    after: dict[str, float]


def _start(model: str | None, output: Path) -> SpectralFrontEnd:
    folder = packaged_folder(RECOMMENDED, RATE) if model is None else named_folder(model, RATE)
    if storage.read_description(folder).get("kind") != KIND:
        raise ValueError(f"{model} is no spectral front end, so it cannot be adapted; start from {RECOMMENDED}")
    held = storage.model_folder(output)
    if (held / storage.DESCRIPTION).exists():
        runs = storage.read_description(held).get("training")
        is_adapted = isinstance(runs, list) and bool(runs) and runs[-1].get("part") == _PART
        if held.samefile(folder) or not is_adapted:
            raise ValueError(f"{output} holds a model that would be lost; choose another output folder")
    return cast(SpectralFrontEnd, load_front_end(folder, None))


def _distance(loss: PerceptualLoss | None, device: str) -> PerceptualDistance | None:
    """The default gives way without Transformers or a network. One that the user chose fails instead."""
    try:
        return None if loss is None else PerceptualDistance(loss, device)
    except (ImportError, ValueError) as error:
        if loss != PERCEPTUAL_LOSS:
            raise
        say(f"warning: adapting without the loss on Whisper's encoder, which will gain less: {error}")
        return None


def _report(result: Adapted, output: Path) -> None:
    if processes.rank() != 0:
        return
    print("On held-out material, before and after:")
    for key, before in result.before.items():
        print(f"  {_MEASURES[key]}: {before:.2f} -> {result.after[key]:.2f}")
    if result.improved:
        print(f"The adapted model is better, and is in {output}")
    else:
        print(f"The adapted model is no better, so {output} holds the weights that it started from")


@dataclass(frozen=True)
class Adaptation:
    """The ``adaptation`` keys. All but the last are arguments of ``adapt``."""

    model: str | None
    noise: str | None
    recordings: str | None
    speech: str | None
    recognizer: str | None
    language: str | None
    perceptual_loss: PerceptualLoss | None = None

    def __post_init__(self) -> None:
        if self.noise is None and self.recordings is None:
            raise ValueError("noise or recordings must be given, or there is nothing to adapt to")
        if self.recognizer is not None and self.recordings is None:
            raise ValueError("recognizer needs recordings, as a manifest with transcripts; give one, or no recogniser")

    @torch.no_grad()
    def run(self, run: Run) -> Adapted:
        output = run.output_dir
        start = _start(self.model, output).to(run.device)
        recognizer = None
        if self.recognizer is not None:
            recognizer = PretrainedRecognizer(self.recognizer, language=self.language).to(run.device)
        place = read_place((self.noise, self.recordings, self.speech), recognizer, run.device)
        if recognizer is not None and place.transcribed is not None and self.language is None:
            recognizer._settle_language(place.transcribed.train)

        trained = copy.deepcopy(start)
        perceptual = None if place.mixing is None else _distance(self.perceptual_loss, run.device)
        task = AdaptationTask(trained, place, recognizer, perceptual, run)
        before = task.measures()
        train(task, run.schedule, output / "training" / _PART)
        after = task.measures()

        improved = after["loss"] < before["loss"] - _LEAST_GAIN and after.get("wer", 0) <= before.get("wer", 0)
        kept = trained.requires_grad_(False) if improved else start
        trainer = dataclasses.asdict(run.schedule.on(run.device))
        record = {"part": _PART, "seed": run.seed, "trainer": trainer, "improved": improved}
        if recognizer is not None:
            record |= {"recognizer": recognizer.name, "revision": recognizer.revision}
        kept.training_runs = [*start.training_runs, record | {"before": before, "after": after}]
        processes.from_first(lambda: kept.save(output))
        result = Adapted(kept.cpu(), improved, before, after)
        _report(result, output)
        return result


def adapt(
    output: str | Path,
    *,
    model: str | Path | None = None,
    noise: str | Path | None = None,
    recordings: str | Path | None = None,
    speech: str | Path | None = None,
    recognizer: str | Path | None = None,
    language: str | None = None,
    steps: int | None = None,
    device: str = "auto",
) -> Adapted:
    """Adapt a front end to one place, and to one recogniser if there are transcripts. This is ``torch-robust adapt``.

    A fifth of the material is held out. The same call resumes a run that was interrupted. The loss uses Whisper tiny's
    encoder, which needs the ``recognizers`` extra and one download; without them it warns and goes on.

    Args:
        output: The folder for the model, which then opens with ``pretrained(folder=...)`` and with ``--model``.
        model: The packaged or saved spectral front end to start from; by default, the recommended one.
        noise: A file, folder or manifest of the place's noise, with nobody talking.
        recordings: Likewise, of speech in that place. The noise is taken from its pauses.
        speech: Likewise, of clean speech to mix with the noise. By default an hour of LibriSpeech is fetched once.
        recognizer: Whisper or a CTC model, through whose loss the front end also learns. ``recordings`` must then be a
            manifest with transcripts.
        language: Of those transcripts. By default the checkpoint's, or else the speech's; "auto" allows a mixture.
        steps: The most training steps; by default, those of ``experiment=adapt``.
        device: "auto" is a GPU where there is one.

    Returns:
        The ``front_end`` that was stored, on the CPU, and whether it ``improved``; if not, it has its first weights.
        ``before`` and ``after`` training, the held-out "loss", with the "snr" of cleaned speech and the "wer" where
        there is material to measure them.

    Example:
        >>> import soundfile
        >>> from torch_robust.data import demo
        >>> soundfile.write("hum.wav", 0.1 * torch.randn(80000).cumsum(0).sin(), 16000)
        >>> soundfile.write("clean.wav", torch.cat([item.waveform for item in demo(16000).train[:9]]), 16000)
        >>> result = adapt("adapted", noise="hum.wav", speech="clean.wav", steps=2)  # doctest: +ELLIPSIS
        On held-out material, before and after: ...
        >>> result.front_end.enhance(torch.randn(1, 16000)).shape
        torch.Size([1, 16000])
    """
    given = {"model": model, "noise": noise, "recordings": recordings, "speech": speech, "recognizer": recognizer}
    paths = {name: None if path is None else str(path) for name, path in given.items()}
    recipe = Adaptation(**paths, language=language, perceptual_loss=PERCEPTUAL_LOSS)
    device = choose_device(device)
    schedule = Schedule(**packaged("experiment", "adapt", device)["trainer"])
    if steps is not None:
        every = min(math.ceil(checks.integer("steps", steps) / PATIENCE), schedule.checkpoint_every)
        schedule = dataclasses.replace(schedule, steps=steps, checkpoint_every=every)
    with processes.reserving(Path(output)):
        return recipe.run(Run(schedule, Path(output), device, packaged("simulation", "place")))
