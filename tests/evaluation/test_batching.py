"""The sampler, reading ahead, and the way through long recordings."""

import itertools
import threading
import weakref

import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noisy_digits, snr_db
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.data import Utterance
from torch_robust.data.batches import Batches, by_duration, map_by_duration
from torch_robust.data.inputs import Source, SourceReader, read_ahead
from torch_robust.evaluation import long_audio
from torch_robust.evaluation.clips import Clips
from torch_robust.evaluation.conditions import Condition
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.recognition.pretrained import windows

CPU = torch.device("cpu")


@given(st.lists(st.integers(0, 50), max_size=30), st.integers(1, 100), st.integers(1, 8))
def test_batches_hold_everything_once_and_keep_their_limits(lengths, samples, size):
    groups = list(by_duration(lengths, samples, size))
    order = list(itertools.chain(*groups))
    assert sorted(order) == list(range(len(lengths))) and [lengths[index] for index in order] == sorted(lengths)
    for group in groups:
        assert len(group) == 1 or (len(group) <= size and len(group) * lengths[group[-1]] <= samples)


def test_a_batch_that_does_not_fit_is_halved_once_its_memory_is_free():
    held = []

    def doubled(group):
        assert not any(tensor() is not None for tensor in held)
        activations = torch.zeros(1)
        held.append(weakref.ref(activations))
        if len(group) > 3 or 13 in group:
            raise torch.OutOfMemoryError
        return [2 * index for index in group]

    assert map_by_duration(doubled, range(13), 1000, length=lambda item: 13 - item) == list(range(0, 26, 2))
    with pytest.raises(torch.OutOfMemoryError):
        map_by_duration(doubled, range(14), 1000, length=lambda item: 1)


def test_a_speakers_batch_holds_their_utterances_in_order():
    utterances = [Utterance(str(index), torch.zeros(900 - index), (), "ab"[index % 2]) for index in range(5)]
    batches = Batches(utterances, MelFrontEnd(8000))
    groups = batches.map(lambda batch: len(batch.utterances) * ["".join(item.id for item in batch.utterances)], True)
    assert groups == ["024", "13", "024", "13", "024"]


def test_reading_runs_ahead_but_not_to_the_end(monkeypatch):
    read = []
    is_ahead = threading.Event()

    def blocks(self, source):
        read.append(source.name)
        if len(read) == 4:
            is_ahead.set()
        yield torch.zeros(16000)

    monkeypatch.setattr(SourceReader, "blocks", blocks)
    recordings = read_ahead([Source(str(index), None) for index in range(100)], 16000, 10)
    next(recordings)
    assert is_ahead.wait(60)
    recordings.close()
    assert len(read) < 10


def test_a_file_that_cannot_be_read_spoils_no_other(tmp_path):
    waveform = 0.1 * torch.randn(200_001)
    soundfile.write(tmp_path / "a.wav", waveform, 16000, "FLOAT")
    recordings = read_ahead([Source(name, tmp_path / f"{name}.wav") for name in "aba"], 16000, 1)
    next(next(recordings))  # The rest of it is skipped.
    with pytest.raises(ValueError, match="no such file"):
        list(next(recordings))
    assert torch.equal(torch.cat(list(next(recordings))), waveform) and next(recordings, None) is None


@pytest.fixture
def recording(monkeypatch):
    monkeypatch.setattr(long_audio, "BLOCK", 3 * 16000)
    monkeypatch.setattr(windows, "BLOCK", 3 * 16000)
    return torch.randn(16 * 16000 + 77) * 0.01 + noisy_digits()[0].flatten().repeat(9)[: 16 * 16000 + 77]


@pytest.mark.parametrize("name", ["general", "general-v2"])
@torch.no_grad()
def test_a_recording_cleaned_in_blocks_has_no_seams(recording, name):
    front_end = RobustFrontEnd.pretrained(name=name)
    kept, _ = LongRecording(recording.split(7001)).kept(CPU)
    for dry, cleaned in zip((None, 0.4), kept.cleaned(front_end, [None, 0.4]), strict=True):
        assert snr_db(torch.cat(list(cleaned)), front_end.enhance(recording[None], dry=dry)[0]) > 60


@pytest.mark.parametrize("seconds", [1, 20])
def test_a_recording_mixed_in_blocks_is_the_same_mixture(recording, seconds):
    condition = Condition("A", "noise", 5, torch.randn(seconds * 16000) * torch.linspace(0, 1, seconds * 16000))
    kept, _ = LongRecording(recording.split(7001)).kept(CPU)
    whole = condition.apply(Utterance("call", recording, (), ""), 16000).waveform
    torch.testing.assert_close(torch.cat(list(kept.mixed(condition, ["call"]))), whole)


@pytest.mark.parametrize(("name", "rate"), [("general-v2", 16000), ("general-v2", 8000), ("small", 16000)])
@torch.no_grad()
def test_clips_are_cleaned_as_each_is_alone(name, rate):
    front_end = RobustFrontEnd.pretrained(rate, name=name)
    waveforms = [noisy_digits(seconds=seconds, snr=25)[0] for seconds in (1.5, 0.7, 1.0)]
    for dry, clips in zip((0.0, 0.2), Clips(waveforms).cleaned(front_end, [0.0, 0.2]), strict=True):
        for cleaned, waveform in zip(clips.waveforms, waveforms, strict=True):
            assert snr_db(cleaned, front_end.enhance(waveform[None], dry=dry, sample_rate=16000)[0]) > 60


def test_audio_stays_on_the_device_from_mixing_to_the_recogniser():
    clips, _ = Clips([torch.zeros(9000), torch.zeros(5000)]).kept(torch.device("meta"))
    noisy = clips.mixed(Condition("A", "noise", 5, torch.randn(8000)), ["a", "b"])
    (cleaned,) = noisy.cleaned(RobustFrontEnd.pretrained().to("meta"), [0.2])
    assert cleaned.texts(lambda waveform, lengths: len(lengths) * [waveform.device.type]) == ["meta", "meta"]
