import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.helpers import switching_params
from torch_robust import SwitchingLDS, SwitchingParams
from torch_robust.functional import slds_smooth


def path_gaussian(params, path):
    """The whole hidden trajectory under one switch path as one Gaussian, with the emission's matrix and noise."""
    size, steps = params.dynamics.shape[-1], len(path)
    system = torch.eye(size * steps, dtype=torch.float64)
    for t in range(1, steps):
        system[t * size : (t + 1) * size, (t - 1) * size : t * size] = -params.dynamics[path[t]]
    response = system.inverse()
    shocks = torch.block_diag(params.initial_covariances[path[0]], *params.dynamics_covariances[list(path[1:])])
    observed = (torch.block_diag(*part[list(path)]) for part in (params.emissions, params.emission_covariances))
    return response[:, :size] @ params.initial_means[path[0]], response @ shocks @ response.T, *observed


def simulate(params, steps):
    path = [int(torch.multinomial(params.initial_probs, 1))]
    while len(path) < steps:
        path.append(int(torch.multinomial(params.transition_probs[path[-1]], 1)))
    mean, covariance, matrix, noise = path_gaussian(params, path)
    return MultivariateNormal(matrix @ mean, matrix @ covariance @ matrix.T + noise).sample().view(steps, -1)


def exact(params, observations):
    states, y = len(params.initial_probs), observations.flatten()
    paths, logits, means = list(itertools.product(range(states), repeat=len(observations))), [], []
    for path in paths:
        mean, covariance, matrix, noise = path_gaussian(params, path)
        spread = matrix @ covariance @ matrix.T + noise
        prior = params.initial_probs[path[0]] * params.transition_probs[path[:-1], path[1:]].prod()
        logits.append(prior.log() + MultivariateNormal(matrix @ mean, spread).log_prob(y))
        gain = covariance @ matrix.T @ spread.inverse()
        means.append(mean + gain @ (y - matrix @ mean))
    logits = torch.stack(logits)
    switch_probs = torch.einsum("p,pts->ts", logits.softmax(0), torch.eye(states).double()[torch.tensor(paths)])
    return (
        logits.logsumexp(0),
        switch_probs,
        (logits.softmax(0) @ torch.stack(means)).view(len(observations), -1),
        covariance - gain @ matrix @ covariance,
    )


@pytest.mark.parametrize("method", ["ec", "gpb"])
def test_one_state_is_the_kalman_smoother(method):
    params = switching_params(1, 3, 2)
    observations = simulate(params, 12)
    log_likelihood, _, means, covariance = exact(params, observations)
    result = slds_smooth(observations[None], params, method=method)
    assert_close((result.log_likelihood[0], result.means[0]), (log_likelihood, means))
    assert_close(result.covariances[0], covariance.view(12, 3, 12, 3).diagonal(dim1=0, dim2=2).permute(2, 0, 1))


def test_ec_is_closer_to_enumeration_than_gpb_and_more_gaussians_closer_still():
    errors = torch.zeros(3, 2)
    for _ in range(25):
        params = switching_params(2, 3, 1)
        observations = simulate(params, 5)
        log_likelihood, probs, means, _ = exact(params, observations)
        for row, (method, gaussians) in enumerate([("gpb", 1), ("ec", 1), ("ec", 16)]):
            result = slds_smooth(observations[None], params, method=method, gaussians=gaussians)
            errors[row] += torch.stack(
                [(result.switch_probs[0] - probs).abs().mean(), (result.means[0] - means).abs().mean()]
            )
        assert_close((result.log_likelihood[0], result.switch_probs[0, -1]), (log_likelihood, probs[-1]))
    assert (errors[2] < errors[1]).all() and (errors[1] < errors[0]).all()


@pytest.mark.slow
def test_gradients_are_exact():
    params = switching_params(2, 2, 1)
    inputs = [part.requires_grad_() for part in (simulate(params, 3)[None], params.dynamics, params.emissions)]
    assert torch.autograd.gradcheck(
        lambda y, a, b: slds_smooth(y, params._replace(dynamics=a, emissions=b)), inputs, fast_mode=True
    )


def test_a_long_stiff_run_in_float32_stays_valid():
    """Poles at the unit circle, singular innovations, almost no noise, and transitions that are impossible."""
    dynamics = torch.tensor([[[1.999, -0.9995], [1, 0]], [[1.9, -0.9999], [1, 0]]])
    innovation, start = torch.tensor([[1e-6, 0], [0, 0]]).expand(2, 2, 2), 1e4 * torch.eye(2).expand(2, 2, 2)
    params = SwitchingParams(
        torch.tensor([1.0, 0]), torch.tensor([[0.99, 0.01], [0, 1]]), torch.zeros(2, 2), start,
        dynamics, innovation, torch.tensor([[[1.0, 0]]] * 2), torch.full((2, 1, 1), 1e-10),
    )  # fmt: skip
    observations = (0.0224 * torch.arange(1200.0)).sin()[None, :, None]
    with torch.no_grad():
        result = SwitchingLDS(params)(observations)
    assert all(part.isfinite().all() and part.dtype == torch.float32 for part in result)
    values = torch.linalg.eigvalsh(result.covariances.double())
    assert (values[..., 0] >= -1e-6 * values[..., 1]).all() and (result.switch_probs[0, :, 0] > 0.9).all()
    assert_close(result.means[..., :1], observations, atol=1e-4, rtol=0)


def test_bad_parameters_are_named():
    params, observations = switching_params(2, 3, 1), torch.zeros(1, 4, 1)
    with pytest.raises(ValueError, match=r"dynamics must have shape \(2, 3, 3\)"):
        slds_smooth(observations, params._replace(dynamics=params.dynamics[0]))
    with pytest.raises(ValueError, match="from row to column"):
        slds_smooth(observations, params._replace(transition_probs=torch.tensor([[0.9, 0.5], [0.1, 0.5]])))
    with pytest.raises(ValueError, match="method must be one of"):
        slds_smooth(observations, params, method="kim")


@pytest.mark.parametrize("seed", range(3))
def test_exact_observations_of_a_companion_system(seed):
    torch.manual_seed(seed)
    eye = torch.eye(3, dtype=torch.float64).repeat(2, 1, 1)
    dynamics, first = eye.roll(1, 1), eye[:, :1]
    dynamics[:, 0] = torch.tensor([[0.9, -0.3, 0.1], [-0.5, 0.2, 0.1]])
    innovation = torch.tensor([1, 0.3])[:, None, None] * first.mT @ first
    params = SwitchingParams(*switching_params(2, 3, 1)[:4], dynamics, innovation, first, 0 * eye[:, :1, :1])
    observations = torch.randn(7, 1, dtype=torch.float64)
    assert_close(
        slds_smooth(observations[None], params).switch_probs[0], exact(params, observations)[1], atol=0.05, rtol=0
    )


def test_unstable_dynamics_do_not_overflow_in_the_padding():
    dynamics = torch.diag(torch.tensor([0.5, 1e3])).repeat(2, 1, 1).requires_grad_()
    params = switching_params(2, 2, 1)._replace(dynamics=dynamics, emissions=torch.eye(2)[:1].repeat(2, 1, 1))
    slds_smooth(torch.randn(1, 80, 1), params, lengths=torch.tensor([2])).log_likelihood.sum().backward()
    assert dynamics.grad.isfinite().all()
