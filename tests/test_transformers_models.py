"""Every public module as a part of a model that Transformers, or torch itself, builds on the meta device."""

import copy

import pytest
import torch
import transformers
from torch import nn

from tests.test_promises import assert_same
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.commands.check.cases import CASES, PACKAGED
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.streaming import StreamingEnhancer

STREAM = CASES["RobustFrontEnd"]._replace(
    make=lambda: StreamingEnhancer(RobustFrontEnd.pretrained(8000, name="live-v2")),
    call=lambda module, x, lengths: module(x, final=True).waveform,
)
ALL = CASES | PACKAGED | {"StreamingEnhancer": STREAM}
every = pytest.mark.parametrize("case", ALL.values(), ids=ALL)


class Config(transformers.PretrainedConfig):
    model_type = "holder"


class Holder(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config, make=nn.Identity):
        super().__init__(config)
        self.head = nn.Linear(2, 2)
        self.part = make()
        self.post_init()


@pytest.fixture(autouse=True)
def _empty_tensors_hold_nan():
    """Otherwise one may get the memory of a freed tensor, with the right values."""
    torch.use_deterministic_algorithms(True)
    with torch.no_grad():
        yield
    torch.use_deterministic_algorithms(False)


def reloaded(saved, make, folder, **options):
    Holder(Config(), lambda: saved).save_pretrained(folder)
    return Holder.from_pretrained(folder, make=make, **options).part


@every
def test_a_module_comes_back_from_save_pretrained(case, tmp_path):
    module, x, lengths = case.draw()
    expected = case.outputs(module, x, lengths)
    assert_same(case.outputs(reloaded(module, case.make, tmp_path), x, lengths), expected, 1e-6)
    ready = case.make()
    assert_same(case.outputs(reloaded(module, lambda: ready, tmp_path), x, lengths), expected, 1e-6)
    halved = reloaded(module, case.make, tmp_path, dtype=torch.bfloat16)
    x = x.bfloat16().float()
    assert_same(case.outputs(halved, x, lengths), case.outputs(module.bfloat16(), x, lengths), 1e-6)


@every
def test_a_module_that_the_checkpoint_lacks_keeps_its_own_weights(case, tmp_path):
    module, x, lengths = case.draw()
    expected = case.outputs(module, x, lengths)
    found = reloaded(nn.Identity(), lambda: copy.deepcopy(module), tmp_path)
    assert_same(case.outputs(found, x, lengths), expected, 0)


@every
@pytest.mark.parametrize("way", ["to_empty", "assign", "moved"])
def test_a_module_on_the_meta_device_takes_a_state_dict(case, way):
    module, x, lengths = case.draw()
    with torch.device("cpu" if way == "moved" else "meta"):
        model = nn.Sequential(case.make())
    if way == "moved":
        model.to("meta")
    if way != "assign":
        model.to_empty(device="cpu")
    model.load_state_dict(nn.Sequential(module).state_dict(), assign=way == "assign")
    assert_same(case.outputs(model[0], x, lengths), case.outputs(module, x, lengths), 0)


@pytest.mark.parametrize("name", PRETRAINED_NAMES)
def test_a_packaged_model_stays_trained_and_frozen(name, tmp_path):
    def make():
        return RobustFrontEnd.pretrained(name=name, preset="whisper")

    waveform = 0.1 * torch.randn(1, 4000)
    new = Holder(Config(), make).part
    for found in (new, reloaded(nn.Identity(), make, tmp_path), reloaded(make(), make, tmp_path)):
        assert torch.equal(found(waveform).log_mel, make()(waveform).log_mel)
        assert not any(parameter.requires_grad for parameter in found.parameters())


def test_what_the_user_put_into_a_module_stays():
    mel = MelFrontEnd()
    mel.window = torch.ones(400)
    assert Holder(Config(), lambda: mel).double().part.window.eq(1).all()
    front_end = RobustFrontEnd.pretrained()
    doubled = {key: 2 * value for key, value in front_end.state_dict().items()}
    front_end.load_state_dict(copy.deepcopy(doubled), assign=True)
    torch.testing.assert_close(Holder(Config(), lambda: front_end).part.state_dict(), doubled, atol=0, rtol=0)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("name", ["whisper", "wav2vec2"])
def test_a_recogniser_comes_back_too(name, trained, tiny_recognizers, tmp_path):
    def make():
        recognizer = PretrainedRecognizer(tiny_recognizers[name])
        recognizer.model.base_model.encoder.layers.requires_grad_(trained)
        return recognizer

    waveform = 0.1 * torch.randn(1, 4000)
    module = make()
    assert_same(reloaded(nn.Identity(), make, tmp_path)(waveform), module(waveform), 0)
    for parameter in module.parameters():
        parameter.add_(0.01 * parameter.requires_grad * torch.randn_like(parameter))
    assert_same(reloaded(module, make, tmp_path)(waveform), module(waveform), 0)
