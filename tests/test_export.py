"""Programs from ``torch.export`` serve other sizes than they were traced at, and need nothing of this package."""

import pytest
import torch
from torch.export import Dim

from tests.helpers import mixture, python
from tests.test_promises import assert_same, outputs, setup
from torch_robust import RobustFrontEnd
from torch_robust.commands.check.cases import BANDS, layer

CLEANERS = """
    AlgonquinLayer, AlgonquinLayer shortlist, EnvEM, OnlineNoiseTracker, DynamicAlgonquin, CepstralAlgonquin,
    FeatureVTS, SpectralSubtraction, LevelMatched, ClusterReconstruction, CorrelationReconstruction, MaskedCleaner,
    StereoMapper, AdaptiveStereoMapper, Splice, RobustFrontEnd enhance, RobustFrontEnd live, MelFrontEnd nemo
"""
SIZES = {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}


class Called(torch.nn.Module):
    def __init__(self, name, module):
        super().__init__()
        self.name = name
        self.module = module

    def forward(self, x, lengths):
        return outputs(self.name, self.module, x, lengths)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name.strip() for name in CLEANERS.split(",")])
def test_a_saved_program_serves_any_batch_and_length(name, tmp_path):
    if torch.__version__ < "2.10" and name in ("OnlineNoiseTracker", "AdaptiveStereoMapper"):
        pytest.skip("this torch cannot export it")
    module, x, lengths = setup(name)
    called = Called(name, module)
    program = torch.export.export(called, (x, lengths), dynamic_shapes=(SIZES, {0: Dim.DYNAMIC}))
    assert not any("ops.torch_robust" in part.code for part in program.graph_module.modules() if hasattr(part, "code"))
    torch.export.save(program, tmp_path / "a.pt2")
    loaded = torch.export.load(tmp_path / "a.pt2").module()
    for batch, length in [(5, 7 * x.shape[1] + 3), (1, x.shape[1] // 3)]:
        other = x.std() * torch.randn(batch, length, *x.shape[2:])
        lengths = length - 2 * torch.arange(batch)
        assert_same(loaded(other, lengths), called(other, lengths))


def test_a_layer_takes_its_noise_as_an_input(tmp_path):
    module, noise, x = layer(), mixture(2, BANDS), torch.randn(2, 9, BANDS)
    torch.export.save(torch.export.export(module, (x, noise)), tmp_path / "a.pt2")
    other = mixture(2, BANDS)
    assert_same(torch.export.load(tmp_path / "a.pt2").module()(x, other)[:3], module(x, other)[:3])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "preset"), [("small", None), ("general", "whisper")])
def test_a_packaged_front_end_loads_where_this_package_is_missing(name, preset, tmp_path):
    module = RobustFrontEnd.pretrained(name=name, preset=preset)
    program = torch.export.export(module, (torch.zeros(2, 4000),), dynamic_shapes=(SIZES,))
    torch.export.save(program, tmp_path / "a.pt2")
    waveform = 0.1 * torch.randn(3, 9001)
    torch.save(waveform, tmp_path / "in.pt")
    script = """
import sys, torch
sys.modules["torch_robust"] = None
torch.save(torch.export.load("a.pt2").module()(torch.load("in.pt")), "out.pt")
"""
    python("-c", script, cwd=tmp_path)
    assert_same(torch.load(tmp_path / "out.pt"), module(waveform))
