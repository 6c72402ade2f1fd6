"""Random models and small signals that several test files share."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch

import torch_robust
from torch_robust import FullMixture, MelFrontEnd, Mixture, SwitchingParams
from torch_robust.data import add_noise, read_audio
from torch_robust.data.corpora import DEMO_FOLDER
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.streaming import LiveFilter, StreamingEnhancer

ROOT = Path(__file__).parents[1]
TINY = {"channels": 4, "width": 4, "mel_channels": 4, "inference": True}
SPECTRAL_NAMES = [name for name in PRETRAINED_NAMES if name != "small"]

WHISPER = "openai/whisper-tiny"
WAV2VEC2 = "facebook/wav2vec2-base-960h"
PACKAGES = "functional features mixtures environment missing stereo switching recognition data experiments.systems"
PACKAGES += " frontends simulation evaluation training"


def _public():
    names = {"LiveFilter": LiveFilter, "StreamingEnhancer": StreamingEnhancer}
    for package in [torch_robust] + [importlib.import_module(f"torch_robust.{name}") for name in PACKAGES.split()]:
        names |= {name: getattr(package, name) for name in package.__all__}
    return {name: value for name, value in names.items() if callable(value)}


PUBLIC = _public()


def on_cuda(*parameters):
    """A test's parameters where there is a GPU, and none elsewhere. ``pytest -m cuda`` picks these tests."""
    return [pytest.param(*parameters, marks=pytest.mark.cuda)] if torch.cuda.is_available() else []


def mixture(*shape, centre=0.0, spread=2.0, variance=1.0, dtype=torch.float32):
    weights, means = (
        torch.randn(shape[:-1], dtype=dtype).softmax(-1),
        centre + spread * torch.randn(shape, dtype=dtype),
    )
    return Mixture(weights, means, variance * (0.3 + torch.rand(shape, dtype=dtype)))


def covariances(*shape, dtype=torch.float64):
    roots = torch.randn(*shape, shape[-1], dtype=dtype) / shape[-1] ** 0.5
    return roots @ roots.mT + 0.1 * torch.eye(shape[-1], dtype=dtype)


def full_mixture(count, size, dtype=torch.float64):
    return FullMixture(*mixture(count, size, dtype=dtype)[:2], covariances(count, size, dtype=dtype))


def sample(model, count):
    chosen = torch.multinomial(model.weights, count, replacement=True)
    noise = torch.randn_like(model.means[chosen])
    if isinstance(model, FullMixture):
        return model.means[chosen] + (torch.linalg.cholesky(model.covariances)[chosen] @ noise[..., None])[..., 0]
    return model.means[chosen] + model.variances[chosen].sqrt() * noise


def switching_params(states, hidden, visible, dtype=torch.float64):
    def normal(*shape):
        return torch.randn(*shape, dtype=dtype)

    return SwitchingParams(
        normal(states).softmax(-1),
        normal(states, states).softmax(-1),
        3 * normal(states, hidden),
        covariances(states, hidden, dtype=dtype),
        0.95 * torch.linalg.qr(normal(states, hidden, hidden)).Q,
        0.1 * covariances(states, hidden, dtype=dtype),
        normal(states, visible, hidden),
        0.3 * covariances(states, visible, dtype=dtype),
    )


def spectral(causal, sample_rate=8000):
    """A tiny, untrained model like ``live`` or ``general``."""
    return SpectralFrontEnd(MelFrontEnd(sample_rate), causal=causal, **TINY)


def relative_error(value, reference):
    return float((value - reference).detach().abs().max() / reference.detach().abs().max().clamp_min(1e-6))


def python(*arguments, cwd=ROOT, **environment):
    """Run Python in a new process and return its output."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def torchrun(*arguments, **settings):
    """``python``, in two processes."""
    launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    return python(*launcher, *arguments, **settings)


def noisy_digits(sample_rate=16000, seconds=2.0, snr=5):
    """Demo speech in white noise, and the speech alone."""
    speech = read_audio(DEMO_FOLDER / "en-us-m1.wav", sample_rate, end=seconds)
    speech = 0.3 * speech / speech.abs().max()
    return add_noise(speech, torch.randn(len(speech)), snr, sample_rate), speech


def taking_turns():
    """``(2, samples)`` of 6 s at 16 kHz: half of the demo's sentence in the first 2 s, and the rest from 3 to 5 s."""
    sides = torch.zeros(2, 6, 16000)
    sides[0, :2], sides[1, 3:5] = read_audio(DEMO_FOLDER / "sentence.flac", 16000, start=0.5, end=4.5).view(2, 2, -1)
    return 0.3 * sides.flatten(1) / sides.abs().max()


def snr_db(signal, reference):
    return float(10 * (reference.square().sum() / (signal - reference).square().sum()).log10())


def shrunk(node, limits):
    """A config in which no number is above the limit for its key."""
    if not isinstance(node, dict):
        return node
    return {
        key: min(value, limits[key]) if key in limits and isinstance(value, int) else shrunk(value, limits)
        for key, value in node.items()
    }


def hub_recognizer(name):
    """Skips if the files cannot be had, and so never hides a fault of our own loading."""
    transformers = pytest.importorskip("transformers")
    try:
        transformers.AutoConfig.from_pretrained(name)
    except OSError:
        pytest.skip(f"needs {name} from the Hugging Face Hub")
    return torch_robust.recognition.PretrainedRecognizer(name)


def write_manifest(folder, utterances):
    folder.mkdir(parents=True, exist_ok=True)
    for item in utterances:
        soundfile.write(folder / f"{item.id}.wav", item.waveform, 16000, "FLOAT")
    rows = [f"{item.id}.wav,{' '.join(item.words)}" for item in utterances]
    (folder / "list.csv").write_text("\n".join(["path,text", *rows]))
    return folder / "list.csv"
