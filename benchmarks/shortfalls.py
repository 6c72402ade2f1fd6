"""Why Algonquin, EnvEM and stereo adaptation gain less than their papers report. Dev data only.

    python benchmarks/shortfalls.py [GROUP ...]

Each trial prints its accuracy and the mean squared error of the features that the recogniser gets.
"""

import argparse

import torch
from tune import trained

from torch_robust.experiments.feeding.batches import Batch
from torch_robust.experiments.systems import StereoSystem

SHARP = ["recognizer.variance_floor=0.01", "recognizer.silence_floor=0"]
PLAIN_VTS = ["cleaner.temperature=1", "cleaner.exponent=1", "cleaner.error_variance=0.05"]
PLAIN_ALGONQUIN = ["cleaner.temperature=1", "cleaner.likelihood.exponent=1", "cleaner.iterations=3"]
GROUPS = {
    "thesis": [
        ("vts1", []),
        ("algonquin_first", []),
        ("vts1", PLAIN_VTS),
        ("algonquin_first", PLAIN_ALGONQUIN),
        ("vts1", PLAIN_VTS + SHARP),
        ("algonquin_first", PLAIN_ALGONQUIN + SHARP),
        ("algonquin_cepstral", []),
        ("algonquin_cepstral", ["cleaner.shortlist=16"]),
        ("algonquin_cepstral", ["cleaner.temperature=1", "cleaner.exponent=1", *SHARP]),
        ("envem", []),
        ("envem", ["cleaner.iterations=5"]),
        ("algonquin_true_noise", []),
    ],
    "stereo": [("ssm", []), *(("adaptive_ssm", [f"mapper.strength={frames}"]) for frames in (100, 1000, 10000))],
}
# The stereo pairs hold only noise:train, so noise:extra is new to them.
SHARED = {"thesis": [], "stereo": ["data.tuning.noises=[noise:extra]"]}


@torch.no_grad()
def trial(method: str, settings: list[str], shared: list[str]) -> None:
    system, fitter, accuracy = trained(method, [*shared, *(f"method.{method}.{setting}" for setting in settings)])

    def squared_errors(batch: Batch) -> list[torch.Tensor]:
        features = system.recognizer.features
        lengths = batch.frame_lengths
        given = (
            system.mapped(batch) if isinstance(system, StereoSystem) else features(system.clean(batch).mean, lengths)
        )
        return batch.unpadded((given - features(batch.oracle.speech, lengths)).square())

    error = torch.cat(fitter.tuning.map(squared_errors, system.by_speaker)).mean()
    print(f"{accuracy:.1f}%, error {error:.2f}: {method} {' '.join(settings)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: {' and '.join(GROUPS)}")
    groups = parser.parse_args().groups
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()!r}")
    for group in groups or GROUPS:
        for method, settings in GROUPS[group]:
            trial(method, settings, SHARED[group])
