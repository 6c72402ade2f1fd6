import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from torch.testing import assert_close

from tests.helpers import mixture
from torch_robust import Mixture, functional
from torch_robust._utils.padding import pad
from torch_robust.environment import FirstFramesNoise
from torch_robust.features import RecognizerFeatures
from torch_robust.kernels.chain.op import viterbi
from torch_robust.mixtures import Estimate
from torch_robust.recognition import (
    ImputedScores,
    MarginalScores,
    ModelVTS,
    Recognizer,
    SoftScores,
    UncertainScores,
    WordModels,
    estimate_fmllr,
    reconstruct_from_states,
    train_recognizer,
)  # fmt: skip
from torch_robust.recognition.vts import Environment


def random_recognizer(bands=4, **settings):
    features = RecognizerFeatures(bands, **{"cepstra": None, "derivatives": 0, "normalize": False} | settings)
    recognizer = Recognizer(["a", "b", "c"], features, states=3, silence_states=1, gaussians=2)
    recognizer.weights, recognizer.means, recognizer.variances = mixture(10, 2, features.size, variance=0.3)
    return recognizer


def draw(recognizer, states):
    chosen = states, torch.multinomial(recognizer.weights[states], 1)[:, 0]
    return recognizer.means[chosen] + recognizer.variances[chosen].sqrt() * torch.randn_like(recognizer.means[chosen])


def log_densities(recognizer, frames, extra=0.0):
    cells = Normal(recognizer.means, (recognizer.variances + extra).sqrt()).log_prob(frames[..., None, None, :])
    return (cells.sum(-1) + recognizer.weights.log()).logsumexp(-1)


@given(st.integers(0, 1000), st.floats(0, 3))
def test_decoding_matches_enumeration(seed, penalty):
    torch.manual_seed(seed)
    models, scores = WordModels(["a", "b"], states=2, silence_states=1), 2 * torch.randn(5, 5)
    stay = models.stay.uniform_(0.2, 0.8).tolist()
    starts, ends, table = {0: 0.0, 1: -penalty, 3: -penalty}, {0, 2, 4}, scores.tolist()

    def total(path):
        value = starts.get(path[0], -1e9) + (math.log(1 - stay[path[-1]]) if path[-1] in ends else -1e9)
        for old, new in itertools.pairwise(path):
            onward = starts.get(new, -1e9) if old in ends else 0.0 if new == old + 1 else -1e9
            value += max(math.log(stay[old]) if new == old else -1e9, math.log(1 - stay[old]) + onward)
        return value + sum(row[state] for row, state in zip(table, path, strict=True))

    best = max(itertools.product(range(5), repeat=5), key=total)
    words, states = models.decode(scores[None], penalty=penalty)
    assert tuple(states[0].tolist()) == best
    assert words == [tuple("ab"[state // 2] for state, _ in itertools.groupby(best) if state in (1, 3))]


@given(st.integers(0, 1000), st.booleans())
def test_one_pass_decodes_each_utterance_under_each_penalty(seed, isolated):
    torch.manual_seed(seed)
    models = WordModels(["a", "b", "c"], states=2, silence_states=1)
    models.insertion_penalty.fill_(3)
    scores, lengths, penalties = 2 * torch.randn(4, 20, 7), torch.tensor([20, 0, 11, 1]), [-4, None, 0, 50]
    words, states = models.decode_under(scores, lengths, penalties, isolated=isolated)
    for row, (item, penalty) in enumerate(itertools.product(range(4), [-4, 3, 0, 50])):
        alone = models.decode(scores[item, None], lengths[item, None], penalty=penalty, isolated=isolated)
        assert [words[row]] == alone[0] and torch.equal(states[row], alone[1][0])
    assert isolated or len(words[0]) > len(words[3])


def test_the_compiled_search_matches_the_torch_one():
    models = WordModels(["a", "b", "c"], states=3, silence_states=2)
    graph = models.transcript_graph([["a", "a", "c"], ["b"], [], ["a", "b"], ["c"]])
    scores, lengths = torch.randn(5, 25, models.size), torch.tensor([25, 9, 4, 5, 0])
    fast, plain = viterbi(scores, graph, lengths), viterbi(scores, graph, lengths, backend="torch")
    assert_close(fast, plain)
    assert fast.score.isfinite().tolist() == [True, True, True, False, False]
    assert [len(words) for words in models.decode(scores, lengths, isolated=True)[0]] == [1, 1, 1, 1, 0]


def test_training_from_transcripts_alone():
    truth = random_recognizer(8)
    truth.means[0] = -8

    def utterance():
        words = [truth.words.vocabulary[index] for index in torch.randint(3, (int(torch.randint(1, 4, ())),))]
        states = torch.tensor(
            [0, *(state for word in truth.words.indices(words) for state in truth.words.chain(word)), 0]
        )
        return draw(truth, states.repeat_interleave(torch.randint(3, 7, states.shape))), tuple(words)

    frames, transcripts = zip(*(utterance() for _ in range(130)), strict=True)
    learner = random_recognizer(8)
    train_recognizer(learner, frames[:100], transcripts[:100])
    learner.words.insertion_penalty.fill_(10)
    assert learner.transcribe(*pad(frames[100:])) == list(transcripts[100:])
    with pytest.raises(ValueError, match="'d' is not in the vocabulary"):
        train_recognizer(learner, frames[:1], [["d"]])


def test_state_scores_with_and_without_uncertainty():
    recognizer, log_mel, variance = (
        random_recognizer(cepstra=3, derivatives=2),
        torch.randn(2, 9, 4),
        torch.rand(2, 9, 4),
    )
    features, extra = recognizer.features(log_mel), recognizer.features.variance(variance)[:, :, None, None]
    assert_close(recognizer(log_mel), log_densities(recognizer, features), atol=1e-3, rtol=1e-5)
    scores = UncertainScores(recognizer, scale=0.5)(Estimate(log_mel, variance))
    assert_close(scores, log_densities(recognizer, features, 0.5 * extra), atol=1e-3, rtol=1e-4)


def test_soft_scores_are_each_states_evidence():
    recognizer, noisy, noise = random_recognizer(), torch.randn(1, 3, 4), mixture(2, 4)
    expected = [
        functional.algonquin(noisy, Mixture(*state), noise).log_likelihood
        for state in zip(*recognizer.mixtures(), strict=True)
    ]
    assert_close(SoftScores(recognizer)(noisy, noise), torch.stack(expected, -1), atol=1e-3, rtol=1e-4)
    with pytest.raises(ValueError, match="plain log mel"):
        SoftScores(random_recognizer(cepstra=3))


def test_model_vts_matches_explicit_jacobians():
    recognizer, noisy = random_recognizer(6, cepstra=4, derivatives=2), torch.randn(1, 5, 6)
    environment, dct = (
        Environment(torch.randn(1, 4), torch.rand(1, 3, 4), torch.randn(1, 4)),
        recognizer.features.transform,
    )
    scores = ModelVTS(recognizer, exponent=0.5)(noisy, None, environment)

    def mix(x, n):
        return 2 * torch.logaddexp(dct @ (x + environment.channel[0]) / 2, dct @ n / 2) @ dct

    for mean, variance in zip(recognizer.means.view(-1, 3, 4), recognizer.variances.view(-1, 3, 4), strict=True):
        to_x, to_n = torch.autograd.functional.jacobian(mix, (mean[0], environment.noise_mean[0]))
        for order in range(3):
            mean[order] = to_x @ mean[order] if order else mix(mean[0], environment.noise_mean[0])
            variance[order] = (
                to_x @ variance[order].diag() @ to_x.T + to_n @ environment.noise_variance[0, order].diag() @ to_n.T
            ).diag()
    assert_close(scores, log_densities(recognizer, recognizer.features(noisy)), atol=1e-2, rtol=1e-4)


def test_model_vts_recovers_noise_and_channel():
    recognizer, states = random_recognizer(), torch.randint(10, (4000,))
    recognizer.variances *= 0.2
    noise, channel = torch.tensor([0.0, 1, -1, 0.5]), torch.tensor([1.0, 0.5, 1.5, 1])
    noisy = torch.logaddexp(draw(recognizer, states) + channel, noise + 0.3 * torch.randn(4000, 4))[None]
    start = Environment(noise[None] - 0.5, torch.ones(1, 1, 4), torch.zeros(1, 4))
    found = ModelVTS(recognizer, exponent=1.0, steps=10, channel_prior_variance=10.0).reestimate(
        noisy, states[None], start
    )
    assert_close(
        (found.noise_mean[0], found.channel[0], found.noise_variance[0, 0]),
        (noise, channel, torch.full((4,), 0.09)),
        atol=0.06,
        rtol=0,
    )


def test_learnt_changes_act_as_another_noise_for_each_state():
    recognizer, noisy = random_recognizer(6, cepstra=4, derivatives=1), torch.randn(1, 5, 6)
    environment = Environment(torch.randn(1, 4), torch.rand(1, 2, 4), torch.randn(1, 4))
    scorer = ModelVTS(recognizer, learnable=True)
    for parameter in scorer.parameters():
        parameter.data.normal_()
    variance = environment.noise_variance * scorer.log_noise_scales[7].view(2, 4).exp()
    changed = Environment(environment.noise_mean + scorer.noise_shifts[7], variance, environment.channel)
    assert_close(scorer(noisy, None, environment)[..., 7], ModelVTS(recognizer)(noisy, None, changed)[..., 7])


def test_model_vts_reaches_the_mode_under_its_channel_prior():
    """Far above the noise the model is linear, and the mode has a closed form."""
    features = RecognizerFeatures(4, cepstra=None, derivatives=0, normalize=False)
    recognizer = Recognizer(["a"], features, states=1, silence_states=1, gaussians=2)
    noisy = torch.randn(1, 8, 4) + torch.tensor([3.0, 1, 0, 2])
    start = Environment(torch.full((1, 4), -40.0), torch.ones(1, 1, 4), torch.zeros(1, 4))
    scorer = ModelVTS(recognizer, steps=12, channel_prior_variance=0.1)
    found = scorer.reestimate(noisy, torch.ones(1, 8, dtype=torch.int64), start).channel[0]
    average = noisy[0].mean(0)
    assert_close(found, average.mean() + 8 / (8 + 1 / 0.1) * (average - average.mean()), atol=1e-3, rtol=0)


def test_model_vts_starts_from_the_chosen_frames_and_the_level():
    recognizer, noisy = random_recognizer(6, cepstra=4, derivatives=1), torch.randn(1, 30, 6)
    scorer = ModelVTS(recognizer, FirstFramesNoise(frames=10, variance_floor=0.2))
    scorer.level.fit(noisy - 2)
    guess, features = scorer.first_guess(noisy), recognizer.features(noisy)[0, :10]
    assert_close(guess.noise_mean[0], features.mean(0)[:4])
    assert_close(guess.noise_variance[0], features.var(0, correction=0).view(2, 4) + torch.tensor([[0.2], [0.02]]))
    assert_close(recognizer.features.transform @ guess.channel[0], torch.full((6,), 2.0), atol=1e-3, rtol=0)


def test_imputation_from_overlapping_gaussians():
    recognizer, y, mask = random_recognizer(), torch.randn(4), torch.tensor([True, False, True, False])
    recognizer.variances *= 30
    cells = Normal(recognizer.means, recognizer.variances.sqrt())
    probs = (torch.where(mask, cells.log_prob(y), cells.cdf(y).log()).sum(-1) + recognizer.weights.log()).softmax(-1)
    filled = torch.where(mask, y, (probs[..., None] * recognizer.means).sum(1).minimum(y))
    assert_close(
        ImputedScores(recognizer)(y[None, None], mask[None, None])[0, 0], log_densities(recognizer, filled).diag()
    )
    bounded = torch.where(mask, y, (probs[..., None] * recognizer.means.minimum(y)).sum(1))
    found = reconstruct_from_states(recognizer, y.expand(1, 10, 4), mask.expand(1, 10, 4), torch.arange(10)[None])
    assert_close(found.mean[0], bounded)


def test_marginalisation_and_imputation_follow_the_paper():
    recognizer, y, mask = random_recognizer(), torch.randn(4) + 1, torch.tensor([True, False, True, False])
    cells = Normal(recognizer.means.double(), recognizer.variances.double().sqrt())
    grid = y.double() - torch.linspace(0, 15, 30001).double()[:, None, None, None]
    integrals = torch.trapezoid(cells.log_prob(grid).exp(), dx=15 / 30000, dim=0)
    joint = torch.where(mask, cells.log_prob(y), integrals.log()).sum(-1).float() + recognizer.weights.log()
    arguments = y[None, None], mask[None, None]
    assert_close(MarginalScores(recognizer)(*arguments)[0, 0], joint.logsumexp(-1), atol=1e-2, rtol=1e-3)
    filled = torch.where(mask, y, (joint.softmax(-1)[..., None] * recognizer.means).sum(1).minimum(y))
    assert_close(
        ImputedScores(recognizer)(*arguments)[0, 0],
        log_densities(recognizer, filled).diag(),
        atol=1e-2,
        rtol=1e-3,
    )
    expected = torch.where(mask, y, joint[4].softmax(-1) @ recognizer.means[4].minimum(y))
    assert_close(
        reconstruct_from_states(recognizer, *arguments, torch.tensor([[4]])).mean[0, 0],
        expected,
        atol=1e-3,
        rtol=0,
    )


def test_fmllr_undoes_an_affine_distortion():
    recognizer, states = random_recognizer(), torch.randint(10, (5000,))
    clean = draw(recognizer, states)
    distorted = clean @ (torch.eye(4) + 0.1 * torch.randn(4, 4)) + 0.3
    matrix, bias = estimate_fmllr(recognizer, distorted, states, iterations=20, prior_frames=1.0)
    assert (distorted @ matrix.T + bias - clean).std() < 0.2 * (distorted - clean).std()
    unmoved = estimate_fmllr(recognizer, distorted, torch.full_like(states, -1))
    assert_close(unmoved, (torch.eye(4), torch.zeros(4)), atol=1e-4, rtol=0)
