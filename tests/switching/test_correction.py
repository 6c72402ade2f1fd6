"""Expectation Correction on waveforms, against whole recordings as single Gaussians."""

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.helpers import covariances
from tests.switching.test_waveforms import POLES, say
from torch_robust.kernels.segment.dense import Filtered
from torch_robust.switching import ARSLDS, SARHMM, NoiseProcess
from torch_robust.switching.correction import correct


def process_covariance(predictors, variances):
    """Of a process that starts from silence and has a ``(samples, order)`` predictor and a variance at each sample."""
    whitening = torch.eye(len(variances)).double()
    for lag, column in enumerate(predictors.T, 1):
        whitening -= column[lag:].diag(-lag)
    response = whitening.inverse()
    return response * variances @ response.T


def exactly(module, noisy, noise):
    """Each path's log weight, states and cleaned speech, under the gains that the filter chose."""
    _, arguments, result = module._filter_best_word(noisy, None, noise)
    segments, states = result.gains.shape[1], result.gains.shape[3]
    count = noisy.shape[1]
    of_noise = process_covariance(noise.coefficients.expand(count, -1), noise.variance.expand(count))
    for switch in range(1, segments) if states > 1 else [segments]:
        path = (torch.arange(segments) >= switch).long()
        place = torch.arange(count) // module.model.segment
        speech = process_covariance(module.model.coefficients[0, path[place]], result.gains[0, place, 0, path[place]])
        evidence = MultivariateNormal(0 * noisy[0], speech + of_noise).log_prob(noisy[0])
        prior = arguments.log_transitions[0, 0, path[:-1], path[1:]].sum()
        yield evidence + prior, path, speech @ torch.linalg.solve(speech + of_noise, noisy[0])


def hearing(states, segment):
    model = SARHMM(1, states=states, order=2, segment=segment).double()
    model.coefficients.data.copy_(POLES[:1, :states])
    return ARSLDS(model).requires_grad_(False)


@pytest.mark.parametrize("colour", [[0.0], [0.6, -0.3]])
def test_with_one_state_it_is_the_exact_smoother(colour):
    module, noise = hearing(1, 10), NoiseProcess(torch.tensor([colour]).double(), torch.tensor([0.01]).double())
    noisy = (3 * say(0, 45)[None, :45] + 0.1 * torch.randn(45)).double()
    ((_, _, expected),) = exactly(module, noisy, noise)
    assert_close(module.smooth(noisy, noise=noise).waveform[0], expected, atol=2e-3, rtol=0)
    assert (module.reconstruct(noisy, noise=noise).waveform[0] - expected).abs().max() > 0.02


def test_it_is_nearer_to_enumeration_than_reconstruction_is():
    module, noise = hearing(2, 10), NoiseProcess(torch.zeros(1, 1).double(), torch.tensor([0.01]).double())
    errors = torch.zeros(3).double()
    for _ in range(12):
        noisy = (3 * say(0, 40)[None] + 0.1 * torch.randn(80)).double()
        logits, paths, speech = (torch.stack(part) for part in zip(*exactly(module, noisy, noise), strict=True))
        weights = logits.softmax(0)
        smoothed = module.smooth(noisy, noise=noise)
        errors[0] += (smoothed.waveform[0] - weights @ speech).square().sum()
        errors[1] += (module.reconstruct(noisy, noise=noise).waveform[0] - weights @ speech).square().sum()
        errors[2] += (smoothed.state_probs[0, :, 1] - weights @ paths.double()).abs().mean() / 12
    assert errors[0] < 0.5 * errors[1] and errors[2] < 0.03


def test_without_noise_it_is_the_sar_hmm():
    module, clean = hearing(2, 5), say(0, 20)[None].double()
    smoothed = module.smooth(clean, noise=NoiseProcess(torch.zeros(1, 1), torch.zeros(1)))
    assert_close(smoothed.waveform, clean)
    assert_close(smoothed.state_probs, module.model(clean).state_probs[:, :, 0], atol=1e-4, rtol=0)


def test_padding_changes_nothing_and_gradients_are_finite():
    module = hearing(2, 20).float().requires_grad_()
    noisy = torch.stack([say(0, 50), say(1, 50), torch.zeros(100)]) + 0.01 * torch.randn(3, 100)
    noisy[1, 67:] = torch.nan
    together = module.smooth(noisy.requires_grad_(), torch.tensor([100, 67, 0]))
    alone = module.smooth(noisy[1:2, :67])
    assert_close(together.waveform[1, :67], alone.waveform[0])
    assert_close(together.state_probs[1, :4], alone.state_probs[0])
    assert not together.waveform[1, 67:].any() and not together.state_probs[1, 4:].any()
    (together.waveform.square().sum() + together.state_probs[..., 0].sum()).backward()
    assert noisy.grad.isfinite().all() and module.model.coefficients.grad.isfinite().all()


def test_one_backward_step_is_equation_20():
    means, spreads = torch.randn(1, 2, 3, 2).double(), covariances(1, 2, 3, 2)
    log_weights, log_transitions = torch.randn(1, 2, 3).double(), torch.randn(1, 3, 3).double().log_softmax(-1)
    nothing = dict.fromkeys(Filtered._fields, torch.zeros(1, 2, 3, 2, 2).double())
    filtered = Filtered(**nothing | {"means": means, "covariances": spreads, "speech": means, "start_means": means + 1})
    probs, _ = correct(filtered, log_weights, log_transitions, torch.ones(1, 2, dtype=torch.bool), torch.zeros(1))
    # Every path ends in the last state.
    fit = MultivariateNormal(means[0, 0], spreads[0, 0]).log_prob(means[0, 1, 2] + 1)
    assert_close(probs[0, 0], (log_weights[0, 0] + log_transitions[0, :, 2] + fit).softmax(0))
