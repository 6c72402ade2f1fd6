import math

import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal
from torch.testing import assert_close

from tests.helpers import mixture
from torch_robust import InteractionLikelihood, Mixture
from torch_robust.environment import CepstralAlgonquin, FeatureVTS, SpectralSubtraction
from torch_robust.mixtures.values import single


def test_spectral_subtraction_in_powers():
    noise = single(torch.full((1, 3), math.log(2.0)), torch.zeros(1, 3))
    cleaned = SpectralSubtraction(oversubtraction=1.5, floor=0.1)(torch.tensor([[[10.0, 4.0, 2.0]]]).log(), noise)
    assert_close(cleaned.mean.exp(), torch.tensor([[[7.0, 1.0, 0.2]]]))


def test_spectral_subtraction_in_magnitudes_takes_off_the_expected_one():
    magnitude = LogNormal(0.2 / 2, 0.8**0.5 / 2).mean
    noise = single(torch.full((1, 2), 0.2), torch.full((1, 2), 0.8))
    cleaned = SpectralSubtraction(oversubtraction=1, exponent=0.5, floor=0.04)(
        torch.tensor([[[25.0, 1.0]]]).log(), noise
    )
    assert_close(cleaned.mean.exp(), torch.tensor([[[(5 - magnitude) ** 2, 0.04]]]))


def test_the_likelihood_is_equations_5_20_and_5_34():
    noisy, speech, noise, channel = torch.randn(4, 7)
    variance = 0.05 + 0.3 / ((noise - speech - channel) / 2).cosh().square()
    expected = Normal(((speech + channel).exp() + noise.exp()).log(), variance.sqrt()).log_prob(noisy)
    assert_close(InteractionLikelihood(phase_variance=0.3)(noisy, speech, noise, channel), expected)


@pytest.mark.parametrize(("order", "point_noise"), [(0, False), (1, False), (1, True)])
@pytest.mark.parametrize("per_frame", [False, True])
def test_feature_vts_is_equation_7_6(order, point_noise, per_frame):
    speech, noise, noisy = mixture(4, 3), mixture(1, 3), torch.randn(1, 5, 3)
    offsets = (1 + (noise.means - speech.means).exp()).log()
    slope = (-offsets).exp()
    from_noise = 0 if point_noise else (1 - slope) ** 2 * noise.variances
    variances = slope**2 * speech.variances + from_noise if order else speech.variances
    log_joint = (
        Normal(speech.means + offsets, (variances + 0.05).sqrt()).log_prob(noisy[:, :, None]).sum(-1) / 3
        + speech.weights.log()
    )
    given = Mixture(*(part.expand(1, 5, *part.shape) for part in noise)) if per_frame else noise
    probs = log_joint.softmax(-1)
    spread = (probs[..., None] * (offsets - (probs @ offsets)[:, :, None]).square()).sum(2)
    found = FeatureVTS(speech, order=order, point_noise=point_noise, temperature=3.0)(noisy, given)
    assert_close(tuple(found), (noisy - probs @ offsets, spread), atol=1e-4, rtol=0)


@pytest.mark.parametrize("iterations", [1, 3])
@torch.no_grad()
def test_cepstral_algonquin_matches_an_iterated_kalman_update(iterations):
    module = CepstralAlgonquin(6, components=3, cepstra=4, iterations=iterations, noise_correlation=0.4).double()
    noise, y, dct = mixture(1, 6, spread=0.5, dtype=torch.float64), 1 + torch.randn(6).double(), module.dct
    correlation = 0.4 ** (torch.arange(6.0)[:, None] - torch.arange(6)).abs().double()
    noise_covariance = dct.T @ (correlation * (noise.variances.T @ noise.variances).sqrt()) @ dct

    def g(z):
        return torch.logaddexp(dct @ z[:4], dct @ z[4:]) @ dct

    logits, means, variances = [], [], []
    for weight, mean, variance in zip(*module.speech.mixture(), strict=True):
        z = mu = torch.cat([mean, noise.means[0] @ dct])
        sigma = torch.block_diag(variance.diag(), noise_covariance)
        for _ in range(iterations):
            jacobian = torch.autograd.functional.jacobian(g, z)
            expected, spread = g(z) + jacobian @ (mu - z), jacobian @ sigma @ jacobian.T + 0.05 * torch.eye(4)
            gain = sigma @ jacobian.T @ spread.inverse()
            z = mu + gain @ (y @ dct - expected)
        logits.append(weight.log() + MultivariateNormal(expected, spread).log_prob(y @ dct))
        means.append(dct @ z[:4])
        variances.append((dct @ (sigma - gain @ jacobian @ sigma)[:4, :4] @ dct.T).diag())
    probs, means, result = torch.stack(logits).softmax(0), torch.stack(means), module(y[None, None], noise)
    assert_close(result.mean[0, 0], probs @ means, atol=1e-5, rtol=0)
    assert_close(
        result.variance[0, 0],
        probs @ (torch.stack(variances) + (means - probs @ means) ** 2),
        atol=1e-5,
        rtol=0,
    )
