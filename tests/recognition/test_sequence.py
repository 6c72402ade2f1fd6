"""The sequence losses, against every path written out."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torch_robust.recognition import WordModels, mmi_loss, viterbi_loss


def word_models(states):
    models = WordModels(["a", "b"], states=states, silence_states=1).double()
    models.stay.uniform_(0.2, 0.8)
    return models


def paths(models, time):
    """Each path's states, words and log transition probability, from the definition of the models."""
    if not time:
        yield (), (), 0.0
        return
    for word in (-1, 0, 1):
        chain = list(models.chain(word))
        for durations in itertools.product(range(1, time + 1), repeat=len(chain)):
            if sum(durations) <= time:
                states = tuple(torch.tensor(chain).repeat_interleave(torch.tensor(durations)).tolist())
                stays = models.stay[chain].tolist()
                weight = sum((n - 1) * math.log(p) + math.log(1 - p) for n, p in zip(durations, stays, strict=True))
                for later, words, rest in paths(models, time - sum(durations)):
                    yield states + later, ("ab"[word],) * (word >= 0) + words, weight + rest


def enumerated(models, scores, transcript, boost, penalty, truth=None):
    """The scores of all boosted paths, and of the transcript's."""
    states, words, weights = zip(*paths(models, len(scores)), strict=True)
    states = torch.tensor(states)
    totals = scores.T.gather(0, states).sum(1) + torch.tensor(weights, dtype=torch.float64)
    totals = totals - penalty * torch.tensor([len(spoken) for spoken in words])
    own = torch.tensor([spoken == transcript for spoken in words])
    truth = states[own][totals[own].argmax()] if truth is None else truth
    word_of = torch.tensor([-1] + [0] * models.states + [1] * models.states)
    return totals + boost * (word_of[states] != word_of[truth]).sum(1), totals[own]


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize(("boost", "penalty", "aligned"), [(0, 0, False), (1.5, 2, False), (0.5, 1, True)])
def test_values_and_gradients_match_enumeration(states, boost, penalty, aligned):
    models, transcripts, lengths = word_models(states), [("a", "a"), ("b",), ()], torch.tensor([5, 4, 2])
    scores = (2 * torch.randn(3, 5, models.size).double()).requires_grad_()
    truth = torch.randint(models.size, (3, 5)) if aligned else None
    summed, best = [], []
    for item, length in enumerate(lengths):
        given = None if truth is None else truth[item, :length]
        rivals, own = enumerated(models, scores[item, :length], transcripts[item], boost, penalty, given)
        summed.append((0.3 * rivals).logsumexp(0) - (0.3 * own).logsumexp(0))
        best.append(rivals.max() - own.max())
    padded = scores.masked_fill(torch.arange(5)[:, None] >= lengths[:, None, None], math.nan)
    settings = {"boost": boost, "penalty": penalty, "states": truth}
    for found, expected in [
        (mmi_loss(padded, models, transcripts, lengths, scale=0.3, **settings), torch.stack(summed)),
        (viterbi_loss(padded, models, transcripts, lengths, **settings), torch.stack(best)),
    ]:
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(part.sum(), scores, retain_graph=True) for part in (found, expected)))


@pytest.mark.parametrize("loss", [mmi_loss, viterbi_loss])
def test_an_utterance_too_short_for_its_words_teaches_nothing(loss):
    scores = torch.randn(3, 6, 5, requires_grad=True)
    losses = loss(scores, word_models(2).float(), [("a", "b"), ("a",), ("b",)], torch.tensor([3, 0, 6]))
    losses.sum().backward()
    assert not losses[:2].any() and not scores.grad[:2].any()
    assert losses[2] > 0 and scores.grad[2].any() and scores.grad.isfinite().all()


@pytest.mark.parametrize("loss", [mmi_loss, viterbi_loss])
def test_nan_scores_give_a_nan_loss(loss):
    scores = torch.randn(2, 8, 5)
    scores[0, 3] = math.nan
    assert loss(scores, word_models(2).float(), [("a",), ("b",)]).isnan().tolist() == [True, False]


def test_float32_holds_on_long_sharp_scores():
    models, transcript = WordModels(list("abcd"), states=8), [list("abdca")]
    scores = (30 * torch.randn(1, 600, models.size) - 80).requires_grad_()
    single, double = (mmi_loss(given, models, transcript) for given in (scores, scores.double()))
    assert_close(single, double.float(), rtol=1e-4, atol=0)
    assert_close(*(torch.autograd.grad(loss, scores) for loss in (single, double)), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": torch.zeros(1, 4, 6)}, r"\(batch, time, 5\)"),
        ({"transcripts": [["c"]]}, "'c' is not in the vocabulary"),
        ({"transcripts": []}, "a transcript for each"),
        ({"states": torch.zeros(1, 3)}, "states must have shape"),
        ({"scale": 0}, "scale"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mmi_loss(**{"scores": torch.zeros(1, 4, 5), "models": word_models(2), "transcripts": [["a"]]} | change)
