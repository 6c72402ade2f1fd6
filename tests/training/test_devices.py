"""Every task on an imitation of a GPU, which refuses tensors of the host and counts waits."""

import dataclasses
import sys

import pytest
import soundfile
import torch

from benchmarks.imitation import DEVICE, imitating
from tests.helpers import spectral, write_manifest
from torch_robust.data import demo
from torch_robust.experiments import run
from torch_robust.experiments.config import compose
from torch_robust.training import loop


class _EnoughError(Exception):
    pass


@pytest.fixture
def overrides(keys, tiny_recognizers, tmp_path):
    write_manifest(tmp_path, [item._replace(id=f"u{index}") for index, item in enumerate(demo(16000).train[:20])])
    soundfile.write(tmp_path / "noise.wav", 0.1 * torch.randn(48000), 16000)
    spectral(False, 16000).save(tmp_path / "start")
    whisper = tiny_recognizers["whisper"]
    own = "data=own", f"data.corpus.train={tmp_path}/list.csv", "data.train_noises=[white]"
    hmm = *own, "prior.components=4", "recognizer.gaussians=1", "network.components=4"
    v2 = "experiment=general-v2", *keys, f"pretraining.perceptual_loss.recognizer={whisper}"
    adapt = f"noise={tmp_path}/noise.wav", f"speech={tmp_path}/list.csv", f"model={tmp_path}/start"
    return {
        "spectra": [*v2, "pretraining.perceptual_loss.first_step=0"],
        "features": [*v2, "pretraining.spectra=false"],
        "small": ["experiment=pretrained", *own, "pretraining.sizes.components=4", "pretraining.sizes.layers=1"],
        "adaptation": ["experiment=adapt", *(f"adaptation.{key}" for key in adapt), "adaptation.perceptual_loss=null"],
        "joint": ["experiment=joint", *own, "joint.noise=recorded", "joint.language=en", f"joint.recognizer={whisper}"],
        "hybrid": [*hmm, "method=network_noise"],
        "discriminative": [*hmm, "method=algonquin_discriminative"],
        "ctc": [*own, "method=ctc", "network.width=32", "network.layers=1"],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "task", ["spectra", "features", "small", "adaptation", "joint", "hybrid", "discriminative", "ctc"]
)
def test_a_step_stays_on_the_device_and_our_code_waits_for_nothing(task, overrides, tmp_path, monkeypatch):
    job = compose([*overrides[task], "trainer.batch_size=2", "device=cpu", f"output_dir={tmp_path}/out"])
    update = loop.update
    waits = []

    def counted(*arguments):
        update(*arguments)
        waits.append(imitation.total()["waits"])
        if len(waits) == 3:
            raise _EnoughError

    monkeypatch.setattr(loop, "update", counted)
    monkeypatch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", lambda *_: None)
    monkeypatch.setattr("transformers.PreTrainedModel.train", torch.nn.Module.train)  # Its own knows the real devices.
    with imitating() as imitation, pytest.raises(_EnoughError):
        run.train(dataclasses.replace(job, device=str(DEVICE)))
    # Transformers looks for packed sequences in each pass of a decoder: that of the teacher, and of the student.
    assert waits[2] - waits[1] <= (2 if task == "joint" else 0)
