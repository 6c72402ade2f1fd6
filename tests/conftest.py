import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.helpers import WAV2VEC2, WHISPER, hub_recognizer
from torch_robust.cli import main
from torch_robust.data import read_speech

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already, and so would their children.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def recordings():
    if "TORCH_ROBUST_DATA" not in os.environ:
        pytest.skip("needs real recordings; set TORCH_ROBUST_DATA")
    return Path(os.environ["TORCH_ROBUST_DATA"])


@pytest.fixture(scope="session")
def demo_run(tmp_path_factory):
    """The output folder of the default experiment, at one SNR."""
    folder = tmp_path_factory.mktemp("demo")
    assert main(["evaluate", f"output_dir={folder}", "snrs=[10]", "device=cpu"]) == 0
    return folder


@pytest.fixture(scope="session")
def whisper():
    return hub_recognizer(WHISPER)


@pytest.fixture(scope="session")
def wav2vec2():
    return hub_recognizer(WAV2VEC2)


@pytest.fixture(scope="session")
def sentences(recordings):
    """Twelve read sentences of 2 to 7 s."""
    return [item for item in read_speech.sentences("test") if 2 < len(item.waveform) / 16000 < 7][:12]
