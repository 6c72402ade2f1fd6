"""What every public module promises, applied to every public module."""

import copy
import importlib
import pickle
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr
from tests.helpers import mixture, python, relative_error, spectral, switching_params
from torch_robust import environment as env
from torch_robust import features, missing, recognition, stereo, switching
from torch_robust._utils.precision import widened
from torch_robust.mixtures import Estimate
from torch_robust.streaming import StreamingEnhancer

BANDS, FRAMES, SAMPLES = 6, 12, 1100
FIRST_FRAMES = env.FirstFramesNoise(frames=3)


class Case(NamedTuple):
    make: object
    call: object = lambda module, x, lengths: module(x, lengths)
    size: tuple = (FRAMES, BANDS)
    compiles: bool = True
    """False where the module loops over time or over the batch, which torch.compile would unroll."""


def prior():
    return tr.GaussianMixture(5, BANDS).assign(mixture(5, BANDS))


def layer(**settings):
    return tr.AlgonquinLayer(prior(), tr.InteractionLikelihood(phase_variance=0.1), temperature=2.0, **settings)


def recognizer(**settings):
    module = recognition.Recognizer(
        ["a", "b"], features.RecognizerFeatures(BANDS, normalize=False, **settings), states=2, gaussians=2
    )
    module.means.normal_()
    return module


def log_mel_recognizer():
    return recognizer(cepstra=None, derivatives=0)


def sar_hmm():
    module = switching.SARHMM(2, states=3, order=2, segment=20)
    module.coefficients.data.normal_(0, 0.3)
    return module


def clean(module, x, lengths):
    return module(x, FIRST_FRAMES(x, lengths), lengths=lengths)


def reconstruct(module, x, lengths):
    return module(x, (2 * widened(x).nan_to_num()).sigmoid(), lengths=lengths)


def robust():
    return tr.RobustFrontEnd(tr.MelFrontEnd(8000, bands=BANDS), layer())


def enhance(module, x, lengths):
    return module.enhance(x, lengths, 8000, 0.1)


CASES = {
    "MelFrontEnd": Case(lambda: tr.MelFrontEnd(8000), size=(SAMPLES,)),
    "MelFrontEnd whisper": Case(lambda: tr.MelFrontEnd.preset("whisper"), size=(SAMPLES,)),
    "MelFrontEnd nemo": Case(lambda: tr.MelFrontEnd.preset("nemo", 8000, bands=20), size=(SAMPLES,)),
    "RecognizerFeatures": Case(lambda: features.RecognizerFeatures(BANDS, cepstra=4)),
    "GaussianMixture": Case(prior),
    "GaussianMixture full": Case(lambda: tr.GaussianMixture(3, BANDS, covariance="full")),
    "AlgonquinLayer": Case(layer, clean),
    "AlgonquinLayer reference": Case(lambda: layer(backend="torch", damping=0.3), clean),
    "AlgonquinLayer shortlist": Case(lambda: layer(shortlist=3), clean),
    "EnvEM": Case(lambda: tr.EnvEM(layer(), iterations=1, learn_channel=True), lambda *a: clean(*a)[:3]),
    "OnlineNoiseTracker": Case(lambda: env.OnlineNoiseTracker(layer(), block=5), lambda *a: clean(*a)[:2]),
    "DynamicAlgonquin": Case(lambda: env.DynamicAlgonquin(layer()), clean),
    "CepstralAlgonquin": Case(lambda: env.CepstralAlgonquin(BANDS, components=5, cepstra=4, shortlist=3), clean),
    "FeatureVTS": Case(lambda: env.FeatureVTS(prior()), clean),
    "SpectralSubtraction": Case(lambda: env.SpectralSubtraction(reach=1), clean),
    "LevelMatched": Case(lambda: env.LevelMatched(layer()), clean),
    "ChannelMatched": Case(lambda: env.ChannelMatched(layer()), clean),
    "SpeechLevel": Case(env.SpeechLevel),
    "SpeechSpectrum": Case(lambda: env.SpeechSpectrum(BANDS)),
    "FirstFramesNoise": Case(lambda: env.FirstFramesNoise(frames=8)),
    "BothEndsNoise": Case(lambda: env.BothEndsNoise(frames=2)),
    "QuietFramesNoise": Case(lambda: env.QuietFramesNoise(reach=1)),
    "SplitNoise": Case(lambda: env.SplitNoise(env.FirstFramesNoise())),
    "NoiseNetwork": Case(lambda: env.NoiseNetwork(BANDS, components=2, width=8, layers=2)),
    "ClusterReconstruction": Case(lambda: missing.ClusterReconstruction(BANDS, clusters=4, shortlist=2), reconstruct),
    "CorrelationReconstruction": Case(
        lambda: missing.CorrelationReconstruction(BANDS, reach=1).fit([torch.randn(99, BANDS).cumsum(0)]),
        reconstruct,
    ),
    "NoiseMask": Case(lambda: missing.NoiseMask(softness=1.0), clean),
    "PosteriorMask": Case(lambda: missing.PosteriorMask(layer(), softness=1.0), clean),
    "MaskClassifier": Case(lambda: missing.MaskClassifier(8000, BANDS, soft=True), size=(SAMPLES,), compiles=False),
    "MaskedCleaner": Case(
        lambda: missing.MaskedCleaner(
            missing.NoiseMask(softness=1.0),
            missing.ClusterReconstruction(BANDS, clusters=3),
            env.SpectralSubtraction(),
        ),
        clean,
    ),
    "StereoMapper": Case(lambda: tr.StereoMapper(3, 4, BANDS, context=1), clean),
    "AdaptiveStereoMapper": Case(
        lambda: stereo.AdaptiveStereoMapper(tr.StereoMapper(3, BANDS)), lambda *a: clean(*a)[:2]
    ),
    "Splice": Case(lambda: stereo.Splice(3, BANDS), clean),
    "SwitchingLDS": Case(lambda: tr.SwitchingLDS(switching_params(2, 3, 3, torch.float32)), size=(FRAMES, 3)),
    "SwitchingLDS mixture": Case(
        lambda: tr.SwitchingLDS(switching_params(2, 3, BANDS, torch.float32), gaussians=2), compiles=False
    ),
    "SARHMM": Case(sar_hmm, size=(90,), compiles=False),
    "ARSLDS": Case(lambda: switching.ARSLDS(sar_hmm(), noise_order=1, noise_iterations=1), size=(90,), compiles=False),
    "Recognizer": Case(lambda: recognizer(cepstra=4)),
    "ModelVTS": Case(lambda: recognition.ModelVTS(recognizer(cepstra=4))),
    "ModelVTS learnable": Case(lambda: recognition.ModelVTS(recognizer(cepstra=4), learnable=True)),
    "SoftScores": Case(lambda: recognition.SoftScores(log_mel_recognizer()), clean),
    "UncertainScores": Case(
        lambda: recognition.UncertainScores(recognizer(cepstra=4)), lambda m, x, n: m(Estimate(x, x.abs()), n)
    ),
    "MarginalScores": Case(lambda: recognition.MarginalScores(log_mel_recognizer()), reconstruct),
    "ImputedScores": Case(lambda: recognition.ImputedScores(log_mel_recognizer()), reconstruct),
    "AcousticNetwork": Case(
        lambda: recognition.AcousticNetwork(BANDS, 5, width=8, layers=2), lambda m, x, n: m(x, lengths=n)
    ),
    "RobustFrontEnd": Case(robust, size=(SAMPLES,)),
    "RobustFrontEnd enhance": Case(robust, lambda m, x, n: m.enhance(x, n), size=(SAMPLES,)),
    "RobustFrontEnd pretrained": Case(
        lambda: tr.RobustFrontEnd.pretrained(8000, name="small").requires_grad_(), size=(SAMPLES,)
    ),
    "RobustFrontEnd general": Case(lambda: spectral(False), lambda m, x, n: m.estimate(x, n), size=(SAMPLES,)),
    "RobustFrontEnd live": Case(lambda: spectral(True), lambda m, x, n: m.estimate(x, n), size=(SAMPLES,)),
    "RobustFrontEnd general enhance": Case(lambda: spectral(False).spectral, enhance, size=(SAMPLES,)),
    "RobustFrontEnd live enhance": Case(lambda: spectral(True).spectral, enhance, size=(SAMPLES,)),
}
# These do follow autocast.
NETWORKS = {"NoiseNetwork", "AcousticNetwork", "RobustFrontEnd pretrained"}
NETWORKS |= {name for name in CASES if name.startswith(("RobustFrontEnd general", "RobustFrontEnd live"))}
# The first two take no padded batch: one is elementwise, and one only decodes. The third needs the Hub.
# Their own files test them.
EXEMPT = {"InteractionLikelihood", "WordModels", "PretrainedRecognizer"}

every = pytest.mark.parametrize("name", CASES)


def setup(name):
    case = CASES[name]
    module = case.make()
    with torch.no_grad():  # Away from symmetric starting points, where some gradients vanish.
        for parameter in module.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    x = torch.randn(3, *case.size) * (1 if len(case.size) == 2 else 0.1)
    return module, x, torch.tensor([case.size[0], case.size[0] * 7 // 12, case.size[0] // 3])


def outputs(name, module, x, lengths):
    result = CASES[name].call(module, x, lengths)
    return [
        part
        for part in (result if isinstance(result, tuple) else [result])
        if part is not None and part.is_floating_point()
    ]


def loss(results):
    return sum((part * torch.randn(part.shape, generator=torch.Generator().manual_seed(1))).sum() for part in results)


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
def test_stays_on_its_device_and_never_waits_for_it(name):
    """Fake tensors hold no values, so a host round trip raises, as does mixing devices."""
    module, x, lengths = setup(name)
    with FakeTensorMode() as mode, NoLargeHostTensors():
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


@every
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_real_gpu_agrees(name):
    module, x, lengths = setup(name)
    expected = outputs(name, module, x.requires_grad_(), lengths)
    results = [part.cpu() for part in outputs(name, copy.deepcopy(module).cuda(), x.cuda(), lengths.cuda())]
    assert_same(
        [*results, *torch.autograd.grad(loss(results), x)],
        [*expected, *torch.autograd.grad(loss(expected), x)],
        5e-3,
    )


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
