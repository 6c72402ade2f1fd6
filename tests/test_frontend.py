import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.data import read_audio
from torch_robust.data.mixing import handset
from torch_robust.frontend import PRETRAINED_FOLDER
from torch_robust.streaming import StreamingEnhancer


@pytest.mark.parametrize("rate", [8000, 16000])
def test_pretrained_cleans_at_any_level_and_through_a_channel(rate):
    module, (noisy, speech) = RobustFrontEnd.pretrained(rate), noisy_digits(rate)
    loud, quiet = module(noisy[None])[0], module(0.01 * noisy[None])[0]
    assert (quiet - loud - 2 * math.log(0.01)).abs().max() < 0.05
    noisy, speech = handset(noisy, rate), handset(speech, rate)
    assert snr_db(module.enhance(noisy[None])[0], speech) > snr_db(noisy, speech) + 3


def test_pretrained_is_small_and_leaves_the_random_sequence_alone():
    assert sum(path.stat().st_size for path in PRETRAINED_FOLDER.rglob("*.*")) < 5e6
    state = torch.get_rng_state()
    RobustFrontEnd.pretrained()
    assert torch.equal(state, torch.get_rng_state())


def test_other_rates_are_refused():
    with pytest.raises(ValueError, match=r"8000 and 16000 Hz, not 44100.*resample"):
        RobustFrontEnd.pretrained(44100)
    with pytest.raises(ValueError, match="is for 8000 Hz, not 16000"):
        RobustFrontEnd.pretrained(folder=PRETRAINED_FOLDER / "8000")


def test_clean_speech_is_left_nearly_alone(recordings):
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", 16000)
    assert snr_db(RobustFrontEnd.pretrained().enhance(speech[None])[0], speech) > 20


@given(st.lists(st.integers(0, 9000), max_size=5))
def test_a_stream_does_not_depend_on_its_cuts_and_keeps_its_delay(cuts):
    stream, noisy = StreamingEnhancer(RobustFrontEnd.pretrained(8000), past_seconds=0.5), 0.1 * torch.randn(2, 9000)
    state, outputs, taken = None, [], 0
    for chunk in noisy.tensor_split(sorted(cuts), 1):
        output, state = stream(chunk, state)
        outputs.append(output)
        taken += chunk.shape[1]
        assert taken - sum(part.shape[1] for part in outputs) <= stream.delay * 8000
        assert state.samples.shape[1] <= (0.5 + stream.delay) * 8000
    outputs.append(stream(noisy[:, :0], state, final=True).waveform)
    torch.testing.assert_close(torch.cat(outputs, 1), stream(noisy, final=True).waveform)


def test_a_stream_cleans_nearly_as_well_as_the_whole_file():
    module, (noisy, speech) = RobustFrontEnd.pretrained(), noisy_digits(seconds=5)
    streamed = StreamingEnhancer(module)(noisy[None], final=True).waveform
    assert snr_db(streamed[0], speech) > snr_db(module.enhance(noisy[None])[0], speech) - 1.5
