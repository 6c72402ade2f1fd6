"""Models of every released format still open and compute the same; anything else is refused by name."""

import json
import lzma
import pickle
import shutil

import pytest
import safetensors.torch
import torch

from tests import test_promises
from tests.helpers import relative_error
from tests.stored.make import FOLDER, outputs, spectral_outputs
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust._utils.storage import FORMAT_VERSION
from torch_robust.data import Utterance
from torch_robust.data.batches import Batch
from torch_robust.experiments.model import Model
from torch_robust.frontends.stream_state import StreamState
from torch_robust.frontends.streaming import CausalState, WindowState


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize(("part", "compute"), [("", outputs), ("spectral", spectral_outputs)])
def test_a_released_format_computes_what_it_did(version, part, compute):
    folder = FOLDER / f"version{version}" / part
    expected = safetensors.torch.load_file(folder / "expected.safetensors")
    found = compute(folder, expected.pop("input"))
    assert found.keys() == expected.keys()
    for name in expected:
        assert relative_error(found[name], expected[name]) < 1e-3, name


def test_modules_pickled_by_a_release_compute_what_they_did():
    with lzma.open(FOLDER / "version1/modules.pickle.xz") as file:
        cases = torch.load(file, weights_only=False)
    assert cases.pop("NeuralSystem").schedule.rate(0) > 0
    for name, (module, x, lengths, expected) in cases.items():
        with torch.no_grad():
            test_promises.assert_same(test_promises.outputs(name, module, x, lengths), expected)


@torch.no_grad()
def test_spectral_modules_pickled_by_a_release_compute_what_they_did_and_can_be_saved(tmp_path):
    with lzma.open(FOLDER / "version1/spectral/modules.pickle.xz") as file:
        cases = torch.load(file, weights_only=False)
    x = cases["input"]
    for name in ("general", "live"):
        module, expected = cases[name]
        module.save(tmp_path / name)
        for twin in (module, RobustFrontEnd.pretrained(8000, folder=tmp_path / name)):
            test_promises.assert_same([twin.enhance(x), *twin.estimate(x)[:2]], expected)
    stream, expected = cases["stream"]
    test_promises.assert_same([stream(x, final=True).waveform], expected)
    system, expected = cases["ctc"]
    test_promises.assert_same(system.estimate(Batch([Utterance("a", x[0], (), "s")], MelFrontEnd(8000))), expected)
    assert system.open_vocabulary


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("frontends.history", "History", StreamState),
        ("frontends.streaming", "StreamState", WindowState),
        ("streaming", "StreamState", WindowState),
        ("streaming", "CausalState", CausalState),
    ],
)
def test_a_pickle_finds_the_class_of_a_streams_state(module, name, now):
    assert pickle.loads(f"ctorch_robust.{module}\n{name}\n.".encode()) is now


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(FOLDER / "version1/recognition", tmp_path / "model")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"format_version": 1', '"format_version": 99', "format version 99"),
        ('"format_version": 1,', '"format_version": 1', "is damaged"),
        ('"vocabulary"', '"words"', "is damaged"),
        ('"ModelVTS"', '"collections.Counter"', "not a class of this release"),
        ('"states": 2', '"states": 3', "do not fit"),
        ('"weights-', '"../weights-', "lacks its weights"),
    ],
)
def test_a_changed_description_is_refused(copy, old, new, named):
    description = copy / "model.json"
    description.write_text(description.read_text().replace(old, new))
    with pytest.raises((ValueError, FileNotFoundError), match=named):
        Model.load(copy).system("model_vts")


def test_cut_off_weights_are_refused(copy):
    weights = copy / json.loads((copy / "model.json").read_text())["weights"]
    weights.write_bytes(weights.read_bytes()[:-4])
    with pytest.raises(ValueError, match="checksum"):
        Model.load(copy)


def test_the_other_kind_is_refused(copy):
    with pytest.raises(ValueError, match="holds a recognition model, not a front end"):
        RobustFrontEnd.pretrained(8000, folder=copy)


def test_broken_weights_never_replace_a_model(copy):
    before, model = {path: path.read_bytes() for path in copy.iterdir()}, Model.load(copy)
    next(iter(model.methods["model_vts"].weights.values())).fill_(torch.nan)
    with pytest.raises(ValueError, match="nothing was written"):
        model.save()
    assert {path: path.read_bytes() for path in copy.iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"dry"', '"wet"', "lacks 'dry'"),
        ('"dry": 0.2', '"dry": 2', "is damaged.*dry must be"),
        ('"width": 4', '"width": 5', "do not fit"),
        ('"width"', '"depth"', "is damaged.*depth"),
        ('"sample_rate"', '"rate"', "is damaged.*sample_rate"),
    ],
)
def test_a_changed_front_end_is_refused(tmp_path, old, new, named):
    description = shutil.copytree(FOLDER / "version1/spectral/live", tmp_path / "model") / "model.json"
    description.write_text(description.read_text().replace(old, new))
    with pytest.raises(ValueError, match=named):
        RobustFrontEnd.pretrained(folder=tmp_path)
