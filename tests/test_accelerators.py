"""What every public module does on devices that these tests do not have."""

import copy
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_robust as tr
from benchmarks.launches import Launches, counting, taking_cuda_kernels
from tests.helpers import relative_error, switching_params
from tests.test_promises import NETWORKS, assert_same, every, outputs, setup
from torch_robust import environment as env
from torch_robust import features, missing, recognition, stereo, switching
from torch_robust._utils import precision, products
from torch_robust._utils.devices import choose_device
from torch_robust.commands.check.cases import CASES, clean, loss, reconstruct
from torch_robust.kernels.chain.op import viterbi

aten = torch.ops.aten
WAIT_INSIDE = {"cholesky_solve", "cholesky_inverse"}  # On a batch, CUDA runs them through MAGMA.


def counts(module, call, shape):
    """Forward and backward, on the meta device, where waiting for a value raises."""
    pytest.importorskip("triton")
    with counting() as forward:
        total = summed(module, call, shape)
    with counting() as backward:
        if total.requires_grad:
            total.backward()
    assert not WAIT_INSIDE & {*forward.operations, *backward.operations}
    return torch.tensor([forward.operations.total(), backward.operations.total()])


def summed(module, call, shape):
    x = torch.empty(shape, device="meta", requires_grad=True)
    lengths = torch.empty(shape[0], dtype=torch.int64, device="meta")
    results = tree_leaves(call(module, x, lengths))
    return sum(part.sum() for part in results if isinstance(part, torch.Tensor))


def on_meta(module):
    return copy.deepcopy(module).to("meta")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "SwitchingLDS mixture"])
def test_ten_times_the_frames_cost_at_most_three_times_the_launches(name):
    module, x, _ = setup(name)
    shapes = [(8, frames * 80) if x.dim() == 2 else (8, frames, x.shape[2]) for frames in (100, 1000)]
    short, long = (counts(on_meta(module), CASES[name].call, shape) for shape in shapes)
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


def packaged(name):
    return tr.RobustFrontEnd.pretrained(name=name).requires_grad_()


def enhance(module, x, lengths):
    return module.enhance(x.flatten(1).repeat(1, 7), lengths)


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
    "general-v2": (lambda: packaged("general-v2"), enhance),
    "live-v2": (lambda: packaged("live-v2"), enhance),
    "AR-SLDS": (lambda: switching.ARSLDS(switching.SARHMM(10)), lambda m, x, n: m.reconstruct(x.flatten(1), n)),
}

WITH_KERNELS = "tracker", "dynamic", "cluster", "correlation", "decoding", "switching", "AR-SLDS", "general-v2"


@pytest.mark.slow
@pytest.mark.parametrize("name", FULL_SIZE)
def test_that_holds_at_the_default_sizes_too(name):
    make, call = FULL_SIZE[name]
    short, long = (counts(on_meta(make()), call, (8, frames, 23)) for frames in (100, 1000))
    assert short[0] > 0 and (long <= 3 * short).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tracker stream", *WITH_KERNELS])
def test_no_batch_size_or_length_needs_another_kernel(name, monkeypatch):
    triton = pytest.importorskip("triton")
    from benchmarks.compile_triton import compiling_instead_of_launching

    keys = set()
    monkeypatch.setattr(
        triton.JITFunction, "_call_hook", lambda kernel, hook, key, *_, **__: not keys.add((kernel, key))
    )
    make, call = FULL_SIZE[name.removesuffix(" stream")]
    module = on_meta(make())
    sizes = []
    with taking_cuda_kernels(), compiling_instead_of_launching(80), Launches():
        for batch, frames in [(3, 101), (1, 16), (16, 32), (2, 1), (32, 160), (5, 17)]:
            total = summed(module, in_two_chunks if "stream" in name else call, (batch, frames, 23))
            if total.requires_grad:
                total.backward()
            sizes.append(len(keys))
    assert 0 < sizes[0] == sizes[-1]


@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
def test_a_packaged_front_end_starts_few_operations(name):
    found = counts(on_meta(packaged(name)), lambda module, x, lengths: module.enhance(x, lengths), (32, 160000))
    assert (found <= torch.tensor([450, 550])).all()


def test_adapting_to_more_streams_starts_no_more_operations():
    make, call = FULL_SIZE["stereo"]
    few, many = (counts(on_meta(make()), call, (batch, 100, 23)) for batch in (2, 32))
    assert torch.equal(few, many)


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
def tf32(monkeypatch):
    monkeypatch.setattr(products, "_is_fast_in_float64", lambda tensor: False)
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


@pytest.mark.parametrize(
    "shapes",
    [
        ((7,), (7,)),
        ((7,), (2, 7, 3)),
        ((2, 5, 7), (7,)),
        ((2, 5, 7), (7, 3)),
        ((5, 1), (1, 3)),
        ((2, 1, 7), (2, 7, 3)),
        ((4, 1, 5, 7), (2, 7, 3)),
    ],
)
def test_products_keep_their_digits_under_tf32_without_float64(shapes, tf32):
    def derivatives(product, left, right):
        result = product(left, right)
        first = torch.autograd.grad(result.sin().sum(), (left, right), create_graph=True)
        return result, *first, *torch.autograd.grad(sum(part.sin().sum() for part in first), (left, right))

    factors = [torch.randn(shape, requires_grad=True) for shape in shapes]
    expected = derivatives(torch.matmul, *(factor.double() for factor in factors))
    with tf32, NoFloat64():
        found = derivatives(products.with_full_products(torch.matmul), *factors)
    for value, exact in zip(found, expected, strict=True):
        assert value.shape == exact.shape and relative_error(value, exact) < 2e-5


def test_nested_calls_split_a_product_once(tf32):
    left, right = torch.randn(2, 4, 5, 5)
    nested = products.with_full_products(products.with_full_products(torch.matmul))
    with tf32, Launches() as counter:
        found = nested(left, right)
    assert counter.operations["bmm"] == 3 and relative_error(found, left.double() @ right.double()) < 1e-6


@pytest.mark.parametrize("bits", [0x7FFFFFFF, 0x7FC00000, -1])
def test_every_nan_survives_a_split_product(bits, tf32):
    """A GPU's own is the first."""
    left = torch.ones(3, 3)
    left.view(torch.int32)[1, 1] = bits
    found = products.with_full_products(torch.matmul)(left, torch.ones(3, 3))
    assert found.isnan().all(1).tolist() == [False, True, False]


def test_transforms_and_export_work_under_tf32(tf32):
    module = setup("StereoMapper")[0]
    x = torch.randn(1, 4, 6)

    def mean(x):
        return module(x).mean

    expected = torch.autograd.functional.jacobian(mean, x)
    vectorised = torch.autograd.functional.jacobian(mean, x, vectorize=True)
    assert_same([torch.func.jacfwd(mean)(x), torch.func.jacrev(mean)(x), vectorised], 3 * [expected], 1e-4)
    exported = torch.export.export(module, (x,)).module()
    assert_same([torch.autograd.functional.jacobian(lambda x: exported(x)[0], x)], [expected], 1e-4)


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
