"""A small instance of every public module, with the way to call it. The command and the tests share them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

import torch_robust as tr
from torch_robust import environment as env
from torch_robust import features, missing, recognition, simulation, stereo, switching
from torch_robust._utils.precision import widened
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.mixtures import Estimate

BANDS = 6
FRAMES = 12
SAMPLES = 1100
FIRST_FRAMES = env.FirstFramesNoise(frames=3)


class Case(NamedTuple):
    make: Callable[[], nn.Module]
    call: Callable[[Any, Tensor, Tensor | None], Any] = lambda module, x, lengths: module(x, lengths)
    size: tuple[int, ...] = (FRAMES, BANDS)
    compiles: bool = True
    """False where the module loops over time or over the batch, which torch.compile would unroll."""
    has_network: bool = False
    """Only a network follows autocast."""
    nudge: float = 0.05
    """Moves the parameters away from symmetric starting points, where some gradients vanish."""

    @torch.no_grad()
    def draw(self) -> tuple[nn.Module, Tensor, Tensor]:
        """The module, and a batch with its lengths."""
        module = self.make()
        for parameter in module.parameters():
            parameter.add_(self.nudge * torch.randn_like(parameter))
        x = torch.randn(3, *self.size) * (1 if len(self.size) == 2 else 0.1)
        return module, x, torch.tensor([self.size[0], self.size[0] * 7 // 12, self.size[0] // 3])

    def outputs(self, module: nn.Module, x: Tensor, lengths: Tensor | None) -> list[Tensor]:
        result = self.call(module, x, lengths)
        parts = result if isinstance(result, tuple) else [result]
        return [part for part in parts if part is not None and part.is_floating_point()]


def loss(results: Sequence[Tensor]) -> Tensor:
    """The same random weighting on every device."""
    weights = [torch.randn(part.shape, generator=torch.Generator().manual_seed(1)) for part in results]
    return torch.stack([(part * each.to(part.device)).sum() for part, each in zip(results, weights, strict=True)]).sum()


def _mixture(count: int) -> tr.Mixture:
    return tr.Mixture(torch.randn(count).softmax(-1), 2 * torch.randn(count, BANDS), 0.3 + torch.rand(count, BANDS))


def switching_params(states: int, hidden: int, visible: int) -> tr.SwitchingParams:
    def covariances(size: int) -> Tensor:
        roots = torch.randn(states, size, size) / size**0.5
        return roots @ roots.mT + 0.1 * torch.eye(size)

    return tr.SwitchingParams(
        torch.randn(states).softmax(-1),
        torch.randn(states, states).softmax(-1),
        3 * torch.randn(states, hidden),
        covariances(hidden),
        0.95 * torch.linalg.qr(torch.randn(states, hidden, hidden)).Q,
        0.1 * covariances(hidden),
        torch.randn(states, visible, hidden),
        0.3 * covariances(visible),
    )


def _spectral(causal: bool) -> SpectralFrontEnd:
    return SpectralFrontEnd(tr.MelFrontEnd(8000), causal=causal, channels=4, width=4, mel_channels=4, inference=True)


def _live_without_features() -> SpectralFrontEnd:
    """No waveform reaches the network of the features, so here it has no parameters."""
    module = _spectral(causal=True)
    module.cleaner = cast(Any, nn.Identity())
    return module


def _detect(module: Any, x: Tensor, lengths: Tensor | None) -> Any:
    return module.enhance_and_detect(x, lengths)


def _packaged(name: str) -> Case:
    def both(module: Any, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        return module.enhance(x, lengths), *module.estimate(x, lengths)

    return Case(lambda: tr.RobustFrontEnd.pretrained(name=name).requires_grad_(), both, (8000,), False, True, nudge=0)


def _correlation() -> missing.CorrelationReconstruction:
    module = missing.CorrelationReconstruction(BANDS, reach=1)
    frames = torch.randn(99, BANDS).cumsum(0)
    return module if frames.is_meta else module.fit([frames])


def prior() -> tr.GaussianMixture:
    return tr.GaussianMixture(5, BANDS).assign(_mixture(5))


def layer(**settings: Any) -> tr.AlgonquinLayer:
    return tr.AlgonquinLayer(prior(), tr.InteractionLikelihood(phase_variance=0.1), temperature=2.0, **settings)


def recognizer(**settings: Any) -> recognition.Recognizer:
    module = recognition.Recognizer(
        ["a", "b"], features.RecognizerFeatures(BANDS, normalize=False, **settings), states=2, gaussians=2
    )
    module.means.normal_()
    return module


def log_mel_recognizer() -> recognition.Recognizer:
    return recognizer(cepstra=None, derivatives=0)


def sar_hmm() -> switching.SARHMM:
    module = switching.SARHMM(2, states=3, order=2, segment=20)
    module.coefficients.data.normal_(0, 0.3)
    return module


def clean(module: Any, x: Tensor, lengths: Tensor | None) -> Any:
    return module(x, FIRST_FRAMES(x, lengths), lengths=lengths)


def reconstruct(module: Any, x: Tensor, lengths: Tensor | None) -> Any:
    return module(x, (2 * widened(x).nan_to_num()).sigmoid(), lengths=lengths)


def robust() -> tr.RobustFrontEnd:
    return tr.RobustFrontEnd(tr.MelFrontEnd(8000, bands=BANDS), layer())


def _levelled() -> tr.RobustFrontEnd:
    """With a level of speech to follow, as ``fit`` leaves it."""
    module = robust()
    module.level.reference.normal_()
    return module


def enhance(module: Any, x: Tensor, lengths: Tensor | None) -> Any:
    return module.enhance(x, lengths, 8000, 0.1)


def _simulated(*steps: Callable[[], Any]) -> Case:
    def call(module: Any, x: Tensor, lengths: Tensor | None) -> Any:
        return module(x, lengths, seed=[3] * len(x))

    return Case(lambda: simulation.Simulator(*(step() for step in steps), sample_rate=8000), call, (SAMPLES,), False)


def _babble() -> simulation.AddNoise:
    return simulation.AddNoise(["white", "bursts"], layers=2)


CASES: dict[str, Case] = {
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
    "CorrelationReconstruction": Case(_correlation, reconstruct),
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
    "SwitchingLDS": Case(lambda: tr.SwitchingLDS(switching_params(2, 3, 3)), size=(FRAMES, 3)),
    "SwitchingLDS mixture": Case(lambda: tr.SwitchingLDS(switching_params(2, 3, BANDS), gaussians=2), compiles=False),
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
    "Simulator": _simulated(simulation.Reverberate, _babble, simulation.Channel, simulation.Reverberate),
    "AddNoise": _simulated(_babble),
    "Reverberate": _simulated(
        lambda: simulation.Reverberate([0.9 ** torch.arange(200, dtype=torch.float32, device="cpu")])
    ),
    "Channel": _simulated(lambda: simulation.Channel(high_hz=3400)),
    "Gain": _simulated(simulation.Gain),
    "Drift": _simulated(simulation.Drift),
    "Attenuate": _simulated(lambda: simulation.Attenuate(start_seconds=0.05, seconds=0.05)),
    "OneOf": _simulated(lambda: simulation.OneOf(simulation.Gain(), simulation.Channel(cutoff_hz=3000))),
    "Clip": _simulated(simulation.Clip),
    "Quantize": _simulated(lambda: simulation.Quantize(bits=16)),
    "ChangeSpeed": _simulated(lambda: simulation.ChangeSpeed(factors=[0.9])),
    "RobustFrontEnd": Case(robust, size=(SAMPLES,)),
    "RobustFrontEnd fitted": Case(_levelled, size=(SAMPLES,)),
    "RobustFrontEnd enhance": Case(robust, lambda m, x, n: m.enhance(x, n), size=(SAMPLES,)),
    "RobustFrontEnd speech": Case(robust, _detect, size=(SAMPLES,)),
    "RobustFrontEnd pretrained": Case(
        lambda: tr.RobustFrontEnd.pretrained(8000, name="small").requires_grad_(), size=(SAMPLES,)
    ),
    "RobustFrontEnd general": Case(lambda: _spectral(False), lambda m, x, n: m.estimate(x, n), size=(SAMPLES,)),
    "RobustFrontEnd live": Case(lambda: _spectral(True), lambda m, x, n: m.estimate(x, n), size=(SAMPLES,)),
    "RobustFrontEnd live speech": Case(_live_without_features, _detect, size=(SAMPLES,)),
    "RobustFrontEnd general enhance": Case(lambda: _spectral(False).spectral, enhance, size=(SAMPLES,)),
    "RobustFrontEnd live enhance": Case(lambda: _spectral(True).spectral, enhance, size=(SAMPLES,)),
}
_NETWORKS = (
    "NoiseNetwork",
    "AcousticNetwork",
    "RobustFrontEnd pretrained",
    "RobustFrontEnd general",
    "RobustFrontEnd live",
)
CASES = {name: case._replace(has_network=name.startswith(_NETWORKS)) for name, case in CASES.items()}
PACKAGED = {f"packaged {name}": _packaged(name) for name in PRETRAINED_NAMES}
