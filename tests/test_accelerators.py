"""What every public module does on devices that these tests do not have."""

import copy
import importlib.util
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_robust as tr
from tests.helpers import switching_params
from tests.test_promises import NETWORKS, assert_same, every, outputs, setup
from torch_robust import environment as env
from torch_robust import features, missing, recognition, stereo, switching
from torch_robust._utils import precision
from torch_robust._utils.devices import choose_device
from torch_robust.commands.check.cases import CASES, clean, loss, reconstruct
from torch_robust.kernels.chain.op import viterbi
from torch_robust.kernels.runtime import dispatch

aten = torch.ops.aten


class Launches(TorchDispatchMode):
    """Counts operations on the meta device, where waiting for a value raises, down into our ops' CUDA code."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torch_robust":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@pytest.fixture
def launches(monkeypatch):
    if importlib.util.find_spec("triton") is None:
        pytest.skip("needs Triton")
    counter = Launches()

    def launch(*arguments, **settings):
        counter.count += 1

    name_of = dispatch.Op._module_name
    monkeypatch.setattr("triton.JITFunction.run", launch)
    monkeypatch.setattr(dispatch.Op, "_module_name", lambda op, _, arguments: name_of(op, "triton", arguments))
    monkeypatch.setattr(dispatch, "_broken", set())
    return counter


def counts(launches, module, call, shape):
    """Forward and backward."""
    x = torch.empty(shape, device="meta", requires_grad=True)
    lengths = torch.empty(shape[0], dtype=torch.int64, device="meta")
    module = copy.deepcopy(module).to("meta")
    with launches:
        launches.count = 0
        results = [part for part in tree_leaves(call(module, x, lengths)) if isinstance(part, torch.Tensor)]
        forward = launches.count
        if tracked := [part.sum() for part in results if part.requires_grad]:
            sum(tracked).backward()
    assert not dispatch._broken
    return torch.tensor([forward, launches.count - forward])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "SwitchingLDS mixture"])
def test_ten_times_the_frames_cost_at_most_three_times_the_launches(name, launches):
    module, x, _ = setup(name)
    shapes = [(8, frames * 80) if x.dim() == 2 else (8, frames, x.shape[2]) for frames in (100, 1000)]
    short, long = (counts(launches, module, CASES[name].call, shape) for shape in shapes)
    assert short[0] > 0 and (long <= 3 * short).all()


def prior():
    return tr.GaussianMixture(256, 23)


def recognizer(**settings):
    return recognition.Recognizer(list("0123456789"), features.RecognizerFeatures(23, normalize=False, **settings))


def scores(module, x, lengths):
    return module(x, lengths)


def decode(module, x, lengths):
    words = module.words
    return viterbi(module(x, lengths), words.transcript_graph([["1", "2"]]), lengths)


FULL_SIZE = {
    "tracker": (lambda: env.OnlineNoiseTracker(tr.AlgonquinLayer(prior())), clean),
    "dynamic": (lambda: env.DynamicAlgonquin(tr.AlgonquinLayer(prior())), clean),
    "cepstral": (lambda: env.CepstralAlgonquin(23), clean),
    "feature VTS": (lambda: env.FeatureVTS(prior()), clean),
    "cluster": (lambda: missing.ClusterReconstruction(23), reconstruct),
    "correlation": (lambda: missing.CorrelationReconstruction(23), reconstruct),
    "marginal": (lambda: recognition.MarginalScores(recognizer(cepstra=None, derivatives=0)), reconstruct),
    "stereo": (lambda: stereo.AdaptiveStereoMapper(tr.StereoMapper(64, 23)), clean),
    "model VTS": (lambda: recognition.ModelVTS(recognizer()), scores),
    "decoding": (recognizer, decode),
    "switching": (lambda: tr.SwitchingLDS(switching_params(4, 8, 8)), lambda m, x, n: m(x[..., :8], n)),
    "AR-SLDS": (lambda: switching.ARSLDS(switching.SARHMM(10)), lambda m, x, n: m.reconstruct(x.flatten(1), n)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FULL_SIZE)
def test_that_holds_at_the_default_sizes_too(name, launches):
    make, call = FULL_SIZE[name]
    short, long = (counts(launches, make(), call, (8, frames, 23)) for frames in (100, 1000))
    assert short[0] > 0 and (long <= 3 * short).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["tracker", "tracker stream", "dynamic", "cluster", "correlation", "decoding", "switching", "AR-SLDS"]
)
def test_no_batch_size_or_length_needs_another_kernel(name, monkeypatch):
    triton = pytest.importorskip("triton")
    from benchmarks.compile_triton import compiling_instead_of_launching

    keys = set()
    monkeypatch.setattr(
        triton.JITFunction, "_call_hook", lambda kernel, hook, key, *_, **__: not keys.add((kernel, key))
    )
    name_of = dispatch.Op._module_name
    monkeypatch.setattr(dispatch.Op, "_module_name", lambda op, _, arguments: name_of(op, "triton", arguments))
    monkeypatch.setattr(dispatch, "_broken", set())
    make, call = FULL_SIZE[name.removesuffix(" stream")]
    module = make()
    sizes = []
    with compiling_instead_of_launching(80):
        for batch, frames in [(3, 101), (1, 16), (16, 32), (2, 1), (32, 160), (5, 17)]:
            counts(Launches(), module, in_two_chunks if "stream" in name else call, (batch, frames, 23))
            sizes.append(len(keys))
    assert 0 < sizes[0] == sizes[-1]


def in_two_chunks(tracker, x, lengths):
    return tracker(x, state=clean(tracker, x, lengths).state)


class Tf32(TorchDispatchMode):
    """Rounds the factors of float32 matrix products to 10 bits, as a GPU does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def rounded(tensor):
            if tensor.dtype != torch.float32:
                return tensor
            return ((tensor.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

        if function.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv):
            args = *args[:-2], *tree_map_only(torch.Tensor, rounded, args[-2:])
        return function(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    yield Tf32()
    torch.backends.cuda.matmul.allow_tf32 = before


def values_and_gradients(name, module, x, lengths):
    results = outputs(name, module, x.requires_grad_(), lengths)
    return [*results, *torch.autograd.grad(loss(results), [x, *module.parameters()])]


@every
def test_tf32_rounds_nothing_but_the_networks(name, request, monkeypatch):
    monkeypatch.setattr("torch_robust._utils.chunking.CHUNK_ELEMENTS", 500)  # So that backward recomputes.
    module, x, lengths = setup(name)
    expected = values_and_gradients(name, module, x, lengths)
    with request.getfixturevalue("tf32"):
        results = values_and_gradients(name, module, x, lengths)
    if name in NETWORKS:
        assert_same(results[:1], expected[:1], 1e-2)
    else:
        assert_same(results, expected, 5e-5)


def test_the_rounding_would_show_and_fitting_escapes_it(tf32):
    frames = 3 * torch.randn(500, 6) + 10

    def fitted():
        torch.manual_seed(0)
        cleaner = env.CepstralAlgonquin(6, components=4, cepstra=4).fit([frames])
        clusters = missing.ClusterReconstruction(6, clusters=2).fit([frames])
        splice = stereo.Splice(2, 6)
        splice.fit_pairs([frames], [frames.sin() + frames])
        dynamic = env.DynamicAlgonquin(tr.AlgonquinLayer(tr.GaussianMixture(3, 6).initialize(frames)))
        modules = cleaner, clusters, splice, dynamic.fit_transitions([frames])
        return [each for module in modules for each in module.parameters()]

    expected = [frames @ frames.T, *fitted()]
    with tf32:
        assert not torch.allclose(frames @ frames.T, expected[0], rtol=1e-4)
        assert_same(fitted(), expected[1:], 1e-6)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot trace unflatten under a function mode")
def test_a_compiled_module_follows_the_tf32_setting(request):
    module, x, lengths = setup("CepstralAlgonquin")
    torch.compiler.reset()
    compiled = torch.compile(lambda x: clean(module, x, lengths), backend="eager", fullgraph=True)
    expected = compiled(x)
    rounding = request.getfixturevalue("tf32")
    graphs = []
    torch.compiler.reset()
    torch.compile(
        lambda x: clean(module, x, lengths), backend=lambda *given: graphs.append(given) or given[0], fullgraph=True
    )(x)
    ((graph, inputs),) = graphs
    with rounding:
        assert_same(graph(*inputs), expected, 5e-5)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert all(getattr(part, "dtype", None) != torch.float64 for part in tree_leaves(result)), function
        return result


@every
def test_without_float64_a_module_works_or_names_the_mend(name, monkeypatch):
    module, x, lengths = setup(name)
    expected = values_and_gradients(name, module, x, lengths)
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    with NoFloat64():
        if name in ("SARHMM", "ARSLDS", "AdaptiveStereoMapper"):
            with pytest.raises(ValueError, match=r'needs float64.*\.to\("cpu"\)'):
                outputs(name, module, x, lengths)
        else:
            assert_same(values_and_gradients(name, module, x, lengths), expected, 5e-3)


def test_fitting_without_float64_names_the_mend(monkeypatch):
    assert not precision.has_float64(torch.device("mps"))
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    frames = [torch.randn(99, 23)]
    for fit in (
        lambda: prior().fit(frames),
        lambda: missing.ClusterReconstruction(23).fit(frames),
        lambda: missing.CorrelationReconstruction(23).fit(frames),
        lambda: tr.StereoMapper(2, 23).fit_pairs(frames, frames),
        lambda: recognition.train_recognizer(recognizer(), frames, [["1"]]),
        lambda: switching.SARHMM(1).fit_word(0, [torch.randn(999)]),
    ):
        with NoFloat64(), pytest.raises(ValueError, match="needs float64"):
            fit()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that does not work")
def test_auto_passes_over_a_gpu_that_fails_and_over_mps():
    with mock.patch("torch.backends.mps.is_available", lambda: True):
        assert choose_device("auto") == "cpu"
        with mock.patch("torch.cuda.is_available", lambda: True), pytest.warns(UserWarning, match="using the CPU"):
            assert choose_device("auto") == "cpu"
