import math

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from torch_robust import MelFrontEnd
from torch_robust.missing import MaskClassifier, oracle_mask

TIME = torch.arange(8000) / 8000


def harmonics(pitch):
    return (2 * torch.pi * pitch * torch.arange(1, 16)[:, None] * TIME).sin()


def test_it_learns_the_oracle_mask():
    front_end = MelFrontEnd(8000, bands=6)
    waveforms, masks = [], []
    for pitch in torch.linspace(90, 240, 12):
        speech = (harmonics(pitch) * torch.rand(15, 1)).sum(0) * (9 * TIME).sin().clamp_min(0)
        noise = 0.5 * torch.randn(8000)
        waveforms.append(speech + noise)
        masks.append(oracle_mask(front_end(speech[None])[0], front_end(noise[None])[0])[0])
    classifier = MaskClassifier(8000, 6, components=2).fit_masks(waveforms[::2], masks[::2])
    truth = torch.stack(masks[1::2])
    assert (classifier(0.01 * torch.stack(waveforms[1::2])) != truth).float().mean() < 0.3 * truth.float().mean()
    assert_close(classifier.log_weights.exp().sum((0, 1, 3)), torch.ones(6), atol=0.01, rtol=0)


def test_white_noise_has_the_features_of_exponential_powers():
    features, voiced, _ = MaskClassifier(8000, 4).describe(torch.randn(8, 8000))
    harmonicity, _, kurtosis, flatness, _, above_floor = features[:, :, -1].flatten(0, 1).T
    assert not voiced.any() and harmonicity.mean().abs() < 0.5 and 0 < above_floor.mean() < 0.5
    assert kurtosis.mean() == pytest.approx(math.log(2), abs=0.07)
    assert flatness.mean() == pytest.approx(-0.5772, abs=0.04)
    assert_close(features[..., 4].exp().sum(-1), torch.ones(voiced.shape))


def test_a_voice_is_harmonic_and_its_period_stands_out():
    features, voiced, _ = MaskClassifier(8000, 4).describe(harmonics(100).sum(0)[None] + 0.01 * torch.randn(8000))
    assert voiced.all() and features[0, 5:-5, :2, 0].min() > 1 and features[0, 5:-5, :, 1].min() > 1


def test_the_soft_mask_is_the_posterior_of_its_mixtures():
    classifier = MaskClassifier(8000, 4, components=2, bias=0.7, soft=True)
    classifier.log_weights.normal_()
    classifier.variances.fill_(30)
    waveform = torch.cat([harmonics(120).sum(0)[:800], torch.randn(800)])[None]
    features, voiced, _ = classifier.describe(waveform)
    own = voiced[0].long()
    densities = Normal(classifier.means[own], 30**0.5).log_prob(features[0, :, None, :, None]).sum(-1)
    unreliable, reliable = (densities + classifier.log_weights[own]).exp().sum(-1).unbind(1)
    assert_close(classifier(waveform)[0], 1 / (1 + unreliable / reliable / math.exp(0.7)))
