"""Gradient clipping for each scene on its own."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from tests.helpers import noisy_digits
from torch_robust import RobustFrontEnd
from torch_robust.training.clipping import clipped_by_scene
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.scenes import Scenes


def gradients(cleaner, batch, limit):
    """Of all the network's weights, and the norm of that of its last matrix."""
    weights = [*cleaner.network.parameters(), cleaner.network.last.weight]
    *whole, last = torch.autograd.grad(SceneLoss(cleaner, None, limit)(batch), weights)
    return parameters_to_vector(whole), last.norm()


@pytest.mark.parametrize("name", ["general", "live"])
def test_the_gradient_is_the_mean_of_those_of_the_scenes_each_clipped_alone(name):
    cleaner = RobustFrontEnd.pretrained(name=name).spectral.requires_grad_()
    pairs = torch.stack([torch.stack(noisy_digits(seconds=0.5, snr=snr)) for snr in (-5, 10, 25)], 1)
    scenes = Scenes(*pairs, torch.ones(3, 321))
    alone, norms = map(torch.stack, zip(*(gradients(cleaner, scene, None) for scene in scenes.split(1)), strict=True))
    limit = float(norms.min() + norms.median()) / 2  # One scene stays as it is, and two are clipped.
    expected = (alone * (limit / norms).clamp_max(1)[:, None]).mean(0)
    assert (gradients(cleaner, scenes, limit)[0] - expected).norm() < 1e-3 * expected.norm()
    assert (alone.mean(0) - expected).norm() > 1e-2 * expected.norm()
    assert torch.equal(gradients(cleaner, scenes.split(1)[0], None)[0], alone[0])  # The network itself is unchanged.


def test_a_scene_whose_frames_all_pull_one_way_counts_no_more_than_another():
    network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.ReLU(), torch.nn.Linear(8, 4))
    features = torch.randn(1, 2000, 3)
    sizes = []
    for pull in (torch.randn(2000, 4), torch.ones(2000, 4)):  # At the outputs, both have the same norm.
        loss = (clipped_by_scene(network, 1.0)(features) * pull).sum()
        sizes.append(parameters_to_vector(torch.autograd.grad(loss, list(network.parameters()))).norm())
    assert 0.5 < sizes[1] / sizes[0] < 2


def test_a_network_without_a_linear_layer_is_refused():
    with pytest.raises(ValueError, match=r"ends in nn\.Linear, unlike Conv1d"):
        clipped_by_scene(torch.nn.Conv1d(1, 1, 1), 1.0)
