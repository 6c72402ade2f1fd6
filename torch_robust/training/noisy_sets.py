"""Noisy versions of the training and dev speech, mixed once and kept."""

import itertools
from collections.abc import Sequence

from torch_robust._utils import processes
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import pick
from torch_robust.data.noises import seeded
from torch_robust.evaluation.conditions import CLEAN, Condition, Distortion
from torch_robust.training.material import Material

SNRS = None, 20, 15, 10, 5, 0


def noisy_copies(material: Material, copies: int, snrs: Sequence[float | None] = SNRS) -> list[Utterance]:
    """Noisy copies of the training speech, each paired with its source. A corpus's own pairs come as they are."""
    if own := [utterance.swapped() for utterance in material.train if utterance.paired is not None]:
        return own
    noises = list(material.noises(material.data.train_noises).items())
    generator = seeded("mixtures", material.seed)
    mixed = []
    for copy, utterance in itertools.product(range(copies), material.train):
        name, recording = noises[pick(len(noises), generator)]
        snr = snrs[pick(len(snrs), generator)]
        mixed.append(Condition("train", name, snr, recording).apply(utterance, material.sample_rate, copy))
    return mixed


def tuning_set(material: Material) -> Batches:
    """This process's share of the dev speech, clean and at 20 to 0 dB. The noise changes with the speaker."""
    noises = list(material.noises(material.data.tuning.noises).items())
    distortion = Distortion.of(material.data.tuning)
    speakers = sorted({utterance.speaker for utterance in material.dev})
    # A session is a repeat, a step down the SNRs and a speaker. Clean speech comes once.
    sessions = [(0, 0, speaker) for speaker in range(len(speakers))]
    if noises:
        sessions += itertools.product(range(material.data.tuning_repeats), range(1, len(SNRS)), range(len(speakers)))

    mixed = []
    for repeat, step, speaker in processes.shard(sessions):
        name, recording = noises[(speaker + 3 * step + 5 * repeat) % len(noises)] if step else (CLEAN, None)
        condition = Condition("dev", name, SNRS[step], recording, distortion)
        for utterance in material.dev:
            if utterance.speaker == speakers[speaker]:
                noisy = condition.apply(utterance, material.sample_rate, repeat)
                mixed.append(noisy._replace(speaker=f"{repeat}/{step}/{speaker}"))
    return Batches(mixed, material.front_end)
