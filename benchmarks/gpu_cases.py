"""Every public module at the size that users give it, with a batch of the demo's speech in noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map
from torchaudio.models import Conformer

import torch_robust as tr
from torch_robust import data, features, missing, recognition, simulation, stereo, switching
from torch_robust import environment as env
from torch_robust.commands.check.cases import switching_params

RATE = 16000
BANDS = 40
WORD_SAMPLES = 5600  # The waveform models take isolated words.


class Batch(NamedTuple):
    waveform: Tensor
    samples: Tensor
    clean: Tensor
    noisy: Tensor
    frames: Tensor
    mask: Tensor
    noise: tr.Mixture

    def to(self, device: str) -> "Batch":
        moved = tree_map(lambda tensor: tensor.detach().to(device), self)
        moved.waveform.requires_grad_()
        moved.noisy.requires_grad_()
        return moved


def noisy_batch(utterances: int, seconds: float) -> Batch:
    torch.manual_seed(0)
    samples = round(seconds * RATE)
    speech = torch.cat([item.waveform for item in data.demo(RATE).train[:60]])
    speech = speech[torch.arange(utterances * samples) % len(speech)].view(utterances, samples)
    hiss = 0.015 * torch.randn_like(speech)
    clean, noise, noisy = (tr.MelFrontEnd(RATE)(waveform).log_mel for waveform in (speech, hiss, speech + hiss))
    return Batch(
        waveform=speech + hiss,
        samples=torch.full((utterances,), samples),
        clean=clean,
        noisy=noisy,
        frames=torch.full((utterances,), noisy.shape[1]),
        mask=missing.oracle_mask(clean, noise),
        noise=env.QuietFramesNoise()(noisy),
    )


def on_waveform(module: Any, batch: Batch) -> Any:
    return module(batch.waveform, batch.samples)


def on_words(module: Any, batch: Batch) -> Any:
    return module(batch.waveform[:, :WORD_SAMPLES], None)


def on_features(module: Any, batch: Batch) -> Any:
    return module(batch.noisy, batch.frames)


def cleaning(module: Any, batch: Batch) -> Any:
    return module(batch.noisy, batch.noise, lengths=batch.frames)


def masked(module: Any, batch: Batch) -> Any:
    return module(batch.noisy, batch.mask, lengths=batch.frames)


def enhancing(module: Any, batch: Batch) -> Any:
    return module.enhance(batch.waveform, batch.samples)


def encoding(module: Any, batch: Batch) -> Any:
    """At a quarter of the frame rate, as recognisers do."""
    return module(batch.noisy[:, ::4].repeat(1, 1, 13)[..., :512], (batch.frames + 3) // 4)


def in_bfloat16(call: Callable[[Any, Batch], Any]) -> Callable[[Any, Batch], Any]:
    def with_autocast(module: Any, batch: Batch) -> Any:
        with torch.autocast("cuda" if batch.noisy.is_cuda else "cpu", torch.bfloat16):
            return call(module, batch)

    return with_autocast


class Case(NamedTuple):
    make: Callable[[Tensor], nn.Module]
    """From clean log mel, on whose device it may fit a prior."""
    call: Callable[[Any, Batch], Any] = cleaning

    def forward(self, module: nn.Module, batch: Batch) -> Tensor:
        """The first result that has a gradient, if one has."""
        results = [part for part in tree_leaves(self.call(module, batch)) if isinstance(part, Tensor)]
        return next((part for part in results if part.requires_grad), results[0])


def _prior(clean: Tensor) -> tr.GaussianMixture:
    prior = tr.GaussianMixture(256, BANDS).to(clean.device)
    prior.fit(clean.flatten(0, 1), iterations=3)
    return prior


def _layer(clean: Tensor, **settings: Any) -> tr.AlgonquinLayer:
    return tr.AlgonquinLayer(_prior(clean), **settings)


def _fitted(module: Any, clean: Tensor) -> nn.Module:
    return module.to(clean.device).fit(list(clean))


def _recognizer(**settings: Any) -> recognition.Recognizer:
    module = recognition.Recognizer(list("0123456789"), features.RecognizerFeatures(BANDS, normalize=False, **settings))
    module.means.normal_()
    return module


def _on_log_mel() -> recognition.Recognizer:
    return _recognizer(cepstra=None, derivatives=0)


def _sar_hmm() -> switching.SARHMM:
    module = switching.SARHMM(10)
    module.coefficients.data.normal_(0, 0.05)
    return module


def _packaged(name: str, call: Callable[[Any, Batch], Any]) -> Case:
    return Case(lambda _: tr.RobustFrontEnd.pretrained(RATE, name=name).requires_grad_(), call)


def _slds(states: int, hidden: int) -> Case:
    def smoothed(module: Any, batch: Batch) -> Tensor:
        return module(batch.noisy[..., :4], batch.frames).means

    return Case(lambda _: tr.SwitchingLDS(switching_params(states, hidden, 4)), smoothed)


YARDSTICK = "Conformer of 100 M parameters, bfloat16"
CASES = {
    YARDSTICK: Case(lambda _: Conformer(512, 8, 2048, 17, 31), in_bfloat16(encoding)),
    "MelFrontEnd": Case(lambda _: tr.MelFrontEnd(RATE), on_waveform),
    "MelFrontEnd whisper": Case(lambda _: tr.MelFrontEnd.preset("whisper"), on_waveform),
    "RobustFrontEnd general-v2 enhance": _packaged("general-v2", enhancing),
    "RobustFrontEnd general-v2 enhance, bfloat16": _packaged("general-v2", in_bfloat16(enhancing)),
    "RobustFrontEnd general-v2": _packaged("general-v2", on_waveform),
    "RobustFrontEnd live-v2 enhance": _packaged("live-v2", enhancing),
    "Simulator of a room and a noise": Case(
        lambda _: simulation.Simulator(simulation.Reverberate(), simulation.AddNoise("pink")), on_waveform
    ),
    "AlgonquinLayer": Case(_layer),
    "AlgonquinLayer shortlist of 32": Case(lambda clean: _layer(clean, shortlist=32)),
    "EnvEM": Case(lambda clean: tr.EnvEM(_layer(clean))),
    "DynamicAlgonquin": Case(lambda clean: env.DynamicAlgonquin(_layer(clean))),
    "OnlineNoiseTracker": Case(lambda clean: env.OnlineNoiseTracker(_layer(clean))),
    "SwitchingLDS 3 states, 4 dimensions": _slds(3, 4),
    "SwitchingLDS 4 states, 8 dimensions": _slds(4, 8),
    "StereoMapper": Case(lambda _: tr.StereoMapper(256, BANDS)),
    "AdaptiveStereoMapper": Case(lambda _: stereo.AdaptiveStereoMapper(tr.StereoMapper(64, BANDS))),
    "ClusterReconstruction": Case(lambda clean: _fitted(missing.ClusterReconstruction(BANDS), clean), masked),
    "CorrelationReconstruction": Case(lambda clean: _fitted(missing.CorrelationReconstruction(BANDS), clean), masked),
    "SARHMM": Case(lambda _: _sar_hmm(), on_words),
    "ARSLDS": Case(lambda _: switching.ARSLDS(_sar_hmm()), on_words),
    "CepstralAlgonquin": Case(lambda clean: _fitted(env.CepstralAlgonquin(BANDS), clean[:4])),
    "FeatureVTS": Case(lambda clean: env.FeatureVTS(_prior(clean))),
    "SpectralSubtraction": Case(lambda _: env.SpectralSubtraction()),
    "LevelMatched": Case(lambda clean: env.LevelMatched(_layer(clean))),
    "ChannelMatched": Case(lambda clean: env.ChannelMatched(_layer(clean))),
    "Splice": Case(lambda _: stereo.Splice(256, BANDS)),
    "NoiseMask": Case(lambda _: missing.NoiseMask(softness=1.0)),
    "PosteriorMask": Case(lambda clean: missing.PosteriorMask(_layer(clean), softness=1.0)),
    "MaskClassifier": Case(lambda _: missing.MaskClassifier(RATE, BANDS, soft=True), on_waveform),
    "MaskedCleaner": Case(
        lambda clean: missing.MaskedCleaner(missing.NoiseMask(), _fitted(missing.ClusterReconstruction(BANDS), clean))
    ),
    "AddNoise": Case(lambda _: simulation.AddNoise("pink"), on_waveform),
    "Reverberate": Case(lambda _: simulation.Reverberate(), on_waveform),
    "Channel": Case(lambda _: simulation.Channel(), on_waveform),
    "ChangeSpeed": Case(lambda _: simulation.ChangeSpeed(), on_waveform),
    "Gain": Case(lambda _: simulation.Gain(), on_waveform),
    "Drift": Case(lambda _: simulation.Drift(), on_waveform),
    "Attenuate": Case(lambda _: simulation.Attenuate(), on_waveform),
    "OneOf": Case(lambda _: simulation.OneOf(simulation.Gain(), simulation.Clip()), on_waveform),
    "Clip": Case(lambda _: simulation.Clip(), on_waveform),
    "Quantize": Case(lambda _: simulation.Quantize(), on_waveform),
    "GaussianMixture": Case(_prior, on_features),
    "InteractionLikelihood": Case(
        lambda _: tr.InteractionLikelihood(), lambda m, x: m(x.noisy, x.clean, x.noise.means)
    ),
    "RecognizerFeatures": Case(lambda _: features.RecognizerFeatures(BANDS), on_features),
    "QuietFramesNoise": Case(lambda _: env.QuietFramesNoise(), on_features),
    "FirstFramesNoise": Case(lambda _: env.FirstFramesNoise(), on_features),
    "BothEndsNoise": Case(lambda _: env.BothEndsNoise(), on_features),
    "SplitNoise": Case(lambda _: env.SplitNoise(env.QuietFramesNoise()), on_features),
    "NoiseNetwork": Case(lambda _: env.NoiseNetwork(BANDS), on_features),
    "SpeechLevel": Case(lambda _: env.SpeechLevel(), on_features),
    "SpeechSpectrum": Case(lambda _: env.SpeechSpectrum(BANDS), on_features),
    "Recognizer": Case(lambda _: _recognizer(), on_features),
    "ModelVTS": Case(lambda _: recognition.ModelVTS(_recognizer()), on_features),
    "SoftScores": Case(lambda _: recognition.SoftScores(_on_log_mel())),
    "UncertainScores": Case(
        lambda _: recognition.UncertainScores(_recognizer()),
        lambda m, x: m(tr.mixtures.Estimate(x.noisy, x.clean.abs()), x.frames),
    ),
    "MarginalScores": Case(lambda _: recognition.MarginalScores(_on_log_mel()), masked),
    "ImputedScores": Case(lambda _: recognition.ImputedScores(_on_log_mel()), masked),
    "AcousticNetwork": Case(
        lambda _: recognition.AcousticNetwork(BANDS, 103), lambda m, x: m(x.noisy, lengths=x.frames)
    ),
}
