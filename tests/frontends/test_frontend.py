import math

import pytest
import torch

from tests.helpers import SPECTRAL_NAMES, noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.commands.models import chosen_front_end
from torch_robust.data import read_audio
from torch_robust.data.audio import resample
from torch_robust.data.mixing import handset
from torch_robust.features.resampling import resampled
from torch_robust.frontends.loading import PRETRAINED_FOLDER, PRETRAINED_NAMES

every = pytest.mark.parametrize("name", PRETRAINED_NAMES)


@every
@pytest.mark.parametrize("rate", [8000, 16000])
def test_pretrained_cleans_at_any_level_and_through_a_channel(rate, name):
    module, (noisy, speech) = RobustFrontEnd.pretrained(rate, name=name), noisy_digits(rate)
    loud, quiet = module(30 * noisy[None])[0], module(0.3 * noisy[None])[0]
    shift = (quiet - loud - 2 * math.log(0.01)).abs()
    assert shift.max() < 1e-3
    noisy, speech = handset(noisy, rate), handset(speech, rate)
    assert snr_db(module.enhance(noisy[None])[0], speech) > snr_db(noisy, speech) + 3


@every
def test_pretrained_is_small_and_leaves_the_random_sequence_alone(name):
    assert sum(path.stat().st_size for path in PRETRAINED_FOLDER.rglob("*.*")) < 25e6
    state = torch.get_rng_state()
    RobustFrontEnd.pretrained(name=name)
    assert torch.equal(state, torch.get_rng_state())


def test_other_rates_are_refused():
    with pytest.raises(ValueError, match=r"8000 and 16000 Hz, not 44100.*resample"):
        RobustFrontEnd.pretrained(44100)
    with pytest.raises(ValueError, match="is for 8000 Hz, not 16000"):
        RobustFrontEnd.pretrained(folder=PRETRAINED_FOLDER / "8000")


def test_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match="one of small, general, live, general-v2, live-v2; got 'large'"):
        RobustFrontEnd.pretrained(name="large")
    with pytest.raises(ValueError, match="leave one out"):
        RobustFrontEnd.pretrained(name="live", folder=PRETRAINED_FOLDER / "live")
    with pytest.raises(ValueError, match="is for 16000 Hz, not 44100"):
        RobustFrontEnd.pretrained(44100, folder=PRETRAINED_FOLDER / "live")


@every
def test_clean_speech_is_left_nearly_alone(recordings, name):
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", 16000)
    assert snr_db(RobustFrontEnd.pretrained(name=name).enhance(speech[None])[0], speech) > 20


@pytest.mark.parametrize("name", SPECTRAL_NAMES)
@pytest.mark.parametrize(("rate", "bands"), [(8000, 23), (16000, 40)])
def test_features_come_nearer_the_clean_ones_and_know_their_error(name, rate, bands):
    module, (noisy, speech) = RobustFrontEnd.pretrained(rate, name=name), noisy_digits(rate, 5)
    hiss = 3e-4 * torch.randn_like(speech)  # Synthetic speech pauses in digital silence.
    cleaned = module.estimate((noisy + hiss)[None])
    truth = module.front_end((speech + hiss)[None]).log_mel
    squared = (cleaned.mean - truth).square().flatten()
    assert cleaned.mean.shape == truth.shape == (1, 498, bands)
    assert squared.mean() < 0.25 * (cleaned.noisy - truth).square().mean()
    surest, *_, least_sure = squared[cleaned.variance.flatten().argsort()].chunk(5)
    assert surest.mean() < 0.5 * least_sure.mean()


@every
def test_dry_mixes_the_input_back(name):
    module, noisy = RobustFrontEnd.pretrained(name=name), noisy_digits()[0][None]
    expected = module.dry * noisy + (1 - module.dry) * module.enhance(noisy, dry=0)
    torch.testing.assert_close(module.enhance(noisy), expected)
    with pytest.raises(ValueError, match="dry must be"):
        module.enhance(noisy, dry=1.5)


@pytest.mark.parametrize("name", ["live", "live-v2"])
def test_live_does_not_look_ahead(name):
    module, noisy = RobustFrontEnd.pretrained(name=name), noisy_digits()[0][None]
    changed = torch.cat([noisy[:, :16000], torch.randn(1, 16000)], 1)
    settled = 16000 - 640
    torch.testing.assert_close(module.enhance(changed)[:, :settled], module.enhance(noisy)[:, :settled])
    frames = (settled - 400) // 160
    torch.testing.assert_close(module(changed).log_mel[:, :frames], module(noisy).log_mel[:, :frames])


@pytest.mark.parametrize("name", ["general", "live"])
def test_nothing_beyond_the_context_matters(name):
    noisy = torch.randn(1, 10 * 8000, requires_grad=True)
    module = RobustFrontEnd.pretrained(8000, name=name)
    module.enhance(noisy)[0, 5 * 8000].backward()
    seconds = noisy.grad[0].nonzero() / 8000 - 5
    assert 1 < seconds.abs().max() < module.context_seconds


@pytest.mark.parametrize(("rate", "new_rate"), [(48000, 16000), (44101, 16000), (11025, 8000), (8000, 16000)])
def test_resampling_on_the_device_is_that_of_soxr(rate, new_rate):
    noise = torch.randn(rate // 2 + 1)
    expected = resample(noise, rate, new_rate)
    found = resampled(noise[None], rate, new_rate)[0]
    assert found.shape == expected.shape and snr_db(found, expected) > 45


@every
@pytest.mark.parametrize("rate", [11025, 48000])
def test_enhance_takes_any_rate(name, rate):
    module = RobustFrontEnd.pretrained(8000, name=name)
    noisy, speech = (resample(part, 8000, rate) for part in noisy_digits(8000))
    padded = torch.stack([noisy, noisy.index_fill(0, torch.arange(rate, 2 * rate), torch.nan)]).requires_grad_()
    cleaned = module.enhance(padded, torch.tensor([2 * rate, rate]), sample_rate=rate)
    assert snr_db(cleaned[0].detach(), speech) > snr_db(noisy, speech) + 3
    torch.testing.assert_close(
        cleaned[1:, :rate], module.enhance(noisy[None, :rate], sample_rate=rate), atol=1e-3, rtol=0
    )
    cleaned.square().sum().backward()
    assert padded.grad.isfinite().all() and padded.grad[1, :rate].any() and not padded.grad[1, rate:].any()
    with pytest.raises(ValueError, match="sample_rate must be a whole number"):
        module.enhance(noisy[None], sample_rate=44.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [8000, 16000])
def test_no_name_gives_the_model_of_the_commands(rate):
    noisy = noisy_digits(rate)[0][None]
    expected = chosen_front_end(None, rate).enhance(noisy)
    assert torch.equal(RobustFrontEnd.pretrained(rate).enhance(noisy), expected)
    assert torch.equal(RobustFrontEnd.pretrained(rate, name="general-v2").enhance(noisy), expected)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("name", ["small", "general", "live", "live-v2"])
def test_another_models_weights_say_which_name_to_pass(name, rate, strict):
    def model(**choice):
        return torch.nn.Sequential(RobustFrontEnd.pretrained(rate, **choice), torch.nn.Linear(2, 2))

    weights = model(name=name).state_dict()
    with pytest.raises(RuntimeError, match=f'name="{name}"'):
        model().load_state_dict(weights, strict=strict)
    assert not model(name=name).load_state_dict(weights, strict=strict).missing_keys


@every
def test_every_packaged_model_passes_for_the_class_that_gave_it(name):
    assert isinstance(RobustFrontEnd.pretrained(name=name), RobustFrontEnd)
