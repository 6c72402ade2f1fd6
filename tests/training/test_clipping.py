"""Gradient clipping for each scene on its own."""

import pytest
import torch

from tests.helpers import noisy_digits
from torch_robust import RobustFrontEnd
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.scenes import Scenes


@pytest.mark.parametrize("name", ["general", "live"])
def test_the_gradient_is_the_mean_of_those_of_the_scenes_each_clipped_alone(name):
    cleaner = RobustFrontEnd.pretrained(name=name).spectral.requires_grad_()
    pairs = torch.stack([torch.stack(noisy_digits(seconds=0.5, snr=snr)) for snr in (-5, 10, 25)], 1)
    scenes = Scenes(*pairs, torch.ones(3, 321))
    outputs = []
    cleaner.network.register_forward_hook(lambda module, inputs, output: outputs.append(output))

    def gradients(batch, limit):
        *weights, at_outputs = torch.autograd.grad(
            SceneLoss(cleaner, None, limit)(batch), [*cleaner.network.parameters(), outputs[-1]]
        )
        return torch.nn.utils.parameters_to_vector(weights), at_outputs.norm()

    alone, norms = (
        torch.stack(parts) for parts in zip(*(gradients(scene, None) for scene in scenes.split(1)), strict=True)
    )
    limit = float(norms.median())
    expected = (alone * (limit / norms).clamp_max(1)[:, None]).mean(0)
    assert (gradients(scenes, limit)[0] - expected).norm() < 1e-3 * expected.norm()
    assert (alone.mean(0) - expected).norm() > 1e-2 * expected.norm()
