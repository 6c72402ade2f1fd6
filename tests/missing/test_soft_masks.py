import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from tests.helpers import covariances
from tests.missing.test_missing import smooth_speech
from torch_robust.missing import ClusterReconstruction, CorrelationReconstruction
from torch_robust.missing.bounded import solve_bounded


@pytest.fixture(
    params=[
        lambda: ClusterReconstruction(4, clusters=6, shortlist=2, temperature=4.0),
        lambda: CorrelationReconstruction(4, reach=2, neighbours=3),
    ],
    ids=["cluster", "correlation"],
)
def fitted(request):
    return request.param().double().fit([smooth_speech(3000)]).requires_grad_(False)


@pytest.mark.parametrize("seed", range(5))
def test_a_trusted_cell_is_a_noisy_measurement(seed):
    torch.manual_seed(seed)
    covariance, observed, trust = covariances(7), torch.randn(7).double(), 0.05 + 0.9 * torch.rand(7).double()
    precisions = trust**2 / (1 - trust**2) / covariance.diag()
    rows = torch.cat([torch.linalg.cholesky(covariance).inverse(), precisions.sqrt().diag()])
    target = torch.cat([0 * observed, precisions.sqrt() * observed])
    expected = scipy.optimize.lsq_linear(rows.numpy(), target.numpy(), (-torch.inf, observed.numpy()), "bvls").x
    found = solve_bounded(observed[None], trust[None], trust[None] > 0, 0 * observed, covariance[None])
    assert_close(found[0], torch.from_numpy(expected))


def test_the_estimate_is_continuous_from_one_boolean_mask_to_another(fitted):
    """The largest change in a step shrinks with the step, which it would not at a jump."""
    noisy = 1.5 + smooth_speech(6)
    first, last = (torch.rand(2, 6, 4) < 0.5).double()

    def largest_change(steps):
        masks = torch.lerp(first, last, torch.linspace(0, 1, steps).double()[:, None, None])
        path = torch.cat(fitted(noisy.expand_as(masks), masks), -1)
        assert_close(path[0], torch.cat(fitted(noisy[None], first[None].bool()), -1)[0])
        return path.diff(dim=0).abs().max()

    assert largest_change(4000) < 0.25 * largest_change(400)


def test_the_gradient_in_the_mask_is_exact(fitted):
    noisy, mask = 1.5 + smooth_speech(4)[None], 0.1 + 0.8 * torch.rand(1, 4, 4).double()
    assert torch.autograd.gradcheck(lambda mask: fitted(noisy, mask), [mask.requires_grad_()], fast_mode=True)
