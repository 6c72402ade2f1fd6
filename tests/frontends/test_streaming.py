import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noisy_digits, relative_error, snr_db, spectral
from torch_robust import RobustFrontEnd
from torch_robust.streaming import StreamingEnhancer

pretrained = functools.cache(RobustFrontEnd.pretrained)


def streamed(stream, chunks):
    """The whole output, having checked the delay after every chunk."""
    state, outputs, owed = None, [], 0
    for chunk in chunks:
        output, state = stream(chunk, state)
        outputs.append(output)
        owed += chunk.shape[1] - output.shape[1]
        assert owed <= stream.delay * stream.front_end.sample_rate
    return torch.cat([*outputs, stream(chunks[0][:, :0], state, final=True).waveform], 1)


@pytest.mark.slow
@given(st.lists(st.integers(0, 9000), max_size=5))
def test_a_sliding_window_does_not_depend_on_its_cuts(cuts):
    stream, noisy = StreamingEnhancer(pretrained(8000, name="small"), past_seconds=0.5), 0.1 * torch.randn(2, 9000)
    torch.testing.assert_close(
        streamed(stream, noisy.tensor_split(sorted(cuts), 1)), stream(noisy, final=True).waveform
    )
    assert stream(noisy).state.samples.shape[1] <= (0.5 + stream.delay) * 8000


@pytest.mark.parametrize("name", ["small", "general"])
def test_a_sliding_window_cleans_nearly_as_well_as_the_whole_file(name):
    module, (noisy, speech) = pretrained(name=name), noisy_digits(seconds=5)
    output = StreamingEnhancer(module)(noisy[None], final=True).waveform
    assert snr_db(output[0], speech) > snr_db(module.enhance(noisy[None])[0], speech) - 1.5


@given(st.sampled_from([8000, 16000]), st.integers(0, 3000), st.lists(st.integers(0, 3000), max_size=8))
def test_live_equals_enhance_however_it_is_cut(rate, length, cuts):
    module, noisy = pretrained(rate, name="live"), 0.1 * torch.randn(2, length) + 0.05
    stream = StreamingEnhancer(module)
    assert stream.delay == 0.04
    output = streamed(stream, noisy.tensor_split(sorted(cuts), 1))
    torch.testing.assert_close(output, module.enhance(noisy), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [7, 160, 999])
def test_live_equals_enhance_on_speech_that_outlasts_its_memory(size):
    module, noisy = pretrained(8000, name="live"), noisy_digits(8000, 5)[0][None]
    output = streamed(StreamingEnhancer(module, dry=0.0), noisy.split(size, 1))
    torch.testing.assert_close(output, module.enhance(noisy, dry=0.0), atol=1e-4, rtol=0)


def test_the_state_of_live_neither_grows_nor_drifts():
    stream, noisy = StreamingEnhancer(pretrained(8000, name="live")), noisy_digits(8000, 5)[0][None]
    state, outputs, sizes = None, [], []
    for _ in range(12):
        output, state = stream(noisy, state)
        outputs.append(output)
        sizes.append(sum(part.untyped_storage().nbytes() for part in (state.samples, *state.carried.values())))
    assert sizes[-1] == sizes[1] < 1e6
    torch.testing.assert_close(outputs[-1], outputs[2], atol=1e-6, rtol=0)


@pytest.mark.parametrize("frozen", [True, False])
def test_gradients_cross_the_chunks_of_a_causal_stream(frozen):
    module, noisy = spectral(True).requires_grad_(not frozen), (0.1 * torch.randn(1, 1500)).requires_grad_(frozen)
    source = noisy if frozen else module.spectral.network.places
    (expected,) = torch.autograd.grad(module.enhance(noisy).square().sum(), source)
    (found,) = torch.autograd.grad(streamed(StreamingEnhancer(module), noisy.split(160, 1)).square().sum(), source)
    assert relative_error(found, expected) < 1e-3


def test_the_output_of_live_can_be_changed_in_place():
    output = StreamingEnhancer(pretrained(name="live"))(torch.randn(1, 999)).waveform
    assert not output.zero_().any()


def test_a_chunk_with_nan_is_refused_and_the_stream_goes_on():
    stream, noisy = StreamingEnhancer(pretrained(name="live")), torch.randn(1, 2000)
    first, state = stream(noisy[:, :1000])
    with pytest.raises(ValueError, match="waveform holds NaN"):
        stream(torch.full((1, 5), torch.nan), state)
    rest = stream(noisy[:, 1000:], state, final=True).waveform
    torch.testing.assert_close(torch.cat([first, rest], 1), stream.front_end.enhance(noisy))
    with pytest.raises(ValueError, match="waveform holds NaN"):
        stream.front_end.enhance(noisy.log())


def test_a_compiled_live_keeps_its_delay():
    assert StreamingEnhancer(torch.compile(pretrained(name="live"))).delay == 0.04


def test_a_state_from_elsewhere_is_refused():
    live, small = StreamingEnhancer(pretrained(name="live")), StreamingEnhancer(pretrained(name="small"))
    chunk = torch.zeros(1, 99)
    with pytest.raises(ValueError, match="batch of 1, but this chunk has 2"):
        live(torch.zeros(2, 99), live(chunk).state)
    for stream, other in ((live, small), (small, live)):
        with pytest.raises(ValueError, match="another front end"):
            stream(chunk, other(chunk).state)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_steps_give_enhance_one_hop_late_and_leave_their_state_alone(rate):
    module = pretrained(name="live")
    hop = module.hop_at(rate)
    noisy = 0.1 * torch.randn(2, 12 * hop)
    start = state = module.initial_state(2, sample_rate=rate)
    pieces = []
    for chunk in noisy.split([hop, 4 * hop, 7 * hop], 1):
        piece, state = module.step(chunk, dict(reversed(state.items())))
        pieces.append(piece)
    expected = torch.nn.functional.pad(module.enhance(noisy, sample_rate=rate), (hop, -hop))
    torch.testing.assert_close(torch.cat(pieces, 1), expected, atol=1e-5, rtol=0)
    assert state.keys() == start.keys() and not any(part.any() for part in start.values())
    with pytest.raises(ValueError, match=rf"a multiple of {hop}"):
        module.step(noisy[:, :99], state)


@pytest.mark.parametrize("name", ["small", "general"])
def test_only_a_causal_front_end_steps(name):
    with pytest.raises(ValueError, match="needs a causal front end"):
        pretrained(name=name).initial_state()
