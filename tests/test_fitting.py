"""How modules are fitted without their class being known, and when a fit is shared."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import python
from torch_robust import AlgonquinLayer, GaussianMixture
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.fitting import CleanSpeech
from torch_robust.environment import LevelMatched


class Scaled(nn.Module):
    """Its repr shows no setting."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor
        self.register_buffer("value", torch.zeros(()))

    def fit_clean(self, speech):
        def fit():
            FITS.append(self.factor)
            self.value += self.factor * torch.cat(speech.utterances).mean()

        speech.fit_once(self, fit)


FITS = []


def test_a_fit_is_shared_only_by_equal_modules_on_equal_speech():
    FITS.clear()
    speech = CleanSpeech([torch.ones(4, 2)], [["a"]])
    modules = nn.ModuleList([Scaled(2), Scaled(3), Scaled(2)])
    speech.fit(modules)
    assert [float(module.value) for module in modules] == [2, 3, 2] and FITS == [2, 3]
    louder = Scaled(2)
    speech.with_utterances([torch.full((4, 2), 5.0)]).fit(louder)
    assert louder.value == 10


def test_a_wrapper_decides_what_its_parts_are_fitted_to():
    quiet = torch.randn(200, 3)
    cleaner = LevelMatched(AlgonquinLayer(GaussianMixture(1, 3)))
    CleanSpeech([quiet, quiet + 10], [[], []]).fit(cleaner)
    assert torch.allclose(cleaner.cleaner.speech.mixture().variances[0], quiet.var(0), rtol=0.02)


@pytest.mark.parametrize(
    "other",
    [
        lambda: AlgonquinLayer(GaussianMixture(2, 3), iterations=7),
        lambda: AlgonquinLayer(GaussianMixture(2, 3), temperature=2.0),
        lambda: AlgonquinLayer(GaussianMixture(2, 3, variance_floor=0.5)),
        lambda: AlgonquinLayer(GaussianMixture(3, 3)),
        lambda: AlgonquinLayer(GaussianMixture(2, 3)).double(),
    ],
)
def test_every_setting_changes_the_fingerprint(other):
    layer = AlgonquinLayer(GaussianMixture(2, 3))
    torch.manual_seed(0)
    assert fingerprint(layer) == fingerprint(copy.deepcopy(layer).eval()) != fingerprint(other())


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    code = (
        "from torch_robust import *; from torch_robust._utils.fingerprint import *; print(fingerprint(MelFrontEnd()))"
    )
    assert python("-c", code, PYTHONHASHSEED="1") == python("-c", code, PYTHONHASHSEED="2")
