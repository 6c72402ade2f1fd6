"""``save``, and the ways in which its folder is opened."""

import pytest
import soundfile
import torch

import torch_robust as tr
from tests import test_promises
from tests.helpers import noisy_digits, snr_db, spectral
from torch_robust import RobustFrontEnd, environment
from torch_robust._utils import storage
from torch_robust.cli import main
from torch_robust.commands.check import cases
from torch_robust.frontends import describing
from torch_robust.frontends.loading import PRETRAINED_NAMES

STORABLE = storage.public_modules(describing._PACKAGES)


@pytest.mark.parametrize("name", [name for name in test_promises.CASES if name.split()[0] in STORABLE])
@torch.no_grad()
def test_a_description_rebuilds_every_module(name):
    module, x, lengths = test_promises.setup(name)
    twin = describing.rebuilt(describing.described(module))
    twin.load_state_dict(module.state_dict())
    expected = test_promises.outputs(name, module, x, lengths)
    test_promises.assert_same(test_promises.outputs(name, twin, x, lengths), expected, 0)


@pytest.mark.parametrize("name", PRETRAINED_NAMES)
def test_a_trained_front_end_keeps_its_answers(tmp_path, name):
    module = RobustFrontEnd.pretrained(name=name, preset="whisper").requires_grad_()
    module.dry = 0.35
    noisy, speech = (part[None] for part in noisy_digits())
    (module.enhance(noisy) - speech).square().sum().backward()
    torch.optim.Adam(module.parameters(), 1e-5).step()  # Less than half precision resolves.
    module.save(tmp_path / "model")
    opened = RobustFrontEnd.pretrained(folder=tmp_path / "model")
    torch.testing.assert_close(opened.state_dict(), module.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(opened(noisy), module(noisy), atol=1e-4, rtol=0)

    soundfile.write(tmp_path / "a.wav", noisy[0], 16000, "FLOAT")
    assert (
        main(
            ["enhance", str(tmp_path / "a.wav"), "--model", str(tmp_path / "model"), "--output", str(tmp_path / "out")]
        )
        == 0
    )
    cleaned, _ = soundfile.read(tmp_path / "out/a.wav", dtype="float32")
    assert snr_db(torch.from_numpy(cleaned), opened.enhance(noisy)[0]) > 50


def test_a_spectral_front_end_still_serves_both_rates(tmp_path):
    spectral(False, 8000).save(tmp_path)
    assert RobustFrontEnd.pretrained(16000, folder=tmp_path).front_end.bands == 40


@pytest.mark.slow
def test_an_assembled_front_end_is_saved_as_it_is_now_and_exports(tmp_path):
    layer = tr.AlgonquinLayer(cases.prior().mixture(), temperature=3.0)
    mel = tr.MelFrontEnd(22050, bands=cases.BANDS, preemphasis=0.5)
    module = RobustFrontEnd(mel, environment.LevelMatched(layer), environment.BothEndsNoise(frames=4))
    layer.iterations = 1
    module.save(tmp_path / "model")
    noisy = 0.1 * torch.randn(2, 9000)
    opened = RobustFrontEnd.pretrained(22050, folder=tmp_path / "model")
    torch.testing.assert_close(opened.estimate(noisy), module.estimate(noisy), atol=0, rtol=0)
    assert main(["export", "--model", str(tmp_path / "model"), "--output", str(tmp_path / "a.onnx")]) == 0


class OwnCleaner(environment.SpectralSubtraction):
    pass


class OwnFrontEnd(RobustFrontEnd):
    pass


@pytest.mark.parametrize(
    ("kind", "cleaner", "named"),
    [(RobustFrontEnd, OwnCleaner, "OwnCleaner"), (OwnFrontEnd, environment.SpectralSubtraction, "OwnFrontEnd")],
)
def test_a_class_of_the_users_own_is_named_with_the_way_out(tmp_path, kind, cleaner, named):
    with pytest.raises(ValueError, match=rf"{named} is not a public class.*torch.save\(front_end.state_dict"):
        kind(tr.MelFrontEnd(), environment.LevelMatched(cleaner())).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_stored_front_end_names_no_other_class(tmp_path):
    RobustFrontEnd(tr.MelFrontEnd(), environment.SpectralSubtraction()).save(tmp_path)
    description = tmp_path / "model.json"
    description.write_text(description.read_text().replace("SpectralSubtraction", "collections.Counter"))
    with pytest.raises(ValueError, match=r"is damaged.*collections.Counter"):
        RobustFrontEnd.pretrained(folder=tmp_path)


def test_saving_replaces_only_a_front_end(tmp_path):
    module = spectral(True)
    storage.write_model(tmp_path, storage.RECOGNITION_KIND, {}, {"a": torch.ones(1)})
    before = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match="holds a recognition model"):
        module.save(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        module.save(tmp_path / "model.json")
    assert sorted(tmp_path.iterdir()) == before
    RobustFrontEnd.pretrained(name="small").save(tmp_path / "mine")
    module.save(tmp_path / "mine")
    assert RobustFrontEnd.pretrained(folder=tmp_path / "mine").causal and len(list((tmp_path / "mine").iterdir())) == 2
