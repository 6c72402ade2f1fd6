import itertools

import pytest
import scipy.optimize
import scipy.signal
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from torch_robust import SwitchingParams
from torch_robust.functional import slds_smooth
from torch_robust.kernels.segment.dense import Segments, companion, filter_each
from torch_robust.switching import ARSLDS, SARHMM, NoiseProcess
from torch_robust.switching.noise_process import guess_noise
from torch_robust.switching.segments import segmented

POLES = torch.tensor([[[1.7, -0.95], [0.6, -0.95]], [[-0.4, -0.95], [1.3, -0.95]]])


def resonate(coefficients, drive):
    return torch.from_numpy(scipy.signal.lfilter([1], [1, *(-coefficients).tolist()], drive.numpy())).float()


def say(word, length=400):
    return 0.05 * torch.cat([resonate(state, torch.randn(length)) * 10 ** torch.rand(()) / 10 for state in POLES[word]])


@pytest.fixture
def model():
    module = SARHMM(2, states=2, order=2, segment=50)
    module.coefficients.data.copy_(POLES)
    return module


def one_segment(samples):
    roots = 0.3 * torch.randn(1, 5, 5).double()
    coefficients, means, variances = (torch.rand(1, width).double() for width in (5, 5, 2))
    signal = torch.randn(1, samples).double()
    return Segments(signal, torch.tensor([samples]), coefficients - 0.5, means, roots @ roots.mT, variances + 0.1)


def test_a_segment_matches_the_general_smoother():
    samples, _, coefficients, means, covariances, variances = segment = one_segment(12)
    dynamics, heads = companion(coefficients, 3), torch.eye(5).double()[[0, 3]]
    innovation, one = ((heads.T * variances) @ heads)[None], torch.ones(1).double()
    start = (dynamics @ means[..., None])[..., 0], dynamics @ covariances @ dynamics.mT + innovation
    general = slds_smooth(
        samples[..., None],
        SwitchingParams(one, one[None], *start, dynamics, innovation, heads.sum(0)[None, None], 0 * one[None, None]),
    )
    found = filter_each(segment, 3)
    expected = general.log_likelihood, general.means[:, -1], general.covariances[:, -1], general.means[..., 0]
    assert_close((found.evidence, found.means, found.covariances, found.speech), expected, atol=1e-5, rtol=0)


def test_gain_em_climbs_to_the_maximum():
    segment = one_segment(60)

    def evidence(iterations, accelerate, gain=0.1):
        start = segment._replace(variances=torch.tensor([[gain, 0.3]]).double())
        return float(filter_each(start, 3, iterations, accelerate).evidence)

    best = -scipy.optimize.minimize_scalar(lambda gain: -evidence(0, False, gain), bounds=(1e-3, 10)).fun
    climb = [evidence(count, False) for count in range(6)]
    assert climb == sorted(climb) and evidence(3, True) > climb[3]
    assert [evidence(300, False), evidence(30, True)] == pytest.approx([best, best], abs=1e-4)


def test_sar_hmm_matches_enumeration(model):
    waveform, totals = say(0, 85).double(), torch.zeros(2).double()
    model.transition_logits.data.normal_()
    for word in range(2):
        errors = [
            torch.from_numpy(scipy.signal.lfilter([1, *(-state).tolist()], [1], waveform.numpy())).split(50)
            for state in POLES[word]
        ]
        evidence = torch.tensor(
            [[Normal(0, part.square().mean().sqrt()).log_prob(part).sum() for part in state] for state in errors]
        )
        paths = [(0, *middle, 1) for middle in itertools.product(range(2), repeat=2)]
        transitions = model.log_transitions()[word]
        totals[word] = torch.stack(
            [evidence[path, range(4)].sum() + transitions[path[:-1], path[1:]].sum() for path in paths]
        ).logsumexp(0)
    assert_close(model(waveform[None]).log_likelihood[0], totals)


def test_sar_hmm_em_rises_and_recovers_the_poles():
    learner = SARHMM(1, states=2, order=2, segment=50)
    assert learner.fit_word(0, [say(0, 300) for _ in range(20)], iterations=6).diff().min() > -1e-2
    assert_close(learner.coefficients[0], POLES[0], atol=0.03, rtol=0)


@pytest.mark.parametrize("gradients", [False, True])
def test_without_noise_it_is_the_sar_hmm(model, gradients):
    waveform, silent = say(1, 110)[None], NoiseProcess(torch.zeros(1, 1), torch.zeros(1))
    with torch.set_grad_enabled(gradients):
        assert_close(
            ARSLDS(model)(waveform, noise=silent).log_likelihood,
            model(waveform).log_likelihood,
            rtol=1e-4,
            atol=0,
        )


def test_the_likelihood_has_exact_gradients(model):
    slds, noise = (
        ARSLDS(model.double(), gain_iterations=1),
        NoiseProcess(torch.tensor([[0.5]]), torch.tensor([1e-4])),
    )

    def score(waveform, coefficients):
        return torch.func.functional_call(
            slds, {"model.coefficients": coefficients}, (waveform, None, noise)
        ).log_likelihood

    inputs = say(0, 60)[None].double().requires_grad_(), POLES.double().requires_grad_()
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True, eps=1e-7)


@torch.no_grad()
def test_classifies_cleans_and_learns_the_noise_at_0_db(model):
    clean = torch.stack([say(word) for word in (0, 1, 0, 1)])
    power = clean.square().mean(1)
    noisy, slds = (
        clean + power.sqrt()[:, None] * torch.randn_like(clean),
        ARSLDS(model, noise_grid=[2.0], noise_iterations=4),
    )
    cleaned, words, states = slds.reconstruct(noisy)
    assert words.tolist() == [0, 1, 0, 1] and (states.diff() >= 0).all()
    assert ((cleaned - clean).square().mean(1) < 10**-0.5 * power).all()
    assert_close(slds(noisy).noise_variance[range(4), words], power, rtol=0.2, atol=0)


@torch.no_grad()
def test_the_coloured_model_cleans_coloured_noise_better(model):
    clean = torch.cat([say(0), torch.zeros(200)])[None]
    noisy = clean + 0.02 * resonate(torch.tensor([-1.2, -0.8]), torch.randn(1000))
    errors = [
        (ARSLDS(model, noise_order=order).reconstruct(noisy).waveform - clean).square().mean() for order in (2, 0)
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("variance", [0.0, 1e-10, 1e-4])
@torch.no_grad()
def test_float32_survives_poles_at_the_unit_circle(model, variance):
    model.coefficients[:] = torch.tensor([1.998, -0.9999])
    waveform, noise = (
        (0.04 * torch.arange(3000.0)).sin()[None] * (torch.arange(3000) < 2000),
        NoiseProcess(torch.zeros(1, 1), torch.tensor([variance])),
    )
    single = ARSLDS(model)(waveform, noise=noise).log_likelihood
    assert_close(
        single.double(),
        ARSLDS(model.double())(waveform.double(), noise=noise).log_likelihood,
        rtol=0.01,
        atol=0,
    )


def test_an_unstable_predictor_does_not_overflow_in_the_padding():
    unstable, waveform = SARHMM(1, states=2, order=2, segment=20), 0.1 * torch.randn(1, 1400)
    unstable.coefficients.data[..., 0] = 1.05
    module = ARSLDS(unstable, noise_iterations=1, noise_grid=[1.0])
    assert_close(module(waveform, torch.tensor([90])), module(waveform[:, :90]))


@torch.no_grad()
def test_digital_silence_does_not_hide_the_noise(model):
    noisy = (say(0) + 0.05 * torch.randn(800))[None]
    padded = torch.nn.functional.pad(noisy, (0, 240))
    module = ARSLDS(model, noise_grid=[1.0])
    assert_close(module(padded).noise_variance, module(noisy).noise_variance, rtol=0.2, atol=0)


def test_the_first_guess_at_the_noise_is_a_low_quantile_of_least_squares_errors():
    waveform = (torch.randn(20, 40) * torch.linspace(1, 3, 20)[:, None]).view(1, -1).double()
    lagged = torch.nn.functional.pad(waveform[0], (3, 0)).unfold(0, 4, 1).view(20, 40, 4)
    fits = torch.linalg.lstsq(lagged[..., :3], lagged[..., 3:]).solution
    errors = (lagged[..., 3:] - lagged[..., :3] @ fits).square().sum((1, 2)) / (40 - 3)
    guess = guess_noise(*segmented(waveform, None, 40), 3, 0)
    assert_close(guess.variance[0], errors.sort().values[:4].mean())
