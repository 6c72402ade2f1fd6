"""Why the digit models lose accuracy on AN4's digits: the microphone, the penalty or the voices. Dev data only.

    python benchmarks/other_corpus.py

Each row gives the WER on clean speech, in the tuning noises, and in those behind a random equaliser. The
penalty is the one chosen on the training corpus; the brackets hold the WER under the best one.
"""

import dataclasses

import soxr
import torch
from tune import configured, trained

from torch_robust.data import Utterance, an4_digits
from torch_robust.data.batches import Batches
from torch_robust.data.noises import seeded
from torch_robust.evaluation.conditions import Condition
from torch_robust.experiments.systems.base import dev_accuracies
from torch_robust.training.material import Material

RATE = 8000
SPEEDS = 1.0, 0.9, 1.1
SYSTEMS = {
    "cmn": ("cmn", []),
    "algonquin, following the level": ("algonquin", ["~method.algonquin.cleaner.level"]),
    "algonquin": ("algonquin", []),
}


def equalised(utterance: Utterance) -> Utterance:
    """Through a smooth curve over the mel scale, whose three cosines have deviations of 10, 5 and 3 dB."""
    spectrum = torch.fft.rfft(utterance.waveform)
    mels = (torch.linspace(0, RATE / 2, len(spectrum)) / 700).log1p()
    cosines = (torch.pi * torch.arange(1, 4)[:, None] * mels / mels[-1]).cos()
    decibels = (torch.tensor([10, 5, 3]) * torch.randn(3, generator=seeded(utterance.id))) @ cosines
    return utterance._replace(waveform=torch.fft.irfft(spectrum * 10 ** (decibels / 20), len(utterance.waveform)))


def in_noise(utterances: list[Utterance], material: Material) -> Batches:
    noises = list(material.noises(material.data.tuning.noises).items())
    heard = []
    for step, snr in enumerate((20, 15, 10, 5, 0)):
        for index, utterance in enumerate(utterances):
            name, recording = noises[(index + 3 * step) % len(noises)]
            heard.append(Condition("dev", name, snr, recording).apply(utterance, RATE, step))
    return Batches(heard, material.front_end)


def at_other_speeds(material: Material) -> list[torch.Tensor]:
    """The training speech, with two thirds of it played slower or faster: more kinds of voice."""
    features = []
    for index, utterance in enumerate(material.train):
        samples = soxr.resample(utterance.waveform.numpy(), RATE * SPEEDS[index % len(SPEEDS)], RATE)
        features.append(material.front_end(torch.from_numpy(samples)[None]).log_mel[0])
    return features


@torch.no_grad()
def main() -> None:
    _, fitter, _ = trained("cmn", [])
    penalties = configured("cmn", []).penalties
    material = fitter.material
    dev = an4_digits(RATE).dev
    tests = Batches(dev, material.front_end), in_noise(dev, material), in_noise(list(map(equalised, dev)), material)
    for voices, utterances in {"as recorded": material.clean, "at three speeds": at_other_speeds(material)}.items():
        fitter.speech = dataclasses.replace(fitter.speech, utterances=utterances)
        for name, (method, overrides) in SYSTEMS.items():
            system, _, own = trained(method, overrides)
            chosen = penalties.index(float(system.words.insertion_penalty))
            found = [100 - dev_accuracies(system, batches, penalties) for batches in tests]
            cells = ", ".join(f"{row[chosen]:.1f} ({row.min():.1f})" for row in found)
            print(
                f"{name}, trained {voices}: {cells}; own corpus {100 - own:.1f}, penalty {penalties[chosen]}",
                flush=True,
            )


if __name__ == "__main__":
    main()
