"""Stores a tiny model of each kind in today's format, with what it computes. Run it once for each format version.

python -m tests.stored.make
"""

import tempfile
from pathlib import Path

import safetensors.torch
import torch

from tests.helpers import noisy_digits, shrunk, spectral
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust._utils.storage import FORMAT_VERSION
from torch_robust.data import Corpus, Utterance, add_noise, demo_takes
from torch_robust.data.batches import Batch
from torch_robust.experiments import methods as training
from torch_robust.experiments.config import compose
from torch_robust.experiments.model import Model
from torch_robust.frontends.robust import small_front_end

FOLDER = Path(__file__).parent
# Between them, these hold every class that a shipped config can store.
METHODS = """
    adaptive_ssm_fmllr algonquin_cepstral algonquin_dynamic algonquin_online algonquin_split2 ar_slds_coloured
    cluster_classifier cluster_posterior cluster_soft correlation envem_channel imputed log_mel_soft model_vts
    network_noise splice states vts1
""".split()  # noqa: SIM905
LIMITS = {"states": 2, "gaussians": 1, "components": 4, "clusters": 2, "width": 4, "layers": 1, "steps": 2}
LIMITS |= {"cepstra": 3, "size": 9, "clean_size": 9, "noisy_size": 9}


@torch.no_grad()
def outputs(folder, noisy):
    """What each model in ``folder`` makes of a waveform."""
    model = Model.load(folder / "recognition")
    batch = Batch([Utterance("take", noisy, ("one",), "speaker")], model.front_end)
    results = {"front_end": RobustFrontEnd.pretrained(8000, folder=folder / "front_end").enhance(noisy[None])}
    for name in model.methods:
        system = model.system(name)
        results[name] = system.scores(batch) if system.words else system.models[0](*batch.waveforms).log_likelihood
    return results


@torch.no_grad()
def spectral_outputs(folder, noisy):
    results = {}
    for name in ("general", "live"):
        module = RobustFrontEnd.pretrained(8000, folder=folder / name)
        mean, variance, _, _ = module.estimate(noisy[None])
        results |= {f"{name} mean": mean, f"{name} variance": variance, f"{name} audio": module.enhance(noisy[None])}
    return results


def store_spectral(folder):
    folder.mkdir()  # A released version's files never change.
    for name, causal in (("general", False), ("live", True)):
        module = spectral(causal)
        module.dry = 0.2
        for parameter in module.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        module.save(folder / name)
    noisy = noisy_digits(8000, 0.5)[0]
    expected = {name: value.contiguous() for name, value in spectral_outputs(folder, noisy).items()}
    safetensors.torch.save_file(expected | {"input": noisy}, folder / "expected.safetensors")


def main(folder):
    folder.mkdir()  # A released version's files never change.
    store_spectral(folder / "spectral")
    parts = ([take for take in part if take.words in (("one",), ("two",))][::2] for part in demo_takes(8000))
    corpus = Corpus(*parts)
    with tempfile.TemporaryDirectory() as scratch:
        config = compose([f"method=[{','.join(METHODS)}]", "front_end.bands=13", "device=cpu", f"output_dir={scratch}"])
        config.method.update(shrunk(config.method, LIMITS))
        model, _ = training.train(config, corpus)
    model.folder = folder / "recognition"
    model.save()

    sizes = {"components": 4, "iterations": 2, "width": 4, "layers": 2}
    front_end = small_front_end(MelFrontEnd(8000, bands=6), **sizes)
    for parameter in front_end.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    front_end.save(folder / "front_end")

    speech = corpus.test[0].waveform
    noisy = add_noise(speech, torch.randn_like(speech), 10, 8000)
    expected = {name: value.contiguous() for name, value in outputs(folder, noisy).items()}
    safetensors.torch.save_file(expected | {"input": noisy}, folder / "expected.safetensors")


if __name__ == "__main__":
    main(FOLDER / f"version{FORMAT_VERSION}")
