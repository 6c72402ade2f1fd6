import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from tests.helpers import full_mixture, sample
from torch_robust import FullMixture, StereoMapper
from torch_robust.functional import stereo_mmse
from torch_robust.stereo import AdaptiveStereoMapper, Splice


def conditionals(noisy, joint):
    """Posteriors, conditional means and covariances by explicit inverses; the clean side has two dimensions."""
    weights, means, sigma = joint
    log_joint = weights.log() + MultivariateNormal(means[:, 2:], sigma[:, 2:, 2:]).log_prob(noisy[:, None])
    slopes = sigma[:, :2, 2:] @ sigma[:, 2:, 2:].inverse()
    clean = means[:, :2] + (slopes @ (noisy[:, None] - means[:, 2:])[..., None])[..., 0]
    return log_joint, clean, sigma[:, :2, :2] - slopes @ sigma[:, 2:, :2]


@pytest.fixture
def joint():
    return full_mixture(3, 5)


@pytest.fixture
def mapper(joint):
    module = StereoMapper(3, 2, 3).double().requires_grad_(False)
    module.joint.assign(joint)
    return module


def test_mmse_matches_quadrature():
    joint, y, x = full_mixture(3, 2), torch.tensor([0.7]).double(), torch.linspace(-15, 15, 6001).double()
    points = torch.stack([x, y.expand_as(x)], 1)
    density = MultivariateNormal(*joint[1:]).log_prob(points[:, None]).exp() @ joint.weights
    mean = density @ x / density.sum()
    assert_close(tuple(stereo_mmse(y, joint)), (mean[None], (density @ (x - mean) ** 2 / density.sum())[None]))


def test_unequal_sides_and_the_error_bound(joint, mapper):
    pairs = sample(joint, 20000)
    log_joint, clean, residual = conditionals(pairs[:, 2:], joint)
    mean, variance = mapper(pairs[None, :, 2:])
    assert_close(mean[0], (log_joint.softmax(1)[..., None] * clean).sum(1))
    assert_close(mapper.error_bound(), (joint.weights[:, None, None] * residual).sum(0))
    errors = (mean[0] - pairs[:, :2]).square().mean(0)
    assert_close(errors, variance[0].mean(0), rtol=0.08, atol=0)
    assert (errors > 0.97 * mapper.error_bound().diag()).all()


@pytest.mark.parametrize("strength", [0.0, 7.0])
def test_adaptation_is_equations_27_30_and_31(joint, mapper, strength):
    noisy = sample(joint, 300)[:, 2:] + 0.3
    log_joint, clean, residual = conditionals(noisy, joint)
    probs, z = log_joint.softmax(1), torch.cat([clean, noisy[:, None].expand(-1, 3, -1)], -1)
    counts = probs.sum(0)
    mean = (probs[..., None] * z).sum(0) / counts[:, None]
    scatter = torch.einsum("nk,nki,nkj->kij", probs, z - mean, z - mean) / counts[
        :, None, None
    ] + torch.nn.functional.pad(residual, (0, 3, 0, 3))
    gamma, gamma_w, gap = (
        (strength / (strength + counts))[:, None, None],
        strength / (strength + 100),
        (joint.means - mean)[..., None],
    )
    expected = FullMixture(
        gamma_w * joint.weights + (1 - gamma_w) * counts / 300,
        mean + gamma[:, 0] * gap[..., 0],
        gamma * joint.covariances + (1 - gamma) * scatter + (1 - gamma) * gamma * gap @ gap.mT,
    )
    adaptive = AdaptiveStereoMapper(mapper, strength=strength)
    result = adaptive(noisy[None])
    assert_close(adaptive.adapted_joint(result.state), expected, atol=1e-6, rtol=0)
    assert_close(result[:2], tuple(stereo_mmse(noisy[None], expected)), atol=1e-6, rtol=0)


@pytest.mark.parametrize("strength", [0.0, 5.0])
def test_an_em_step_never_lowers_its_objective(joint, mapper, strength):
    noisy = 1.5 * sample(joint, 400)[:, 2:] + 1

    def objective(model):
        precision, gap = model.covariances.inverse(), (model.means - joint.means)[..., None]
        misfit = model.covariances.logdet() + (precision * (joint.covariances + gap @ gap.mT)).sum((1, 2))
        return conditionals(noisy, model)[0].logsumexp(1).sum() + strength * (
            3 * joint.weights @ model.weights.log() - misfit.sum() / 2
        )

    steps = [AdaptiveStereoMapper(mapper, strength=strength, iterations=count) for count in range(1, 6)]
    values = torch.stack(
        [objective(joint), *(objective(step.adapted_joint(step(noisy[None]).state)) for step in steps)]
    )
    assert values.diff().min() > -1e-6 and values[-1] > values[0] + 10


def test_a_very_strong_prior_changes_nothing(joint, mapper):
    adaptive = AdaptiveStereoMapper(mapper, strength=1e12)
    assert_close(adaptive.adapted_joint(adaptive(torch.randn(1, 50, 3).double()).state), joint, atol=1e-6, rtol=0)


def test_earlier_utterances_count_as_much_as_the_latest():
    """With one component no frame's posterior can change, so two steps equal one over both utterances."""
    adaptive = AdaptiveStereoMapper(StereoMapper(1, 3).double(), strength=10.0)
    noisy = 2 + torch.randn(1, 50, 3).double()
    first = adaptive(noisy, lengths=torch.tensor([20]))
    assert_close(adaptive(noisy[:, 20:], state=first.state).state, adaptive(noisy).state)


def test_the_temperature_flattens_the_components_posterior(joint):
    mapper = StereoMapper(3, 2, noisy_size=3, temperature=4.0).double()
    mapper.joint.assign(joint)
    noisy = torch.randn(6, 3).double()
    log_joint, clean, _ = conditionals(noisy, joint)
    assert_close(mapper(noisy[None]).mean[0], ((log_joint / 4).softmax(1)[..., None] * clean).sum(1))


def test_splice_gives_the_moments_of_its_weighted_corrections():
    noisy = torch.randn(300, 2)
    clean = 2 * noisy + torch.randn(300, 2)
    splice = Splice(3, 2, temperature=2.0)
    splice.fit_pairs([clean], [noisy], iterations=2)
    weights, means, variances = splice.regions.mixture()
    densities = torch.distributions.Normal(means, variances.sqrt()).log_prob(noisy[:, None]).sum(-1)
    probs = ((densities + weights.log()) / 2).softmax(1)
    # Frame j lends its correction to frame i by the chance that both come from one region.
    lent = (probs / probs.sum(0)) @ probs.T
    change = lent @ (clean - noisy)
    expected = noisy + change, lent @ (clean - noisy).square() - change.square()
    assert_close(tuple(part[0] for part in splice(noisy[None])), expected, atol=1e-3, rtol=0)


def test_state_carries_on_until_the_speaker_changes(mapper):
    adaptive, first, second = AdaptiveStereoMapper(mapper, strength=3.0), *torch.randn(2, 2, 40, 3).double()
    state = adaptive(first + 2, speakers=torch.tensor([5, 6])).state
    carried, fresh = adaptive(second, state=state, speakers=torch.tensor([5, 7])), adaptive(second)
    assert carried.state.counts.sum(1).round().tolist() == [80, 40]
    assert torch.equal(carried.mean[1], fresh.mean[1]) and not torch.allclose(carried.mean[0], fresh.mean[0])


@pytest.mark.parametrize("frames", [3, 500])
def test_noisy_equal_to_clean_or_few_frames_still_map(frames):
    speech, module = [10 * torch.randn(frames, 6) - 20], StereoMapper(4, 6)
    module.fit_pairs(speech, speech, iterations=4)
    for cleaner in (module, AdaptiveStereoMapper(module)):
        assert_close(cleaner(speech[0][None]).mean[0], speech[0], atol=0.05, rtol=0)


def test_context_is_used_and_gradient_steps_keep_it_definite():
    noisy = torch.randn(2000, 2)
    module = StereoMapper(1, 2, context=1)
    module.fit_pairs([noisy.roll(1, 0)], [noisy], iterations=1)
    assert (module(noisy[None]).mean[0, 1:] - noisy[:-1]).abs().max() < 0.05
    optimizer = torch.optim.Adam(module.parameters(), 1.0)
    for _ in range(20):
        optimizer.zero_grad()
        module(noisy[None, :50]).variance.sum().backward()
        optimizer.step()
    assert torch.linalg.eigvalsh(module.joint.full_mixture().covariances.double()).min() > 5e-4


def test_splice_learns_each_regions_correction():
    noisy = torch.cat([Normal(-5, 1).sample((300, 2)), Normal(5, 1).sample((300, 2))])
    clean, module = noisy - 2.0 * (noisy[:, :1] > 0), Splice(2, 2)
    module.fit_pairs([clean], [noisy])
    assert_close(module(noisy[None]).mean[0], clean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("module", [StereoMapper(2, 2), Splice(2, 2)])
def test_unequal_pairs_are_refused_by_name(module):
    with pytest.raises(ValueError, match=r"pair b\.wav has shapes"):
        module.fit_pairs([torch.ones(5, 2)] * 2, [torch.ones(5, 2), torch.ones(4, 2)], names=["a.wav", "b.wav"])
