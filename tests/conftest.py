import copy
import os
from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import settings

from tests.helpers import WAV2VEC2, WHISPER, hub_recognizer
from torch_robust.cli import main
from torch_robust.data import Utterance, read_audio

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
    folder = recordings / "librispeech"
    if not folder.is_dir():
        pytest.skip(f"needs {folder}")
    texts = dict(line.split(maxsplit=1) for line in (folder / "transcripts.txt").read_text().splitlines())
    files = [file for file in sorted(folder.glob("*/*.flac")) if 2 < soundfile.info(file).duration < 7][:12]
    return [
        Utterance(file.stem, read_audio(file, 16000), tuple(texts[file.stem].split()), file.parent.name)
        for file in files
    ]


@pytest.fixture(scope="session")
def tiny_recognizers(whisper, wav2vec2, tmp_path_factory):
    """Folders with a random Whisper and a random wav2vec 2.0 that have the real tokenizers, and train in no time."""
    whisper_sizes = {"d_model": 8, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    whisper_sizes |= {"encoder_attention_heads": 1, "decoder_attention_heads": 1, "init_std": 0.3}
    ctc_sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    ctc_sizes |= {"conv_dim": [8] * 7, "output_hidden_size": 16}
    folders = {}
    for name, real, sizes in (("whisper", whisper, whisper_sizes), ("wav2vec2", wav2vec2, ctc_sizes)):
        torch.manual_seed(0)
        config = copy.deepcopy(real.model.config)
        config.update(sizes)
        tiny = copy.deepcopy(real)
        tiny.backend.model = type(real.model)(config)
        if name == "whisper":
            tiny.model.generation_config = real.model.generation_config
        folders[name] = tmp_path_factory.mktemp(name)
        tiny.save(folders[name])
    return folders
