"""Learning and tracking the environment, on data drawn from the model itself."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import mixture, noisy_digits, sample
from torch_robust import AlgonquinLayer, EnvEM, GaussianMixture, InteractionLikelihood, MelFrontEnd, Mixture
from torch_robust import environment as env
from torch_robust._utils.fitting import CleanSpeech
from torch_robust.environment.channel import estimate_channel
from torch_robust.environment.dynamics import context_priors
from torch_robust.mixtures.values import single

BANDS = 12


@pytest.fixture
def layer():
    weights, means, variances = mixture(16, BANDS, spread=1.5, variance=0.3)
    loudness = torch.linspace(-8, 4, 16)[:, None]
    return AlgonquinLayer(
        Mixture(weights, means + loudness, variances), InteractionLikelihood(error_variance=0.01)
    ).requires_grad_(False)


def flat(mean, variance):
    return single(torch.full((1, BANDS), mean), torch.full((1, BANDS), variance))


def observe(layer, noise, channel=0.0):
    return torch.logaddexp(sample(layer.speech.mixture(), len(noise)) + channel, noise)[None]


def test_noise_and_channel_are_recovered_in_five_iterations_where_plain_em_lags(layer):
    channel = torch.linspace(-1.5, 3, BANDS)
    noisy = observe(layer, sample(flat(0.0, 0.2), 1500), channel)
    fast, plain = (EnvEM(layer, learn_channel=True, direct=direct)(noisy, flat(0.5, 0.6)) for direct in (True, False))
    errors = [(result.channel.means[0, 0] - channel).abs().max() for result in (fast, plain)]
    assert errors[0] < 0.15 and errors[0] < errors[1] / 2
    assert fast.noise.means.abs().mean() < 0.1 and (fast.noise.variances - 0.2).abs().mean() < 0.06
    assert_close(fast.objective[:, -1], fast.log_likelihood.mean(1))
    assert fast.objective.shape == (1, 6) and fast.objective.diff().min() > -0.01 and plain.objective.diff().min() > 0


def test_a_noise_mixture_is_recovered(layer):
    truth = Mixture(
        torch.tensor([0.25, 0.75]),
        torch.tensor([[-1.5], [1.5]]).expand(2, BANDS),
        torch.full((2, BANDS), 0.2),
    )
    start = Mixture(torch.tensor([0.5, 0.5]), truth.means / 2, 5 * truth.variances)
    result = EnvEM(layer, iterations=10)(observe(layer, sample(truth, 2000)), start)
    assert_close(tuple(part[0] for part in result.noise), tuple(truth), atol=0.13, rtol=0)
    assert not result.channel.means.any()


def test_one_step_is_the_papers_equation_11(layer):
    noisy, noise, channel = torch.randn(1, 30, BANDS), flat(-1.0, 0.5), flat(0.2, 0.3)
    posterior = layer(noisy, noise, channel)
    result = EnvEM(layer, iterations=1, learn_channel=True, direct=False)(noisy, noise, channel)
    for learnt, mean, variance in ((result.noise, *posterior[3:5]), (result.channel, *posterior[5:7])):
        assert_close(learnt.means[:, 0], mean.mean(1), atol=1e-4, rtol=0)
        assert_close(learnt.variances[:, 0], variance.mean(1) + mean.var(1, correction=0), atol=1e-4, rtol=0)
    assert torch.equal(EnvEM(layer, learn_noise=False, learn_channel=True)(noisy, noise).noise.means[0], noise.means)


def channel_prior(variance):
    place = torch.linspace(0, 1, BANDS)
    return 25 + variance * ((-(place[:, None] - place).square() / 0.18).exp() + 0.05 * torch.eye(BANDS))


def test_the_direct_channel_is_a_mode_of_its_posterior(layer):
    """With one component the bound that EM climbs has the gradient of the tempered evidence."""
    speech = flat(2.0, 0.5)
    tempered = AlgonquinLayer(speech, temperature=3.0)
    noisy = sample(speech, 6)[None] + torch.linspace(-1, 1, BANDS)
    learner = EnvEM(tempered, iterations=3, learn_noise=False, learn_channel=True, channel_prior_variance=0.2)
    found = learner(noisy, flat(-20.0, 0.1), flat(0.0, 1e-4)).channel.means[0, 0]
    prior = channel_prior(0.2)
    errors = 3.0 * (0.5 + 0.05) / 6 * torch.eye(BANDS)
    assert_close(found, prior @ torch.linalg.solve(prior + errors, noisy[0].mean(0) - 2), atol=0.01, rtol=0)


def test_the_first_channel_is_unbiased_on_speech_from_the_prior():
    speech = Mixture(torch.tensor([0.5, 0.5]), torch.tensor([[-12.0], [3.0]]).expand(2, BANDS), torch.ones(2, BANDS))
    frames = sample(speech, 4000)
    frames = frames[frames.mean(1).argsort()]
    channel = estimate_channel(frames[None] + 1.5, torch.ones(1, 4000, dtype=torch.bool), speech, 1.0)
    assert_close(channel, torch.full_like(channel, 1.5), atol=0.1, rtol=0)


def test_the_level_is_that_of_the_speech_alone():
    clean = torch.cat([torch.full((100, BANDS), -20.0), torch.full((100, BANDS), 2.0)])
    level = env.SpeechLevel().fit([clean - 1])
    assert level(torch.logaddexp(clean, torch.tensor(1.0))[None]).item() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("exponent", "damping"), [(1.0, 0.0), (0.5, 0.3)])
def test_the_tracker_is_a_running_average_of_the_noise_posteriors(layer, exponent, damping):
    likelihood = InteractionLikelihood(exponent=exponent)
    layer = AlgonquinLayer(layer.speech, likelihood, temperature=2.0, damping=damping)
    noisy, noise = observe(layer, sample(flat(0.0, 0.2), 12)), flat(-1.0, 0.5)
    tracker = env.OnlineNoiseTracker(layer, forgetting=0.8, block=4, variance_floor=0.3)
    first = tracker(noisy[:, :6], noise)
    rest = tracker(noisy[:, 6:], state=first.state)
    means, variances = torch.cat([first.mean, rest.mean], 1), torch.cat([first.variance, rest.variance], 1)
    kept = 0.8**4
    for start in (0, 4, 8):
        posterior = layer(noisy[:, start : start + 4], noise)
        assert_close((means[:, start : start + 4], variances[:, start : start + 4]), posterior[:2], atol=1e-3, rtol=0)
        mean = kept * noise.means + (1 - kept) * posterior.noise_mean[0].mean(0)
        seen = (posterior.noise_variance + posterior.noise_mean.square())[0].mean(0)
        square = kept * (noise.variances + noise.means.square()) + (1 - kept) * seen
        noise = single(mean, (square - mean.square()).clamp_min(0.3))
    assert_close((rest.state.mean[0], rest.state.variance[0]), noise[1:], atol=1e-3, rtol=0)


def test_transitions_are_the_counted_ones():
    speech = Mixture(torch.full((2,), 0.5), torch.tensor([[-9.0], [9.0]]), torch.ones(2, 1))
    frames = speech.means[[0, 0, 0, 0, 1, 1, 0]]
    logits = env.DynamicAlgonquin(AlgonquinLayer(speech)).fit_transitions([frames]).transition_logits
    assert_close(logits.softmax(-1), torch.tensor([[0.75, 0.25], [0.5, 0.5]]), atol=0.01, rtol=0)


def test_dynamics_sum_over_the_noise_components(layer):
    noisy, noise = observe(layer, sample(flat(1.0, 0.3), 20)), mixture(2, BANDS, centre=1.0, spread=0.2)
    as_three = Mixture(noise.weights[[0, 0, 1]] * torch.tensor([0.5, 0.5, 1]), *(part[[0, 0, 1]] for part in noise[1:]))
    cleaner = env.DynamicAlgonquin(layer)
    assert_close(cleaner(noisy, noise).mean, cleaner(noisy, as_three).mean, atol=1e-3, rtol=0)


def test_the_tracker_follows_a_drift_and_chunks_equal_the_whole(layer):
    noisy = observe(layer, sample(flat(0.0, 0.2), 600) + torch.linspace(-3, 0, 600)[:, None])
    tracker, state, pieces = env.OnlineNoiseTracker(layer, forgetting=0.95), None, []
    whole = tracker(noisy, flat(-3.0, 0.2))
    assert whole.state.mean.mean().abs() < 0.4
    for chunk in noisy.split([1, 13, 6, 280, 300], 1):
        mean, _, state = tracker(chunk, flat(-3.0, 0.2), state=state)
        pieces.append(mean)
    assert_close(torch.cat(pieces, 1), whole.mean, atol=1e-3, rtol=0)


def test_forward_backward_matches_enumeration():
    evidence, initial, transitions = (
        torch.randn(1, 4, 3),
        torch.randn(3).softmax(0),
        torch.randn(3, 3).softmax(1),
    )
    expected = torch.zeros(4, 3)
    for path in itertools.product(range(3), repeat=4):
        expected[range(4), path] += (
            initial[path[0]] * transitions[path[:-1], path[1:]].prod() * evidence[0, range(4), path].sum().exp()
        )
    priors = context_priors(evidence, initial, transitions, torch.ones(1, 4, dtype=torch.bool))
    assert_close((priors.log() + evidence).softmax(-1)[0], expected / expected.sum(1, keepdim=True))


def test_dynamics_help_on_persistent_speech_and_vanish_when_switched_off(layer):
    speech = layer.speech.mixture()
    states = torch.multinomial(speech.weights, 200, replacement=True).repeat_interleave(10)
    clean = speech.means[states] + speech.variances[states].sqrt() * torch.randn(2000, BANDS)
    noisy, noise = torch.logaddexp(clean, sample(flat(1.0, 0.3), 2000))[None, :400], flat(1.0, 0.3)
    errors = [
        (cleaner(noisy, noise).mean - clean[:400]).square().mean()
        for cleaner in (env.DynamicAlgonquin(layer).fit_transitions([clean]), layer)
    ]
    assert errors[0] < 0.8 * errors[1]
    assert_close(
        env.DynamicAlgonquin(layer, independence=1.0)(noisy, noise)[:3],
        layer(noisy, noise)[:3],
        atol=1e-3,
        rtol=1e-3,
    )


def test_the_default_estimator_needs_no_silent_lead_and_ignores_digital_silence():
    noisy = 0.3 * torch.randn(1, 260, BANDS) - 5
    noisy[:, :80] += 6
    noisy[:, 160:200] += 6
    noisy[:, 200:] = -27.63
    assert (env.QuietFramesNoise()(noisy).means + 5).abs().max() < 0.2
    assert_close(env.FirstFramesNoise()(noisy).means[:, 0], noisy[:, :20].mean(1))
    assert_close(env.FirstFramesNoise()(noisy).variances[:, 0], noisy[:, :20].var(1, correction=0) + 0.05)
    assert_close(env.BothEndsNoise()(noisy).means[:, 0], torch.cat([noisy[:, :20], noisy[:, 180:200]], 1).mean(1))


@pytest.mark.parametrize("wrapper", [env.LevelMatched, env.ChannelMatched])
def test_matched_cleaners_answer_at_the_callers_level(layer, wrapper):
    noisy, estimator = observe(layer, sample(flat(-1.0, 0.2), 100)), env.FirstFramesNoise()
    plain, quiet = (wrapper(layer)(noisy + gain, estimator(noisy + gain)) for gain in (0.0, -4.6))
    assert_close((quiet.mean + 4.6, quiet.variance), tuple(plain), atol=5e-3, rtol=0)


def test_the_spectrum_of_one_steady_sound_is_the_posterior_mean_of_its_channel():
    """Where all frames have one shape, a tilt favours none of them, and the measurement is exact."""
    clean = torch.randn(BANDS) + torch.tensor([-20.0, 0, 2, -1]).repeat_interleave(50)[:, None]
    tilt = torch.linspace(-3, 3, BANDS)
    found = env.SpeechSpectrum(BANDS).fit([clean])(clean[None] + 5 + tilt)[0]
    prior = channel_prior(2.0)
    assert_close(found, 5 + prior @ torch.linalg.solve(prior + 8 * torch.eye(BANDS), tilt), atol=1e-3, rtol=0)


def test_the_speechs_spectrum_shows_its_channel_and_not_the_noise():
    mel, (noisy, speech) = MelFrontEnd(8000), noisy_digits(8000, snr=15)
    clean, noise = (mel(part[None]).log_mel for part in (speech, noisy - speech))
    channel = 3 + torch.linspace(-2, 2, mel.bands)
    spectrum = env.SpeechSpectrum(mel.bands, prior_variance=50).fit(clean)
    # Frames count by their loudness, and this tilt favours the fricatives. That costs 0.36 nats in the worst band.
    assert_close(spectrum(clean + channel)[0], channel, atol=0.4, rtol=0)
    assert_close(spectrum(torch.logaddexp(clean, noise) + channel)[0], channel, atol=0.6, rtol=0)
    assert (spectrum(torch.logaddexp(clean, noise)) - spectrum(clean)).abs().mean() < 0.2


def test_a_cleaner_behind_the_spectrum_hardly_feels_a_channel():
    mel, (noisy, speech) = MelFrontEnd(8000), noisy_digits(8000, seconds=8)
    clean, noisy = (mel(part[None]).log_mel for part in (speech, noisy))
    channel = torch.linspace(-3, 3, mel.bands)

    def change(level):
        cleaner = env.LevelMatched(AlgonquinLayer(GaussianMixture(16, mel.bands)), level)
        CleanSpeech(list(clean), [[]]).fit(cleaner)
        plain, tilted = (cleaner(heard, env.QuietFramesNoise()(heard)).mean for heard in (noisy, noisy + channel))
        return (tilted - channel - plain).square().mean()

    unmatched = change(env.SpeechLevel())
    assert change(env.SpeechSpectrum(mel.bands, prior_variance=50)) < 0.03 * unmatched
    # The default prior believes only about half of so steep a tilt, which leaves a third of the squared change.
    assert change(env.SpeechSpectrum(mel.bands)) < 0.36 * unmatched


@pytest.mark.parametrize("learner", [EnvEM, env.OnlineNoiseTracker])
def test_digital_silence_teaches_nothing_about_the_noise(layer, learner):
    noisy = observe(layer, -2 + 0.4 * torch.randn(100, BANDS))
    led = torch.cat([torch.full((1, 20, BANDS), -27.631), noisy], 1)
    means = [learner(layer)(x, flat(-1.0, 1.0)).mean[:, -100:] for x in (noisy, led)]
    assert_close(*means, atol=1e-2, rtol=0)
