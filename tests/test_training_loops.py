"""What every public module promises to the training loops that people use."""

import contextlib
import copy

import lightning
import pytest
import torch
from torch import nn

import torch_robust as tr
from tests.helpers import relative_error
from tests.test_promises import assert_same, every, outputs, setup
from torch_robust._utils import chunking
from torch_robust.commands.check.cases import CASES, loss

WHOLE_UTTERANCES = {"SwitchingLDS": 1, "SARHMM": 1, "ARSLDS": 2}  # So many of their first results stay float32.


@contextlib.contextmanager
def default_dtype(dtype):
    """As Lightning sets it under "bf16-true", while it builds a model and while it runs one."""
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@every
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_cast_module_rounds_only_its_results(name, dtype):
    module, x, lengths = setup(name)
    x = x.to(dtype).requires_grad_()
    with torch.no_grad():
        expected = outputs(name, module, x.float(), lengths)
    nn.Sequential(module).to(dtype)
    with default_dtype(dtype):
        results = outputs(name, module, x, lengths)
    wide = WHOLE_UTTERANCES.get(name.split()[0], 0)
    assert [part.dtype for part in results] == [torch.float32] * wide + [dtype] * (len(results) - wide)
    assert_same(results, expected, 2 * torch.finfo(dtype).eps)
    loss(results).backward()
    assert x.grad.any() and all(parameter.grad.isfinite().all() for parameter in module.parameters())
    with torch.no_grad():
        assert_same(outputs(name, module.float(), x.float(), lengths), expected, 0)


def test_constants_survive_being_built_under_a_half_default():
    waveform = torch.randn(1, 4000)
    with default_dtype(torch.bfloat16):
        module = tr.RobustFrontEnd.pretrained(name="general")
    expected = tr.RobustFrontEnd.pretrained(name="general")
    assert torch.equal(module(waveform).log_mel, expected(waveform).log_mel.bfloat16())
    assert torch.equal(module.enhance(waveform), expected.enhance(waveform).bfloat16())


def test_a_cast_lasts_through_moves_copies_errors_and_compiling():
    module, x, lengths = setup("RobustFrontEnd")
    expected = module(x, lengths).log_mel.bfloat16()
    module = copy.deepcopy(module.to("cpu", torch.bfloat16).cpu())
    with pytest.raises(ValueError, match="shape"):
        module(x[0])
    torch.compiler.reset()
    for twin in (module, torch.compile(module, backend="eager", fullgraph=True), module):
        assert torch.equal(twin(x, lengths).log_mel, expected)


@pytest.mark.slow
@every
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_torch_func_gives_each_utterance_its_own_gradient(name, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_ELEMENTS", 2000)
    module, x, lengths = setup(name)

    def one(x, length):
        return sum(part.sin().sum() for part in outputs(name, module, x[None], length[None]))

    gradients, values = torch.func.vmap(torch.func.grad_and_value(one))(x, lengths)
    x.requires_grad_()
    expected = torch.stack([one(*item) for item in zip(x, lengths, strict=True)])
    assert_same([values, gradients], [expected, *torch.autograd.grad(expected.sum(), x)], 5e-3)


def test_torch_func_reaches_the_parameters_and_still_checks_its_input():
    module, x, lengths = setup("RobustFrontEnd")

    def total(parameters, x, length):
        return torch.func.functional_call(module, parameters, (x[None], length[None])).log_mel.sum()

    per_utterance = torch.func.vmap(torch.func.grad(total), (None, 0, 0))
    gradients = per_utterance(dict(module.named_parameters()), x, lengths)
    module(x, lengths).log_mel.sum().backward()
    assert all(relative_error(gradients[key].sum(0), each.grad) < 1e-3 for key, each in module.named_parameters())
    with pytest.raises(ValueError, match="lengths"):
        per_utterance(dict(module.named_parameters()), x, lengths + 1)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case.size) == 1])
@pytest.mark.parametrize("channels", [1, 2])
def test_samples_by_channels_is_refused(name, channels):
    with pytest.raises(ValueError, match=r"looks like \(samples, channels\).*\.T"):
        outputs(name, CASES[name].make(), torch.zeros(160000, channels), None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
def test_a_lightning_step_trains_the_front_end(precision):

    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.front_end = tr.RobustFrontEnd.pretrained(8000, name="small").requires_grad_()
            self.head = nn.Linear(23, 2)

        def training_step(self, batch):
            waveform, lengths, labels = batch
            log_mel, _ = self.front_end(waveform, lengths)
            return nn.functional.cross_entropy(self.head(log_mel.mean(1)), labels)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-4)

    model = Classifier()
    before = model.front_end.cleaner.layer.speech.means.detach().clone()
    data = torch.utils.data.TensorDataset(0.1 * torch.randn(2, 4000), torch.tensor([4000, 3000]), torch.tensor([0, 1]))
    trainer = lightning.Trainer(accelerator="cpu", precision=precision, max_steps=1, barebones=True)
    trainer.fit(model, torch.utils.data.DataLoader(data, 2))
    moved = (model.front_end.cleaner.layer.speech.means - before).abs()
    assert 5e-5 < moved.max() < 2e-4
