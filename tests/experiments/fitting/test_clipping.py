"""Gradient clipping for each scene on its own."""

import pytest
import torch

from tests.helpers import noisy_digits
from torch_robust import RobustFrontEnd
from torch_robust.training.scenes import Scene, stacked
from torch_robust.training.tasks.spectra import SpectralObjective


@pytest.mark.parametrize("name", ["general", "live"])
def test_the_gradient_is_the_mean_of_those_of_the_scenes_each_clipped_alone(name):
    cleaner = RobustFrontEnd.pretrained(name=name).spectral.requires_grad_()
    scenes = [Scene(*noisy_digits(seconds=0.5, snr=snr), torch.tensor(8000.0)) for snr in (-5, 10, 25)]

    def gradient(batch, limit):
        loss = SpectralObjective(cleaner, False, scene_clip_norm=limit)(stacked(batch, "cpu"), 0)
        return torch.nn.utils.parameters_to_vector(torch.autograd.grad(loss, list(cleaner.network.parameters())))

    alone = torch.stack([gradient([scene], None) for scene in scenes])
    limit = float(alone.norm(dim=1).median())
    expected = alone.renorm(2, 0, limit).mean(0)
    assert (gradient(scenes, limit) - expected).norm() < 1e-3 * expected.norm()
    assert (alone.mean(0) - expected).norm() > 1e-2 * expected.norm()
