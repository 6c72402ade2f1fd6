"""What every public module promises, applied to every public module."""

import contextlib
import copy
import importlib
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import on_cuda, python, relative_error
from torch_robust.commands.check.cases import CASES, PACKAGED, clean, loss, robust
from torch_robust.commands.check.modules import outcomes
from torch_robust.simulation import Simulator
from torch_robust.streaming import StreamingEnhancer

NETWORKS = {name for name, case in CASES.items() if case.has_network}
# The first two take no padded batch: one is elementwise, and one only decodes. The third needs the Hub.
# Their own files test them.
EXEMPT = {"InteractionLikelihood", "WordModels", "PretrainedRecognizer"}

every = pytest.mark.parametrize("name", CASES)


def setup(name):
    return CASES[name].draw()


def outputs(name, module, x, lengths):
    return CASES[name].outputs(module, x, lengths)


def assert_same(results, expected, tolerance=1e-3):
    for result, reference in zip(results, expected, strict=True):
        assert result.shape == reference.shape and relative_error(result, reference) <= tolerance


def test_every_public_module_is_covered():
    packages = [
        "",
        ".features",
        ".mixtures",
        ".environment",
        ".missing",
        ".stereo",
        ".switching",
        ".recognition",
        ".simulation",
    ]
    exported = {
        n: getattr(p, n) for p in (importlib.import_module(f"torch_robust{p}") for p in packages) for n in p.__all__
    }
    modules = {name for name, value in exported.items() if isinstance(value, type) and issubclass(value, nn.Module)}
    assert modules == {name.split()[0] for name in CASES} | EXEMPT


@every
def test_padding_changes_nothing_and_takes_no_gradient(name):
    module, x, lengths = setup(name)
    for item, length in enumerate(lengths):
        x[item, length:] = torch.nan
    together = outputs(name, module, x.requires_grad_(), lengths)
    loss(together).backward()
    assert x.grad.isfinite().all()
    for item, length in enumerate(lengths):
        assert x.grad[item, :length].any() and not x.grad[item, length:].any()
        for padded, alone in zip(together, outputs(name, module, x[item, None, :length], None), strict=True):
            if padded.dim() > 1:
                assert not padded[item, alone.shape[1] :].any()
                padded = padded[:, : alone.shape[1]]
            assert relative_error(padded[item], alone[0]) < 1e-3
    for key, parameter in module.named_parameters():
        assert parameter.grad is not None and parameter.grad.isfinite().all() and parameter.grad.any(), key


@every
def test_silence_and_empty_utterances_stay_finite(name):
    module, x, lengths = setup(name)
    lengths[2] = 0
    x = torch.full_like(x, 0.0 if x.dim() == 2 else -27.631).requires_grad_()
    results = outputs(name, module, x, lengths)
    loss(results).backward()
    for tensor in (*results, x.grad, *(parameter.grad for parameter in module.parameters())):
        assert tensor.isfinite().all()


@every
def test_wild_parameters_stay_valid(name):
    module, x, lengths = setup(name)
    with torch.no_grad():
        for key, parameter in module.named_parameters():
            if any(word in key for word in ("spread", "logits", "variance", "roots", "temperature")):
                parameter.normal_(0, 10)
        assert all(part.isfinite().all() for part in outputs(name, module, x, lengths))


@every
@torch.no_grad()
def test_copies_agree_and_forward_changes_nothing(name):
    module, x, lengths = setup(name)
    before, original = copy.deepcopy(module.state_dict()), x.clone()
    expected, restored = outputs(name, module, x, lengths), CASES[name].make()
    restored.load_state_dict(before)
    for twin in (module, restored, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_same(outputs(name, twin, x, lengths), expected, 0)
    assert torch.equal(x, original) and all(
        torch.equal(value, before[key]) for key, value in module.state_dict().items()
    )


@every
@torch.no_grad()
def test_precisions(name):
    module, x, lengths = setup(name)
    x = x.half().float()
    expected = outputs(name, module, x, lengths)
    assert_same(outputs(name, module, x.half(), lengths), expected, 2e-2)
    with torch.autocast("cpu", torch.bfloat16):
        results = outputs(name, module, x, lengths)
    assert {part.dtype for part in results} == {torch.float32}
    assert_same(results, expected, 0.1 if name in NETWORKS else 1e-5)
    results = outputs(name, module.double(), x.double(), lengths)
    assert {part.dtype for part in results} == {torch.float64}
    assert_same(results, expected, 2e-3)


@every
@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake tensors ask for a CUDA driver")
@torch.no_grad()
def test_stays_on_its_device_and_never_waits_for_it(name, monkeypatch):
    """Fake tensors hold no values, so a host round trip raises, as does mixing devices."""
    module, x, lengths = setup(name)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor)  # Fake tensors lack it.
    draws_on_host = isinstance(module, Simulator)
    host_rule = contextlib.nullcontext() if draws_on_host else NoLargeHostTensors()
    with FakeTensorMode(allow_non_fake_inputs=draws_on_host) as mode, host_rule:
        for part in module.modules():
            for table in (part._parameters, part._buffers):
                table.update(
                    {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in table.items() if v is not None}
                )
        results = outputs(
            name,
            module,
            torch.empty(x.shape, device="cuda"),
            torch.empty(3, dtype=lengths.dtype, device="cuda"),
        )
    assert all(part.is_cuda and part.fake_mode is mode for part in results)


class NoLargeHostTensors(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not isinstance(result, torch.Tensor) or result.is_cuda or result.dim() == 0, function
        return result


@pytest.mark.parametrize("name", CASES | PACKAGED)
@pytest.mark.parametrize("device", ["cpu", *on_cuda("cuda")])
def test_every_device_agrees_with_float64_on_the_cpu(name, device):
    assert not [outcome for outcome in outcomes((CASES | PACKAGED)[name], device) if outcome.failure]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.compiles])
def test_one_graph_serves_all_lengths(name):
    module, x, lengths = setup(name)
    graphs = []
    torch.compiler.reset()
    backend = lambda graph, _: graphs.append(graph) or graph.forward  # noqa: E731
    compiled = torch.compile(lambda x, lengths: outputs(name, module, x, lengths), backend=backend, fullgraph=True)
    for extra in (1, 2):
        longer = torch.cat([x] * (extra + 1), 1)[:, :-1].contiguous()
        torch._dynamo.maybe_mark_dynamic(longer, 1)
        assert_same(compiled(longer, lengths), outputs(name, module, longer, lengths))
    assert len(graphs) == 1


@pytest.mark.slow
def test_inductor_compiles_the_layer_in_both_directions():
    module, x, lengths = setup("AlgonquinLayer")
    x.requires_grad_()
    compiled = torch.compile(lambda x: clean(module, x, lengths), fullgraph=True)
    results = compiled(x)[:3]
    expected = clean(module, x, lengths)[:3]
    assert_same(
        [*results, *torch.autograd.grad(loss(results), x)],
        [*expected, *torch.autograd.grad(loss(expected), x)],
    )


@every
def test_bad_input_is_named(name):
    module, x, lengths = setup(name)
    for bad_x, bad_lengths, message in [
        (x[0], None, "shape"),
        (x, lengths[:2], "lengths"),
        (x, lengths + 1, "lengths"),
        (x, lengths.float(), "lengths"),
        (x.long(), None, "floating point"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            outputs(name, module, bad_x, bad_lengths)


def test_the_stream_can_be_copied():
    stream, x = StreamingEnhancer(robust()), torch.randn(1, 4000)
    assert torch.equal(pickle.loads(pickle.dumps(stream))(x, final=True).waveform, stream(x, final=True).waveform)


def test_import_and_help_stay_light():
    loaded = "print(sorted({{'hydra', 'numba', 'triton', 'matplotlib', {}}} & set(sys.modules)))"
    assert python("-c", "import sys; from torch_robust import *; " + loaded.format("")).strip() == "[]"
    assert python("-c", "import sys, torch_robust.cli as c; c._parser(); " + loaded.format("'torch'")).strip() == "[]"
