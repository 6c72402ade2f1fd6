"""One round of Viterbi training, against statistics that are counted by hand."""

import torch
from torch.distributions import Normal
from torch.testing import assert_close

from tests.helpers import mixture
from torch_robust.features import RecognizerFeatures
from torch_robust.mixtures.values import collapse
from torch_robust.recognition import Recognizer, train_recognizer
from torch_robust.recognition.scores import gaussian_posteriors
from torch_robust.recognition.training import _split, first_batches


def test_separate_states_get_their_own_moments_durations_and_floors():
    utterances = []
    for length in (8, 12, 16):
        pieces = 0.1 * torch.randn(10, 2) - 20, 20 + torch.randn(length, 2) * torch.tensor([0.1, 3.0])
        utterances.append(torch.cat([*pieces, 0.1 * torch.randn(6, 2) - 20]))
    features = RecognizerFeatures(2, cepstra=None, derivatives=0, normalize=False)
    settings = {"states": 1, "silence_states": 1, "gaussians": 1, "variance_floor": 1e-3, "silence_floor": 0.7}
    recognizer = Recognizer(["a"], features, **settings)
    train_recognizer(recognizer, utterances, [["a"]] * 3)

    frames = torch.cat(utterances)
    groups = frames[frames[:, 0] < 0], frames[frames[:, 0] > 0]
    scatters = torch.stack([len(group) * group.var(0, correction=0) for group in groups])
    counts = torch.tensor([[48], [36]])
    variances = ((scatters + 5 * scatters.sum(0) / 84) / (counts + 5)).maximum(1e-3 * frames.var(0, correction=0))
    variances[0] = variances[0].maximum(0.7 * variances[1])
    assert_close(recognizer.means[:, 0], torch.stack([group.mean(0) for group in groups]))
    assert_close(recognizer.variances[:, 0], variances, atol=1e-4, rtol=0)
    assert_close(recognizer.words.stay, torch.tensor([(42 + 1) / (48 + 2), (33 + 1) / (36 + 2)]))
    assert_close(recognizer.weights, torch.ones(2, 1))


def test_the_first_guess_spreads_the_words_over_the_loud_frames():
    features = RecognizerFeatures(1, cepstra=None, derivatives=0)
    models = Recognizer(["a", "b"], features, states=2, silence_states=2).words
    levels = [0, 9, 0], [], [0, 9, 9, 9, 9, 0], [0, 9, 9, 0, 9, 9, 0]
    utterances = [torch.tensor(level).float()[:, None] - 30 for level in levels]
    (batch,) = first_batches(models, features, utterances, [[], ["a"], ["a"], ["b", "a"]], like=models.stay)
    assert batch.states.tolist() == [[0, 1, 0, -1, -1, -1, -1], [0, 2, 2, 3, 3, 1, -1], [0, 4, 5, 1, 2, 3, 0]]


def test_posteriors_within_a_state():
    mixtures, frames, states = mixture(3, 4, 2), torch.randn(9, 2), torch.randint(3, (9,))
    densities = Normal(mixtures.means[states], mixtures.variances[states].sqrt()).log_prob(frames[:, None]).sum(-1)
    assert_close(gaussian_posteriors(frames, states, mixtures), (densities + mixtures.weights[states].log()).softmax(1))


def test_splitting_keeps_each_states_mass_and_mean():
    before = mixture(3, 4, 2)
    after = _split(before, 2)
    assert_close(after.weights.sum(1), torch.ones(3))
    assert_close(collapse(*after).mean, collapse(*before).mean)
