"""How modules are fitted without their class being known, and when a fit is shared."""

import copy
import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from tests.helpers import python
from torch_robust import AlgonquinLayer, GaussianMixture, Mixture
from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.padding import grouped, pad
from torch_robust.environment import DynamicAlgonquin, LevelMatched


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


def test_the_same_frames_in_other_utterances_are_other_speech():
    FITS.clear()
    speech = CleanSpeech(torch.ones(4, 2).split([1, 3]), [[], []])
    speech.fit(Scaled(2))
    speech.with_utterances(torch.ones(4, 2).split(2)).fit(Scaled(2))
    assert FITS == [2, 2]


def test_an_utterance_without_frames_has_no_level():
    frames = torch.randn(50, 3)
    cleaners = [LevelMatched(AlgonquinLayer(GaussianMixture(1, 3))) for _ in range(2)]
    CleanSpeech([frames], [[]]).fit(cleaners[0])
    CleanSpeech([frames[:0], frames], [[], []]).fit(cleaners[1])
    torch.testing.assert_close(*(cleaner.state_dict() for cleaner in cleaners))


def test_no_transition_is_counted_from_one_utterance_to_the_next():
    means = torch.tensor([[-9.0], [9.0]])
    cleaner = DynamicAlgonquin(AlgonquinLayer(Mixture(torch.full((2,), 0.5), means, torch.ones(2, 1))))
    cleaner.fit_transitions([means[[0, 0, 1]], means[:0], means[[0, 1, 1, 1]], means[[0]]])
    counts = torch.tensor([[1.0, 2], [0, 2]]) + 0.005
    torch.testing.assert_close(cleaner.transition_logits.exp(), counts / counts.sum(1, keepdim=True))


@given(st.lists(st.integers(0, 5), min_size=1), st.sampled_from([(), (3,), (2, 3)]))
def test_padding_equals_that_of_torch(lengths, shape):
    sequences = [torch.randn(length, *shape) for length in lengths]
    padded, counts = pad(sequences)
    assert torch.equal(padded, pad_sequence(sequences, batch_first=True)) and counts.tolist() == lengths


@given(st.lists(st.integers(0, 20000)))
def test_groups_keep_the_order_and_are_as_full_as_they_may_be(lengths):
    groups = list(grouped(lengths, int, torch.device("cpu")))
    assert [length for group in groups for length in group] == lengths
    assert all(len(group) == 1 or len(group) * max(group) <= 1 << 14 for group in groups)
    assert all((len(group) + 1) * max(*group, after[0]) > 1 << 14 for group, after in itertools.pairwise(groups))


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
