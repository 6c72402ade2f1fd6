"""Degenerate and invalid parameters, across the pure functions."""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import mixture, switching_params
from torch_robust import FullMixture, Mixture, functional

INDEFINITE = torch.tensor([[1.0, 2], [2, 1]])


@pytest.mark.parametrize("settings", [{"backend": "torch"}, {"backend": "numba"}, {"shortlist": 1}])
@pytest.mark.parametrize("which", range(3))
def test_a_component_of_zero_weight_never_answers(which, settings):
    sources = [Mixture(torch.ones(1), torch.full((1, 23), mean), torch.full((1, 23), 0.2)) for mean in (0.0, -9.0, 0.0)]
    noisy = torch.full((1, 1, 23), 6.0)
    expected = functional.algonquin(noisy, *sources, **settings)
    _, means, variances = sources[which]
    sources[which] = Mixture(torch.tensor([1.0, 0]), torch.cat([means, noisy[0]]), variances.repeat(2, 1))
    assert_close(functional.algonquin(noisy, *sources, **settings)[:3], expected[:3])


def test_nor_in_a_stereo_mapping():
    joint = FullMixture(torch.tensor([1.0, 0]), torch.tensor([[0.0, 0], [100, 15]]), torch.eye(2).repeat(2, 1, 1))
    assert functional.stereo_mmse(torch.tensor([[[15.0]]]), joint).mean.abs() < 1e-9


@pytest.mark.parametrize("seed", [7, 15])
def test_a_singular_float32_covariance(seed):
    torch.manual_seed(seed)
    root = torch.randn(8, 3, dtype=torch.float64)
    truth, reliable = (root @ torch.randn(3, 20, dtype=torch.float64)).T.float(), torch.arange(8).expand(20, 8) < 4
    result = functional.bounded_map(truth + ~reliable, reliable, torch.zeros(8), (root @ root.T).float())
    assert_close(result, truth, atol=5e-3, rtol=0)


def smooth(**changes):
    return functional.slds_smooth(torch.ones(1, 3, 2), switching_params(2, 2, 2)._replace(**changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, m: functional.algonquin(x, m._replace(weights=-m.weights), m), "weights of speech"),
        (lambda x, m: functional.algonquin(x, m, m._replace(weights=-m.weights)), "weights of noise"),
        (lambda x, m: functional.bounded_map(x, x > 0, x[0, 0], INDEFINITE), "covariance must be.*semidefinite"),
        (lambda x, m: functional.stereo_mmse(x[..., :1], FullMixture(*m[:2], INDEFINITE[None])), "semidefinite"),
        (lambda x, m: smooth(initial_probs=torch.tensor([1.5, -0.5])), "initial_probs must lie between"),
        (lambda x, m: smooth(emission_covariances=INDEFINITE.repeat(2, 1, 1)), "emission_covariances must be"),
    ],
)
def test_invalid_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.zeros(1, 3, 2), mixture(1, 2))
