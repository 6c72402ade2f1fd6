import pytest
import soundfile
import torch

from tests.helpers import TINY
from torch_robust.cli import main
from torch_robust.data import demo


@pytest.fixture(scope="session")
def corpora(tmp_path_factory):
    """Tiny folders in the layouts of LibriSpeech, MUSAN and OpenSLR 28."""
    folder = tmp_path_factory.mktemp("corpora")
    generator = torch.Generator().manual_seed(0)

    def write(name, samples):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, 0.5 * samples / samples.abs().max(), 16000)

    for index, item in enumerate(demo(16000).train[:24]):
        write(f"LibriSpeech/train-clean-100/{index % 3}/1/{index % 3}-1-{index}.flac", item.waveform)
        write(f"musan/speech/librivox/speech-librivox-{index % 4}.wav", item.waveform)
    (folder / "LibriSpeech/train-clean-100/0/1/0-1.trans.txt").write_text("0-1-0 ONE")
    real = "RIRS_NOISES/real_rirs_isotropic_noises"
    for name in (
        "musan/noise/free-sound/noise-0",
        "musan/music/fma/music-0",
        f"{real}/RVB2014_type1_noise_largeroom1_1",
    ):
        write(f"{name}.wav", torch.randn(40000, generator=generator))
    (folder / "musan/noise/free-sound/ANNOTATIONS").write_text("noise-0")
    rooms = "RIRS_NOISES/simulated_rirs/smallroom/Room001/Room001-00001", f"{real}/RWCP_type1_rir_circle_ane_imp000"
    for name in (*rooms, f"{real}/air_type1_air_binaural_booth_0_1"):
        write(f"{name}.wav", torch.randn(2000, 2, generator=generator) * torch.linspace(0, -8, 2000).exp()[:, None])
    return folder


@pytest.fixture
def keys(corpora, monkeypatch):
    """For a quick run of a front end's recipe on those folders."""
    monkeypatch.setenv("CORPORA", str(corpora))
    sizes = [f"pretraining.architecture.{key}={value}" for key, value in TINY.items()]
    sounds = "sounds=openslr", "pretraining.hours=0.02", "pretraining.dev_scenes=4"
    return [
        *sizes,
        *sounds,
        "device=cpu",
        "trainer.batch_size=2",
        "trainer.autocast=false",
        "pretraining.compile=false",
    ]


@pytest.fixture
def train(keys, tmp_path):
    return lambda folder, *overrides: main(["train", *keys, f"output_dir={tmp_path / folder}", *overrides])
