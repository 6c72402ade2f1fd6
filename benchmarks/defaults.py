"""Each module with its constructor's defaults against the same module as a config sets it, on dev data.

    python benchmarks/defaults.py [CLASS ...]

The modules that are not listed here have their defaults in their configs.
"""

import argparse
import functools
import inspect
import json
from collections.abc import Iterator

import hydra
from tune import configured, trained

DIGITS = ("data.tuning_repeats=1",)
ISOLATED = ("experiment=digits_slds", *DIGITS)
USERS = {
    "Recognizer": ("cmn", DIGITS),
    "AlgonquinLayer": ("algonquin", DIGITS),
    "InteractionLikelihood": ("algonquin", DIGITS),
    "QuietFramesNoise": ("algonquin", DIGITS),
    "EnvEM": ("envem", DIGITS),
    "CepstralAlgonquin": ("algonquin_cepstral", DIGITS),
    "FeatureVTS": ("vts1", DIGITS),
    "SpectralSubtraction": ("spectral_subtraction", DIGITS),
    "SoftScores": ("log_mel_soft", DIGITS),
    "ClusterReconstruction": ("cluster", DIGITS),
    "CorrelationReconstruction": ("correlation", DIGITS),
    "NoiseMask": ("cluster", DIGITS),
    "PosteriorMask": ("cluster_posterior", DIGITS),
    "AdaptiveStereoMapper": ("adaptive_ssm", DIGITS),
    "SARHMM": ("sar_hmm", (*ISOLATED, "data.tuning.noises=[]")),
    "ARSLDS": ("ar_slds", ISOLATED),
}


def resets(node: dict, path: str, name: str) -> Iterator[str]:
    """Overrides that give the class ``name`` its default wherever the config differs."""
    target = hydra.utils.get_object(node["_target_"])
    for key, parameter in inspect.signature(target).parameters.items():
        value = node.get(key, parameter.default)
        if isinstance(value, dict):
            yield from resets(value, f"{path}.{key}", name)
        elif target.__name__ == name and parameter.default is not parameter.empty:
            default = list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
            if key in node and value != default:
                yield f"{path}.{key}={json.dumps(default)}"


@functools.cache
def wer(method: str, overrides: tuple[str, ...]) -> float:
    _, _, found = trained(method, list(overrides))
    return 100 - found


def compare(name: str) -> None:
    method, shared = USERS[name]
    node = configured(method, list(shared)).method[method]
    # The estimator is a reference to a config of its own, so it is changed there.
    path = "noise_estimator" if name == "QuietFramesNoise" else f"method.{method}"
    changes = tuple(resets(node.get(path, node), path, name))
    if not changes:
        print(f"{name} in {method}: the config has the defaults")
        return
    keys = ", ".join(change.partition("=")[0].rpartition(".")[2] for change in changes)
    figures = f"WER with the config {wer(method, shared):.1f}, with the defaults {wer(method, shared + changes):.1f}"
    print(f"{name} in {method}: {figures} ({keys})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CLASS", help="default: all")
    names = parser.parse_args().names
    if unknown := set(names) - set(USERS):
        parser.error(f"there is no comparison for {unknown.pop()!r}")
    for name in names or USERS:
        compare(name)
