import pytest
import sklearn.mixture
import torch
from torch.testing import assert_close

from tests.helpers import full_mixture, sample
from torch_robust import GaussianMixture, Mixture
from torch_robust.mixtures.linalg import safe_cholesky

kinds = pytest.mark.parametrize("covariance", ["diagonal", "full"])


@kinds
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_em_matches_scikit_learn(covariance):
    frames = sample(full_mixture(4, 25), 3000) + 50
    module = GaussianMixture(4, 25, covariance=covariance).double().initialize(frames)
    with torch.no_grad():
        weights, means, spreads = module.full_mixture() if covariance == "full" else module.mixture()
    precisions = spreads.inverse() if covariance == "full" else 1 / spreads
    starts = {
        "weights_init": weights.numpy(),
        "means_init": means.detach().numpy().copy(),
        "precisions_init": precisions.numpy(),
    }
    peer = sklearn.mixture.GaussianMixture(
        4, covariance_type=covariance[:4], reg_covar=1e-3, max_iter=6, tol=0, **starts
    ).fit(frames.numpy())
    history = module.fit(frames, iterations=6, warm_start=True)
    fitted = module.full_mixture() if covariance == "full" else module.mixture()
    for ours, theirs in zip(fitted, (peer.weights_, peer.means_, peer.covariances_), strict=True):
        assert_close(ours, torch.from_numpy(theirs), atol=1e-4, rtol=1e-4)
    assert_close(module(frames[None])[0], torch.from_numpy(peer.score_samples(frames.numpy())), atol=1e-3, rtol=0)
    assert history.diff().min() > -1e-5


@kinds
def test_streaming_equals_one_tensor_and_the_seed_decides(covariance):
    frames = torch.randn(900, 3)
    fits = [GaussianMixture(4, 3, covariance=covariance) for _ in range(3)]
    for module, data, seed in zip(
        fits, (frames, torch.utils.data.DataLoader(frames, 77), frames), (1, 1, 2), strict=True
    ):
        module.fit(data, iterations=4, seed=seed)
    assert_close(fits[0].means, fits[1].means, atol=1e-4, rtol=0)
    assert (fits[0].means - fits[2].means).abs().max() > 0.1


@kinds
@pytest.mark.parametrize("case", ["constant band", "duplicates", "few frames", "one frame"])
def test_degenerate_data_gives_a_valid_model(covariance, case):
    frames = {
        "constant band": torch.randn(200, 3) * torch.tensor([1.0, 0, 1]) - 27,
        "duplicates": torch.randn(2, 3).repeat(100, 1),
        "few frames": torch.randn(3, 3),
        "one frame": torch.ones(1, 3),
    }[case]
    module = GaussianMixture(8, 3, covariance=covariance)
    assert module.fit(frames).isfinite().all() and module(frames[None]).isfinite().all()
    assert module.mixture().variances.min() >= 0.999e-3


@kinds
def test_an_empty_component_is_put_back_to_work(covariance):
    frames, module = torch.randn(500, 2), GaussianMixture(3, 2, covariance=covariance)
    module.means.data[0] = 1000
    module.fit(frames, warm_start=True, iterations=3)
    assert module.mixture().weights.min() > 0.05 and module.means.abs().max() < 3


@pytest.mark.parametrize(
    "frames, message",
    [
        (iter([torch.ones(2, 2)]), "iterator"),
        (torch.ones(5, 3), "shape"),
        (torch.full((5, 2), torch.nan), "NaN"),
        ([], "no frames"),
    ],
)
def test_bad_frames_are_refused_and_leave_the_model(frames, message):
    module = GaussianMixture(2, 2)
    before = module.means.clone()
    with pytest.raises((TypeError, ValueError), match=message):
        module.fit(frames)
    assert torch.equal(module.means, before)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_cholesky_of_singular_matrices_at_any_scale(scale):
    root = torch.randn(20, 3)
    matrices = scale * torch.stack([root @ root.T, torch.zeros(20, 20), torch.eye(20)])
    factors = safe_cholesky(matrices)
    assert (factors.diagonal(dim1=1, dim2=2) > 0).all()
    assert_close(factors @ factors.mT / scale, matrices / scale, atol=5e-3, rtol=0)
    assert torch.equal(factors[2], torch.linalg.cholesky(matrices[2]))


def test_narrow_components_far_apart_keep_their_precision():
    frames = 0.1 * torch.randn(2000, 2) + 1000 * (torch.arange(2000) % 2)[:, None]
    module = GaussianMixture(2, 2, variance_floor=1e-6)
    assert module.fit(frames, iterations=5).diff().min() > -1e-4
    _, means, variances = module.mixture()
    assert_close(variances[means[:, 0].argmin()], frames[::2].var(0, correction=0), rtol=1e-2, atol=0)
    densities = torch.distributions.Normal(means, variances.sqrt()).log_prob(frames[:, None]).sum(-1)
    assert_close(module(frames[None])[0], (densities + module.logits.log_softmax(0)).logsumexp(-1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_shrinkage_pulls_each_covariance_towards_the_pooled_one(covariance):
    groups = 50 + torch.randn(10, 2).double(), -50 + 3 * torch.randn(30, 2).double()
    model = GaussianMixture(2, 2, covariance=covariance, variance_floor=1e-6).double()
    model.assign(Mixture(torch.full((2,), 0.5), torch.tensor([[50.0, 50], [-50, -50]]), torch.ones(2, 2)))
    before = model(torch.cat(groups)[None]).mean()
    history = model.fit(torch.cat(groups), iterations=1, warm_start=True, shrinkage=7.0)
    scatters = [len(group) * group.T.cov(correction=0) for group in groups]
    expected = [(own + 7 * sum(scatters) / 40) / (len(group) + 7) for own, group in zip(scatters, groups, strict=True)]
    assert_close(model.mixture().variances, torch.stack(expected).diagonal(dim1=1, dim2=2), atol=1e-4, rtol=0)
    assert_close(history[0], before)


def test_the_history_is_the_likelihood_of_overlapping_components():
    frames = torch.randn(200, 2).double()
    model = GaussianMixture(3, 2).double()
    expected = model(frames[None]).mean()
    assert_close(model.fit(frames, iterations=1, warm_start=True)[0], expected)
