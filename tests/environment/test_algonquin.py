import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from tests.helpers import mixture
from torch_robust import InteractionLikelihood, Mixture
from torch_robust.environment import SplitNoise
from torch_robust.functional import algonquin
from torch_robust.mixtures.values import collapse

DOUBLE = torch.float64


def by_matrices(y, sources, iterations, error, phase, exponent):
    """Equations 8.15 to 8.17 of the thesis for one frame: z = [x, n, h], with explicit Jacobians and inverses."""

    def g(z):
        x, n, h = z.chunk(3)
        return torch.logaddexp(exponent * (x + h), exponent * n) / exponent

    priors, evidence, means, variances = [], [], [], []
    for triple in itertools.product(*(range(len(source.weights)) for source in sources)):
        weights, mu, sigma = zip(
            *([part[index] for part in source] for source, index in zip(sources, triple, strict=True)),
            strict=True,
        )
        eta = mu = torch.cat(mu)
        sigma = torch.cat(sigma).diag()
        for _ in range(iterations):
            x, n, h = eta.chunk(3)
            jacobian, psi = (
                torch.autograd.functional.jacobian(g, eta),
                (error + phase / (exponent * (n - x - h) / 2).cosh() ** 2).diag(),
            )
            density = MultivariateNormal(g(eta) + jacobian @ (mu - eta), jacobian @ sigma @ jacobian.T + psi).log_prob(
                y
            )
            phi = (sigma.inverse() + jacobian.T @ psi.inverse() @ jacobian).inverse()
            eta = eta + phi @ (sigma.inverse() @ (mu - eta) + jacobian.T @ psi.inverse() @ (y - g(eta)))
        for results, value in zip(
            (priors, evidence, means, variances),
            (math.prod(weights).log(), density, eta, phi.diag()),
            strict=True,
        ):
            results.append(value)
    return map(torch.stack, (priors, evidence, means, variances))


@pytest.mark.parametrize("backend, dtype, tolerance", [("torch", DOUBLE, 1e-8), ("numba", torch.float32, 2e-4)])
@pytest.mark.parametrize(
    "iterations, phase, temperature, exponent", [(1, 0.0, 1.0, 1.0), (3, 0.2, 3.0, 1.0), (2, 0.1, 1.0, 0.5)]
)
def test_matches_the_explicit_matrix_equations(backend, dtype, tolerance, iterations, phase, temperature, exponent):
    sources = (
        mixture(3, 4, dtype=DOUBLE),
        mixture(2, 4, dtype=DOUBLE),
        mixture(2, 4, spread=0.5, variance=0.1, dtype=DOUBLE),
    )
    y = 2 + torch.randn(4, dtype=DOUBLE)
    priors, evidence, means, variances = by_matrices(y, sources, iterations, 0.07, phase, exponent)
    probs = (priors + evidence / temperature).softmax(0)
    mean = probs @ means
    settings = {
        "error_variance": 0.07,
        "phase_variance": phase,
        "temperature": temperature,
        "exponent": exponent,
    }
    result = algonquin(
        y.to(dtype)[None, None],
        *sources,
        iterations=iterations,
        component_probs=True,
        backend=backend,
        **settings,
    )
    pairs = [
        (torch.cat([result.mean, result.noise_mean, result.channel_mean], -1), mean),
        (
            torch.cat([result.variance, result.noise_variance, result.channel_variance], -1),
            probs @ (variances + (means - mean) ** 2),
        ),
        (result.log_likelihood, (priors + evidence).logsumexp(0)),
        (result.speech_probs, probs.view(3, 2, 2).sum((1, 2))),
        (result.noise_probs, probs.view(3, 2, 2).sum((0, 2))),
        (result.channel_probs, probs.view(3, 2, 2).sum((0, 1))),
    ]
    for value, expected in pairs:
        assert_close(value[0, 0].double(), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("y", [0.3, 1.0, 2.5, 5.0])
def test_is_close_to_numerical_integration_in_one_band(y):
    speech = Mixture(*map(torch.tensor, ([0.3, 0.3, 0.4], [[-2.0], [1.0], [4.0]], [[0.3], [0.3], [0.5]])))
    noise = Mixture(torch.ones(1), torch.zeros(1, 1), torch.full((1, 1), 0.1))
    x, n = torch.linspace(-8, 10, 1500, dtype=DOUBLE)[:, None], torch.linspace(-3, 3, 500, dtype=DOUBLE)
    likelihood = Normal(torch.logaddexp(x, n), 0.05**0.5).log_prob(torch.tensor(y))
    assert_close(InteractionLikelihood().double()(torch.tensor(y).double(), x, n), likelihood, atol=1e-3, rtol=1e-5)
    density = (Normal(speech.means.T, speech.variances.T.sqrt()).log_prob(x).exp() * speech.weights).sum(1)
    density = density * (likelihood + Normal(0, 0.1**0.5).log_prob(n)).exp().sum(1) * (x[1] - x[0]) * (n[1] - n[0])
    mean = (density * x[:, 0]).sum() / density.sum()
    result = algonquin(torch.full((1, 1, 1), y), speech, noise, iterations=5)
    assert float(result.mean) == pytest.approx(float(mean), abs=0.1)
    assert float(result.variance) == pytest.approx(
        float((density * (x[:, 0] - mean) ** 2).sum() / density.sum()), rel=0.15
    )
    assert float(result.log_likelihood) == pytest.approx(float(density.sum().log()), abs=0.06)


def test_damping_slows_the_steps_but_keeps_the_fixed_point():
    arguments = 1 + torch.rand(1, 5, 3), mixture(1, 3, spread=0.3), mixture(1, 3, spread=0.3)
    limit = algonquin(*arguments, iterations=50).mean
    assert_close(algonquin(*arguments, iterations=50, damping=0.5).mean, limit, atol=1e-4, rtol=0)
    errors = [
        (algonquin(*arguments, iterations=2, damping=damping).mean - limit).abs().mean() for damping in (0.0, 0.8)
    ]
    assert errors[0] < errors[1]


@given(st.floats(-20, 20), st.integers(0, 1000))
def test_a_gain_on_everything_moves_the_mean_alone(gain, seed):
    torch.manual_seed(seed)
    noisy, sources = torch.randn(2, 3, 4), [mixture(5, 4), mixture(2, 4)]
    plain = algonquin(noisy, *sources)
    moved = algonquin(noisy + gain, *(source._replace(means=source.means + gain) for source in sources))
    assert_close((moved.mean - gain, *moved[1:3]), plain[:3], atol=2e-3, rtol=1e-3)


def test_shared_per_utterance_and_per_frame_noise_agree():
    noisy, speech, noise = torch.randn(2, 2, 4), mixture(5, 4), mixture(2, 2, 2, 4)
    whole = algonquin(noisy, speech, noise).mean
    for item, frame in itertools.product(range(2), range(2)):
        assert_close(
            algonquin(noisy, speech, Mixture(*(part[item, frame] for part in noise))).mean[item, frame],
            whole[item, frame],
        )
        assert_close(
            algonquin(noisy, speech, Mixture(*(part[:, frame] for part in noise))).mean[item, frame],
            whole[item, frame],
        )


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_shortlist_is_the_prior_cut_to_the_best_first_scores(backend):
    noisy, speech, noise = torch.randn(1, 1, 4), mixture(70, 4), mixture(1, 4)
    best = (
        algonquin(noisy, speech, noise, iterations=1, temperature=2.0, component_probs=True)
        .speech_probs[0, 0]
        .topk(5)
        .indices
    )
    result = algonquin(noisy, speech, noise, shortlist=5, temperature=2.0, component_probs=True, backend=backend)
    assert_close(
        result[:3],
        algonquin(noisy, Mixture(*(part[best] for part in speech)), noise, temperature=2.0)[:3],
        atol=1e-4,
        rtol=1e-4,
    )
    assert set(result.speech_probs[0, 0].nonzero()[:, 0].tolist()) == set(best.tolist())


def test_the_reference_is_twice_differentiable():
    speech, noise = mixture(2, 2, dtype=DOUBLE), mixture(2, 2, dtype=DOUBLE)

    def infer(noisy, means, variances):
        return algonquin(noisy, speech._replace(means=means), noise._replace(variances=variances), backend="torch")[:5]

    inputs = [part.requires_grad_() for part in (torch.randn(1, 2, 2, dtype=DOUBLE), speech.means, noise.variances)]
    assert torch.autograd.gradcheck(infer, inputs, fast_mode=True) and torch.autograd.gradgradcheck(
        infer, inputs, fast_mode=True
    )


@pytest.mark.parametrize("parts", [2, 4])
def test_splitting_keeps_the_moments(parts):
    noise = mixture(3, 2, 5)
    split = SplitNoise(lambda *_: noise, parts=parts)(torch.zeros(3, 1, 5))
    assert split.weights.shape == (3, 2 * parts)
    assert_close(collapse(*split), collapse(*noise))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"noise": mixture(1, 5)}, r"noise needs .* got weights \(1,\), means \(1, 5\)"),
        ({"noise": mixture(3, 1, 4)}, "noise needs"),
        ({"noise": mixture(1, 4, variance=-1)}, "variances of noise"),
        ({"noise": torch.zeros(4)}, "noise must be a Mixture"),
        ({"speech": mixture(2, 3, 4)}, "speech needs"),
        ({"backend": "cuda"}, "backend must be one of auto"),
        ({"backend": "numba", "noisy": torch.zeros(2, 3, 4, dtype=DOUBLE)}, "needs float32"),
        ({"iterations": 0}, "iterations"),
        ({"temperature": 0.0}, "temperature"),
        ({"error_variance": torch.ones(3)}, "error_variance"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        algonquin(**{"noisy": torch.zeros(2, 3, 4), "speech": mixture(3, 4), "noise": mixture(1, 4)} | change)
