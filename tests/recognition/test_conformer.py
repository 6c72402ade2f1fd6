import pytest
import torch

from tests.helpers import relative_error
from torch_robust.recognition import conformer
from torch_robust.recognition.conformer import Conformer


def trained(module):
    """Branches start at zero, which would hide any fault in them."""
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return module


@pytest.mark.parametrize("bands", [23, 40])
def test_an_utterance_scores_the_same_alone_and_in_a_padded_batch(bands):
    network = trained(Conformer(bands, 5, width=64, layers=2, variance=True))
    lengths = torch.tensor([230, 72, 71, 1, 0])
    log_mel, variance = torch.rand(2, 5, 230, bands)
    for row, length in enumerate(lengths):
        log_mel[row, length:] = variance[row, length:] = torch.nan
    together, steps = network(log_mel, lengths, variance)
    assert steps.tolist() == [77, 24, 24, 1, 0] and together.isfinite().all()
    for row, length in enumerate(lengths[:-1]):
        alone, _ = network(log_mel[row, None, :length], length[None], variance[row, None, :length])
        assert relative_error(together[row, : steps[row]], alone[0, : steps[row]]) < 1e-4


def test_attention_in_blocks_equals_attention_under_a_band_matrix():
    reach, heads, steps, length = conformer._REACH, 2, 4 * conformer._REACH, 80
    layer = trained(conformer._Attention(32 * heads))
    hidden = torch.randn(1, steps, 32 * heads)
    present = (torch.arange(steps) < length).float()[None, :, None]
    found = layer(hidden, conformer._attention_bias(present, heads))

    queries, keys, values = layer.inner(layer.norm(hidden[0, :length])).view(length, 3, heads, 32).unbind(1)
    distance = (torch.arange(length)[:, None] - torch.arange(length)).abs()
    scores = torch.einsum("ihd,jhd->hij", queries, keys) / 32**0.5 - torch.tensor([[[1 / 8]], [[1 / 64]]]) * distance
    weights = scores.masked_fill(distance > reach, -torch.inf).softmax(-1)
    expected = layer.back(torch.einsum("hij,jhd->ihd", weights, values).flatten(1))
    assert relative_error(found[0, :length], expected) < 1e-5


def test_a_variance_has_no_effect_until_it_is_learnt():
    plain, with_variance = (Conformer(8, 5, width=32, layers=1, variance=flag) for flag in (False, True))
    with_variance.load_state_dict(plain.state_dict(), strict=False)
    log_mel, variance = torch.rand(2, 1, 50, 8)
    scores, _ = with_variance(log_mel, torch.tensor([50]), variance)
    assert relative_error(scores, plain(log_mel, torch.tensor([50]))[0]) < 1e-6
    scores[..., 0].sum().backward()
    assert with_variance.variance_taps.grad.any()
