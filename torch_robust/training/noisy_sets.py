"""Noisy versions of the training and dev speech, mixed once and kept."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import torch

from torch_robust._utils import processes
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import pick
from torch_robust.data.noises import seeded
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.training.material import Material

SNRS = None, 20, 15, 10, 5, 0
_HOST = torch.device("cpu")  # The mixtures are kept, and a device may not hold those of a large corpus.


def noisy_copies(material: Material, copies: int, snrs: Sequence[float | None] = SNRS) -> list[Utterance]:
    """Noisy copies of the training speech, each paired with its source. A corpus's own pairs come as they are."""
    train = list(material.train)
    if own := [utterance.swapped() for utterance in train if utterance.paired is not None]:
        return own
    noises = list(material.noises(material.data.train_noises).items())
    generator = seeded("mixtures", material.seed)
    sharing = defaultdict(list)  # The utterances of a copy that have the same noise and SNR.
    for copy, index in itertools.product(range(copies), range(len(train))):
        noise = pick(len(noises), generator)
        snr = snrs[pick(len(snrs), generator)]
        sharing[copy, noise, snr].append(index)

    mixed = train * copies
    for (copy, noise, snr), indices in sharing.items():
        name, recording = noises[noise]
        clean = [train[index] for index in indices]
        noisy = Condition("train", name, snr, recording).apply_all(clean, material.sample_rate, _HOST, copy)
        for index, utterance in zip(indices, noisy, strict=True):
            mixed[copy * len(train) + index] = utterance
    return mixed


def tuning_set(material: Material) -> Batches:
    """This process's share of the dev speech, clean and at 20 to 0 dB. The noise changes with the speaker."""
    noises = list(material.noises(material.data.tuning.noises).items())
    speakers = sorted({utterance.speaker for utterance in material.dev})
    # A session is a repeat, a step down the SNRs and a speaker. Clean speech comes once.
    sessions = [(0, 0, speaker) for speaker in range(len(speakers))]
    if noises:
        sessions += itertools.product(range(material.data.tuning_repeats), range(1, len(SNRS)), range(len(speakers)))

    mixed = []
    for repeat, step, speaker in processes.shard(sessions):
        name, recording = noises[(speaker + 3 * step + 5 * repeat) % len(noises)] if step else (CLEAN, None)
        condition = Condition("dev", name, SNRS[step], recording, material.data.tuning)
        spoken = [utterance for utterance in material.dev if utterance.speaker == speakers[speaker]]
        noisy = condition.apply_all(spoken, material.sample_rate, _HOST, repeat)
        mixed += [utterance._replace(speaker=f"{repeat}/{step}/{speaker}") for utterance in noisy]
    return Batches(mixed, material.front_end)
