"""The steps of an adaptation, from the user's files to a stored model."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_robust._utils import checks, processes, storage
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.precision import has_bfloat16
from torch_robust.data.corpora import Utterance
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.adapting import scenes
from torch_robust.experiments.adapting.material import Material, read_material
from torch_robust.experiments.adapting.objective import AdaptationObjective, HeldOut
from torch_robust.experiments.feeding.scenes import Scene, stacked
from torch_robust.experiments.schema import Adaptation, PerceptualLoss, Schedule
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.loading import RECOMMENDED, load_front_end, named_folder, packaged_folder
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.training.loop import batch_items, optimize
from torch_robust.training.workers import Ahead

SCHEDULE = Schedule(steps=150, batch_size=4, learning_rate=0.0015, weight_decay=0.0, autocast=True, checkpoint_every=30)
PERCEPTUAL_LOSS = PerceptualLoss("openai/whisper-tiny", encoder_weight=100)
_PATIENCE = 3
_LEAST_GAIN = 0.05  # In the loss, whose spectral part is in dB.
_SCENES_TO_AN_UTTERANCE = 4
_PART = "adaptation"
_MEASURES = {"loss": "Loss", "snr": "SNR of cleaned speech in the noise, in dB", "wer": "WER on the recordings, in %"}


class Adapted(NamedTuple):
    front_end: FrontEnd
    improved: bool
    before: dict[str, float]
    after: dict[str, float]


def _start(model: str | None, output: Path) -> SpectralFrontEnd:
    folder = packaged_folder(RECOMMENDED, RATE) if model is None else named_folder(model, RATE)
    front_end = None
    if storage.read_description(folder).get("kind") != storage.RECOGNITION_KIND:
        front_end = load_front_end(folder, None)
    if not isinstance(front_end, SpectralFrontEnd):
        raise ValueError(f"{model} is no spectral front end, so it cannot be adapted; start from {RECOMMENDED}")
    held = storage.model_folder(output)
    if (held / storage.DESCRIPTION).exists():
        runs = storage.read_description(held).get("training")
        is_adapted = isinstance(runs, list) and bool(runs) and runs[-1].get("part") == _PART
        if held.samefile(folder) or not is_adapted:
            raise ValueError(f"{output} holds a model that would be lost; choose another output folder")
    return front_end


def _available(loss: PerceptualLoss | None) -> PerceptualLoss | None:
    """The default gives way without Transformers or a network. One that the user chose fails instead."""
    if loss is None or loss != PERCEPTUAL_LOSS:
        return loss
    try:
        PretrainedRecognizer(loss.recognizer)
    except (ImportError, ValueError) as error:
        say(f"warning: adapting without the loss on Whisper's encoder, which will gain less: {error}")
        return None
    return loss


def _batch(
    material: Material, size: int, items: Sequence[int], seed: int, step: int
) -> tuple[Scene | None, list[Utterance]]:
    """One process's ``items`` of a step. Every transcribed utterance comes once before any comes again."""
    mixed = None
    if material.mixing is not None:
        mixed = stacked([scenes.scene(material.mixing, seeded(_PART, seed, step, item)) for item in items], "cpu")
    utterances = []
    if material.transcribed is not None:
        train = material.transcribed.train
        count = max(size // _SCENES_TO_AN_UTTERANCE, size // len(items))  # At least one for each process.
        for item in [item for item in items if item < count]:
            epoch, place = divmod(step * count + item, len(train))
            utterances.append(train[int(torch.randperm(len(train), generator=seeded(_PART, seed, epoch))[place])])
    return mixed, utterances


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


@torch.no_grad()
def run_adaptation(
    recipe: Adaptation, schedule: Schedule, output: Path, device: str, seed: int = 0, workers: int = 0
) -> Adapted:
    if not has_bfloat16(torch.device(device)):
        schedule = dataclasses.replace(schedule, autocast=False)
    items = batch_items(schedule)
    start = _start(recipe.model, output).to(device)
    recognizer = None
    if recipe.recognizer is not None:
        recognizer = PretrainedRecognizer(recipe.recognizer, language=recipe.language).to(device)
    material = read_material(recipe, recognizer, device)
    if recognizer is not None and material.transcribed is not None and recipe.language is None:
        recognizer._settle_language(material.transcribed.train)
    batches = Ahead(functools.partial(_batch, material, schedule.batch_size, items, seed), workers)

    def batch_at(step: int) -> tuple[Scene | None, list[Utterance]]:
        mixed, utterances = batches(step)
        return None if mixed is None else Scene(*(tensor.to(device) for tensor in mixed)), utterances

    trained = copy.deepcopy(start)
    perceptual = None if material.mixing is None else _available(recipe.perceptual_loss)
    objective = AdaptationObjective(trained, recognizer, perceptual)
    held_out = HeldOut(material, trained, objective, device)
    before = held_out.measures()
    losses = perceptual, recognizer and repr(recognizer._identity())
    identity = seed, start.state_dict(), material.identity(), losses
    folder = output / "training" / _PART
    optimize(objective, batch_at, lambda: -held_out.loss(), schedule, folder, identity, patience=_PATIENCE)
    after = held_out.measures()

    improved = after["loss"] < before["loss"] - _LEAST_GAIN and after.get("wer", 0) <= before.get("wer", 0)
    kept = trained.requires_grad_(False) if improved else start
    run = {"part": _PART, "seed": seed, "trainer": dataclasses.asdict(schedule), "improved": improved}
    if recognizer is not None:
        run |= {"recognizer": recognizer.name, "revision": recognizer.revision}
    kept.training_runs = [*start.training_runs, run | {"before": before, "after": after}]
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
        steps: The most training steps; 150 by default.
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
    schedule = SCHEDULE
    if steps is not None:
        every = min(math.ceil(checks.integer("steps", steps) / _PATIENCE), SCHEDULE.checkpoint_every)
        schedule = dataclasses.replace(SCHEDULE, steps=steps, checkpoint_every=every)
    device = choose_device(device)
    with processes.reserving(Path(output)):
        return run_adaptation(recipe, schedule, Path(output), device)
