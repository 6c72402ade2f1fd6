"""``RobustFrontEnd.fit``, with every kind of cleaner that learns from clean speech."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import relative_error
from torch_robust import AlgonquinLayer, EnvEM, GaussianMixture, MelFrontEnd, RobustFrontEnd, missing, stereo
from torch_robust import environment as env
from torch_robust._utils.padding import pad
from torch_robust.data import add_noise, demo

MEL = MelFrontEnd(8000)


def layer():
    return AlgonquinLayer(GaussianMixture(8, 23), temperature=3.0)


CLEANERS = {
    "AlgonquinLayer": layer,
    "EnvEM": lambda: EnvEM(layer(), iterations=1),
    "OnlineNoiseTracker": lambda: env.OnlineNoiseTracker(layer()),
    "DynamicAlgonquin": lambda: env.DynamicAlgonquin(layer()),
    "CepstralAlgonquin": lambda: env.CepstralAlgonquin(23, components=8),
    "FeatureVTS": lambda: env.FeatureVTS(GaussianMixture(8, 23)),
    "LevelMatched": lambda: env.LevelMatched(layer(), env.SpeechSpectrum(23)),
    "ChannelMatched": lambda: env.ChannelMatched(layer()),
    "cluster": lambda: missing.MaskedCleaner(
        missing.PosteriorMask(layer(), softness=1.0), missing.ClusterReconstruction(23, clusters=4)
    ),
    "correlation": lambda: missing.MaskedCleaner(
        missing.NoiseMask(softness=1.0), missing.CorrelationReconstruction(23)
    ),
}
every = pytest.mark.parametrize("make", CLEANERS.values(), ids=CLEANERS)


@pytest.fixture(scope="module")
def speech():
    return [item.waveform for item in demo(8000).train[:12]]


@pytest.fixture
def pair():
    clean = demo(8000).test[0].waveform
    return add_noise(clean, torch.randn_like(clean), 5, 8000)[None], clean[None]


@every
@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_a_fitted_front_end_cleans_alike_at_every_level_and_is_stored_whole(make, speech, pair, tmp_path):
    noisy, clean = pair
    front_end = RobustFrontEnd(MEL, make()).fit(iter(speech))
    cleaned = front_end(noisy).log_mel
    target = MEL(clean).log_mel
    assert (cleaned - target).square().mean() < 0.6 * (MEL(noisy).log_mel - target).square().mean()
    for gain in (0.1, 10):
        assert relative_error(front_end(gain * noisy).log_mel - 2 * math.log(gain), cleaned) < 2e-3

    front_end.save(tmp_path)
    rebuilt = RobustFrontEnd(MEL, make())
    rebuilt.load_state_dict(front_end.state_dict())
    for twin in (rebuilt, RobustFrontEnd.pretrained(8000, folder=tmp_path)):
        assert torch.equal(twin(0.1 * noisy).log_mel, front_end(0.1 * noisy).log_mel)


@torch.no_grad()
def test_neither_the_levels_of_the_training_speech_nor_silence_in_it_matter(speech, pair):
    varied = [10 ** (index % 3 - 1) * waveform for index, waveform in enumerate(speech)]
    first, second = (RobustFrontEnd(MEL, layer()).fit(each) for each in (speech, [*varied, torch.zeros(999)]))
    assert relative_error(second(pair[0]).log_mel, first(pair[0]).log_mel) < 1e-2


def test_each_utterance_of_a_batch_has_its_own_level(speech, pair):
    front_end = RobustFrontEnd(MEL, layer()).fit(speech)
    rows = [10 * pair[0][0], 0.1 * pair[0][0, :4000]]
    together, lengths = front_end(*pad(rows))
    assert not together[1, lengths[1] :].any()
    assert relative_error(together[1, : lengths[1]], front_end(rows[1][None]).log_mel[0]) < 1e-3


@torch.no_grad()
def test_weights_without_a_level_give_the_bare_layers_answer(speech, pair):
    bare = layer()
    bare.speech.fit(MEL(speech[0][None]).log_mel)
    noisy = MEL(0.1 * pair[0]).log_mel
    expected = bare(noisy, env.QuietFramesNoise()(noisy)).mean
    loaded = nn.Sequential(RobustFrontEnd(MEL, layer()).fit(speech))
    loaded.load_state_dict(bare.state_dict(prefix="0.cleaner."))
    for front_end in (RobustFrontEnd(MEL, bare), loaded):
        assert torch.equal(front_end(0.1 * pair[0]).log_mel, expected)


@every
def test_an_unfitted_cleaner_is_refused(make, pair):
    with pytest.raises(ValueError, match=r"never fitted.*fit\(waveforms\)"), torch.no_grad():
        RobustFrontEnd(MEL, make())(pair[0])
    with pytest.raises(ValueError, match="never fitted"):
        RobustFrontEnd(MEL, make()).requires_grad_(False).enhance(pair[0])


def test_gradients_may_train_a_prior_from_nothing(pair):
    front_end = RobustFrontEnd(MEL, layer())
    with pytest.warns(UserWarning, match="never fitted"):
        before = front_end(pair[0]).log_mel
    before.square().mean().backward()
    torch.optim.Adam(front_end.parameters()).step()
    with torch.no_grad():
        assert front_end(pair[0]).log_mel.square().mean() < before.square().mean()


@pytest.mark.parametrize(
    ("make", "waveforms", "named"),
    [
        (layer, [], "no sound"),
        (layer, [torch.zeros(999), torch.ones(9)], "no sound"),
        (layer, torch.ones(999), r"\(samples,\)"),
        (layer, [torch.ones(99, 23)], r"\(samples,\)"),
        (layer, [torch.ones(999), torch.full((999,), torch.nan)], "NaN"),
        (layer, [torch.ones(999, dtype=torch.int16)], "floating point"),
        (lambda: stereo.Splice(2, 23), [torch.ones(999)], "fit_pairs"),
    ],
)
def test_what_cannot_be_fitted_is_named_and_changes_nothing(make, waveforms, named):
    front_end = RobustFrontEnd(MEL, make())
    with pytest.raises((TypeError, ValueError), match=named):
        front_end.fit(waveforms)
    torch.testing.assert_close(front_end.state_dict(), RobustFrontEnd(MEL, make()).state_dict(), atol=0, rtol=0)
