"""Inference with priors for each cell, against the mixture version and against quadrature."""

import pytest
import torch

from torch_robust import InteractionLikelihood, Mixture, functional
from torch_robust.frontends.cells import CellPriors, infer_speech, proposed_priors


@pytest.mark.parametrize("iterations", [1, 2, 5])
@torch.no_grad()
def test_it_is_algonquin_with_one_component(iterations):
    noisy, speech_mean, noise_mean = 3 * torch.randn(3, 1, 50, dtype=torch.float64)
    speech_variance, noise_variance = 0.1 + 4 * torch.rand(2, 1, 50, dtype=torch.float64)
    one = torch.ones(1, dtype=torch.float64)
    expected = functional.algonquin(
        noisy[None],
        Mixture(one, speech_mean, speech_variance),
        Mixture(one, noise_mean, noise_variance),
        iterations=iterations,
        error_variance=0.05,
        phase_variance=0.2,
    )
    likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.2).double()
    priors = CellPriors(speech_mean, speech_variance, noise_mean, noise_variance)
    found = infer_speech(noisy, priors, likelihood, iterations)
    torch.testing.assert_close(found.mean, expected.mean[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(found.variance, expected.variance[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize("gap", [-3.0, 0.0, 3.0])
@torch.no_grad()
def test_narrow_priors_give_the_exact_posterior(gap):
    likelihood = InteractionLikelihood(error_variance=0.02)
    priors = CellPriors(*torch.tensor([[gap], [0.04], [0.0], [0.03]]))
    noisy = torch.tensor(gap).exp().log1p() + 0.3
    steps = torch.linspace(-1.5, 1.5, 401)
    speech, noise = torch.meshgrid(gap + steps, steps, indexing="ij")
    log_joint = -((speech - gap) ** 2) / 0.08 - noise**2 / 0.06 - (noisy - speech.logaddexp(noise)) ** 2 / 0.04
    weights = log_joint.flatten().softmax(0)
    mean = weights @ speech.flatten()
    found = infer_speech(noisy, priors, likelihood)
    assert float(found.mean) == pytest.approx(float(mean), abs=0.01)
    # Linearising leaves out the curvature, which is strongest where speech and noise are level.
    assert float(found.variance) == pytest.approx(
        float(weights @ (speech.flatten() - mean) ** 2), rel=0.12 if gap == 0 else 0.05
    )


def test_any_proposal_gives_a_valid_posterior():
    outputs = (100 * torch.randn(4, 5000) * torch.rand(5000) ** 4).requires_grad_()
    mean, variance = infer_speech(0.0, proposed_priors(outputs), InteractionLikelihood(phase_variance=0.1))
    (mean + variance.log()).sum().backward()
    assert (variance > 0).all() and mean.isfinite().all() and outputs.grad.isfinite().all()
