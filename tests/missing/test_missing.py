import math

import pytest
import scipy.optimize
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from torch.testing import assert_close

from tests.helpers import covariances, full_mixture
from torch_robust import AlgonquinLayer, Mixture
from torch_robust.functional import bounded_map
from torch_robust.kernels.active_set.layout import Arguments
from torch_robust.kernels.active_set.op import search
from torch_robust.missing import (
    ClusterReconstruction,
    CorrelationReconstruction,
    NoiseMask,
    PosteriorMask,
    oracle_mask,
)
from torch_robust.missing.bounded import blend, log_ndtr
from torch_robust.mixtures.values import collapse, single


def by_scipy(observed, reliable, mean, covariance):
    whiten, result = torch.linalg.cholesky(covariance).inverse(), observed.clone()
    if not reliable.all():
        target = whiten @ mean - whiten[:, reliable] @ observed[reliable]
        fit = scipy.optimize.lsq_linear(
            whiten[:, ~reliable].numpy(),
            target.numpy(),
            (-torch.inf, observed[~reliable].numpy()),
            "bvls",
            tol=1e-14,
        )
        result[~reliable] = torch.from_numpy(fit.x)
    return result


@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.3, 0.7, 1.0]), st.sampled_from([1e-4, 1.0]))
def test_bounded_map_matches_scipy(seed, share, ridge):
    torch.manual_seed(seed)
    root, mean, observed = (
        torch.randn(14, 5).double(),
        torch.randn(14).double(),
        2 * torch.randn(6, 14).double(),
    )
    covariance, reliable = root @ root.T + ridge * torch.eye(14), torch.rand(6, 14) < share
    expected = torch.stack([by_scipy(*row, mean, covariance) for row in zip(observed, reliable, strict=True)])
    assert_close(bounded_map(observed, reliable, mean, covariance), expected, atol=1e-5, rtol=0)
    arguments = Arguments(observed - mean, reliable, ~reliable, covariance[None])
    assert torch.equal(search(arguments, "torch").pinned, search(arguments, "numba").pinned)


def test_bounded_map_has_exact_gradients():
    inputs = [
        part.requires_grad_() for part in (torch.randn(2, 3, 5).double(), torch.randn(5).double(), covariances(5))
    ]
    reliable = torch.rand(2, 3, 5) < 0.4
    assert torch.autograd.gradcheck(lambda observed, *prior: bounded_map(observed, reliable, *prior), inputs)


def test_log_ndtr_is_as_close_as_it_says():
    z = torch.linspace(-300, 20, 20000)
    assert_close(log_ndtr(z), torch.special.log_ndtr(z), rtol=0.01, atol=1e-6)
    assert_close(log_ndtr(z[z > -10]), torch.special.log_ndtr(z[z > -10]), rtol=1e-5, atol=1e-6)


def test_cluster_reconstruction_is_equations_21_to_26():
    clusters, y, mask = (
        full_mixture(3, 5),
        1 + torch.randn(5).double(),
        torch.tensor([True, False, False, True, False]),
    )
    module = ClusterReconstruction(5, clusters=3, shortlist=3, temperature=1.0).double()
    module.clusters.assign(clusters)
    cells = Normal(clusters.means, clusters.covariances.diagonal(dim1=1, dim2=2).sqrt())
    probs = (clusters.weights.log() + torch.where(mask, cells.log_prob(y), cells.cdf(y).log()).sum(1)).softmax(0)
    estimates = torch.stack([by_scipy(y, mask, *cluster) for cluster in zip(*clusters[1:], strict=True)])
    assert_close(module(y[None, None], mask[None, None]).mean[0, 0], probs @ estimates, atol=1e-6, rtol=0)


def test_clusters_beyond_the_shortlist_give_their_bounded_means():
    clusters, y, mask = full_mixture(4, 5), torch.randn(5).double(), torch.tensor([True, False, False, True, False])
    module = ClusterReconstruction(5, clusters=4, shortlist=1, temperature=20.0).double()
    module.clusters.assign(clusters)
    cells = Normal(clusters.means, clusters.covariances.diagonal(dim1=1, dim2=2).sqrt())
    evidence = torch.where(mask, cells.log_prob(y), torch.special.log_ndtr((y - cells.mean) / cells.stddev)).sum(1)
    probs = (clusters.weights.log() + evidence / 20).softmax(0)
    estimates = torch.where(mask, y, clusters.means.minimum(y))
    estimates[probs.argmax()] = by_scipy(y, mask, *(part[probs.argmax()] for part in clusters[1:]))
    variance = ~mask * (probs @ (cells.variance + (estimates - probs @ estimates).square()))
    found = module(y[None, None], mask[None, None])
    assert_close((found.mean[0, 0], found.variance[0, 0]), (probs @ estimates, variance), atol=1e-4, rtol=0)


def test_a_soft_mask_blends_as_a_mixture_does():
    noisy, mask, mean, variance = torch.tensor([3.0, 0.25, 1.0, 0.5])
    both = Mixture(torch.stack([mask, 1 - mask]), torch.stack([noisy, mean])[:, None], torch.tensor([[0], [variance]]))
    assert_close(torch.stack(blend(noisy, mask, mean, variance)), torch.cat(collapse(*both)))


def smooth_speech(frames):
    """A first-order process whose bands share most of their drive, one of them a frame late."""
    drive = torch.randn(frames + 1, 1).double()
    shocks = torch.cat([drive[1:].expand(-1, 3), drive[:-1]], 1) + 0.3 * torch.randn(frames, 4)
    return torch.from_numpy(scipy.signal.lfilter([1], [1, -0.9], shocks.numpy(), axis=0))


def test_correlation_reconstruction_conditions_on_the_window():
    speech = smooth_speech(20000)
    module = CorrelationReconstruction(4, reach=1, threshold=0.01).double().fit([speech])
    windows = speech.unfold(0, 3, 1).mT.flatten(1)
    covariance, observed = windows.T.cov() + 0.01 * torch.eye(12), windows[5] + 0.1
    reliable = torch.ones(12, dtype=torch.bool)
    reliable[[5, 7]] = False
    result = module(observed.view(1, 3, 4), reliable.view(1, 3, 4))
    assert_close(result.mean.flatten(), by_scipy(observed, reliable, windows.mean(0), covariance), atol=1e-2, rtol=0)
    assert_close(
        result.variance.flatten()[~reliable],
        covariance.inverse()[~reliable][:, ~reliable].inverse().diag(),
        atol=5e-3,
        rtol=0,
    )


def test_the_neighbour_is_the_reliable_cell_that_correlates_most():
    """The bands have unlike means and scales, so that covariance would choose another."""
    speech = smooth_speech(20000) * torch.tensor([1.0, 20.0, 3.0, 0.5]) + torch.tensor([5.0, -3.0, 0.0, 9.0])
    module = CorrelationReconstruction(4, reach=1, neighbours=1, threshold=0.01).double().fit([speech])
    windows = speech.unfold(0, 3, 1).mT.flatten(1)
    observed, reliable = windows[5].clone(), torch.arange(12) != 7
    observed[7] = 100
    correlations = windows.T.corrcoef()[7].index_fill(0, torch.arange(4, 8), -1)
    used = [4, 5, 6, int(correlations.argmax()), 7]
    covariance = windows[:, used].T.cov() + 0.01 * torch.eye(5)
    expected = by_scipy(observed[used], reliable[used], windows.mean(0)[used], covariance)[-1]
    assert_close(module(observed.view(1, 3, 4), reliable.view(1, 3, 4)).mean[0, 1, 3], expected, atol=1e-2, rtol=0)


@pytest.fixture(
    params=[lambda: ClusterReconstruction(4, clusters=6), lambda: CorrelationReconstruction(4)],
    ids=["cluster", "correlation"],
)
def fitted(request):
    return request.param().fit([smooth_speech(3000).float()])


def test_reconstruction_keeps_reliable_cells_and_bounds_and_helps(fitted):
    clean = smooth_speech(300).float()[None]
    noise = 2 * torch.randn_like(clean)
    noisy, mask = torch.maximum(clean, noise), oracle_mask(clean, noise)
    mask[0, 0], mask[0, 1] = True, False
    mean, variance = fitted(noisy, mask)
    assert torch.equal(mean[mask], noisy[mask]) and (mean <= noisy).all()
    assert not variance[mask].any() and (variance[~mask] > 0).all()
    assert (mean - clean).square().mean() < 0.3 * (noisy - clean).square().mean()


def test_soft_masks_pass_gradients_and_bad_masks_are_refused(fitted):
    noisy, logits = 4 + torch.randn(1, 9, 4), torch.randn(1, 9, 4, requires_grad=True)
    fitted(noisy, logits.sigmoid()).mean.sum().backward()
    assert logits.grad.isfinite().all() and (logits.grad != 0).float().mean() > 0.5
    for mask, message in (
        (torch.ones(1, 9, 3), "shape"),
        (2 * logits, "between 0"),
        (logits * torch.nan, "between 0"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted(noisy, mask)


def test_mask_thresholds_are_in_decibels():
    noise = torch.zeros(1, 1, 2)
    speech = torch.tensor([[[10**0.29, 10**0.31]]]).log()
    assert oracle_mask(speech, noise, threshold_db=3).tolist() == [[[False, True]]]
    assert NoiseMask(threshold_db=3)(torch.logaddexp(speech, noise), single(noise, noise)).tolist() == [[[0, 1]]]


def test_a_soft_noise_mask_is_a_logistic_curve_above_the_noises_spread():
    noise = single(torch.tensor([[1.0]]), torch.tensor([[0.25]]))
    noisy = 1 + 1.5 * 0.5 + math.log(2) + torch.tensor([[[0.0], [2.0]]])
    assert_close(NoiseMask(deviations=1.5, softness=2.0)(noisy, noise).flatten(), torch.tensor([0.0, 1.0]).sigmoid())


def test_the_posterior_mask_thresholds_the_inferred_snr():
    speech = single(torch.tensor([[10**0.29, 10**0.31]]).log() + 1, torch.full((1, 2), 1e-4))
    noise = single(torch.ones(1, 2), torch.full((1, 2), 1e-4))
    masker = PosteriorMask(AlgonquinLayer(speech), threshold_db=3)
    assert masker(torch.logaddexp(speech.means, noise.means)[None], noise).tolist() == [[[0, 1]]]


def test_clusters_are_fitted_to_speech_with_digital_silence():
    """The silent frames make a cluster so narrow and far out that it is scored in float64."""
    speech = 3 * torch.randn(500, 40)
    fitted = ClusterReconstruction(40, clusters=2, shortlist=1).fit([speech, torch.full((100, 40), -23.0)]).clusters
    means = fitted.means[fitted.means[:, 0].argsort()]
    torch.testing.assert_close(means, torch.stack([torch.full((40,), -23.0), speech.mean(0)]), atol=1e-3, rtol=0)
