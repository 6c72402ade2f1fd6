"""Cutting long recordings, the times of words and segments, and what is read again or dropped."""

import itertools

import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import WHISPER, noisy_digits
from torch_robust import RobustFrontEnd
from torch_robust.data import read_audio
from torch_robust.data.mixing import add_noise
from torch_robust.evaluation import word_error_rate
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.recognition.pretrained import activity, windows
from torch_robust.recognition.pretrained.cutting import Piece, pieces
from torch_robust.recognition.pretrained.outputs import Reading, Word, words_of
from torch_robust.recognition.pretrained.reader import Reader
from torch_robust.recognition.pretrained.segments import segments_of
from torch_robust.recognition.pretrained.whisper_alignment import alignment_heads, best_frames
from torch_robust.recognition.pretrained.whisper_decoding import CachedDecoder, Hypothesis, greedy

RATE = 16000
HOP = 320
CPU = torch.device("cpu")


def recording(*stretches):
    """From frames and their probability of speech. Every sample holds one more than the number of its frame."""
    probability = np.concatenate([np.full(frames, float(value)) for frames, value in stretches])
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(probability, 25), 51).max(1)
    columns = np.arange(len(probability)), probability, nearby, probability, np.full(len(probability), 0.1)
    return Piece(
        torch.arange(1.0, len(probability) + 1).repeat_interleave(HOP), np.rec.fromarrays(columns, activity._RECORD)
    )


def in_blocks(whole, frames):
    return [
        (whole[first : first + frames].samples, whole.activity[first : first + frames])
        for first in range(0, len(whole), frames)
    ]


stretches = st.lists(st.tuples(st.integers(1, 2500), st.sampled_from([0, 0.1, 0.3, 1])), min_size=1, max_size=8)


@given(stretches, st.integers(200, 3000), st.booleans(), st.booleans())
def test_every_frame_near_speech_is_in_one_piece_and_no_other_is(stretches, block, skips, packs):
    whole = recording(*stretches)
    found = list(pieces(in_blocks(whole, block), skips, packs))
    expected = np.flatnonzero((whole.activity["nearby"] >= 0.2) | (not skips))
    assert list(itertools.chain(*(piece.activity["place"] for piece in found))) == list(expected)
    for piece in found:
        assert 0 < len(piece) <= 1500 and (packs or not len(piece.joins))
        assert piece.samples[::HOP].tolist() == (piece.activity["place"] + 1).tolist()


def test_a_cut_lies_in_a_pause_and_else_between_two_words():
    first, _ = pieces(in_blocks(recording((1100, 1), (20, 0), (900, 1)), 2000), True, True)
    assert 1100 < len(first) < 1120
    unbroken = recording((2000, 1))
    unbroken.activity["speech"][1234:1242] = 1e-4
    first, _ = pieces(in_blocks(unbroken, 2000), True, True)
    assert 1234 <= len(first) < 1242


@given(st.integers(0, 60), st.integers(1, 30), st.integers(5, 20), st.integers(0, 5))
def test_windows_hold_each_sample_once_with_its_context(count, block, size, context):
    whole = torch.arange(count)
    found = list(windows.in_context(whole.split(block), context, size))
    assert torch.equal(torch.cat([samples[own] for samples, own in found]), whole)
    for samples, own in found if count else ():
        first, last = samples[own][[0, -1]].tolist()
        assert len(samples) <= size + 2 * context
        assert torch.equal(samples, whole[max(0, first - context) : last + 1 + context])


def test_activity_in_blocks_is_that_of_the_whole(monkeypatch):
    monkeypatch.setattr(windows, "BLOCK", 3 * RATE)
    noisy = noisy_digits()[0].repeat(13)[: 25 * RATE + 77]
    _, (expected,) = activity.detect(noisy[None])
    audio, found = zip(*activity.detect_in_blocks(noisy.split(7001), CPU, None), strict=True)
    assert len(found) > 2 and np.concatenate(found)["place"].tolist() == list(range(len(expected)))
    np.testing.assert_allclose(np.concatenate(found)["probability"], expected["probability"], atol=0.01)
    torch.testing.assert_close(torch.cat(audio), RobustFrontEnd.pretrained().enhance(noisy[None])[0], atol=1e-3, rtol=0)
    again = [samples for samples, _ in activity.with_activity(noisy.split(5003), found)]
    assert list(map(len, again)) == list(map(len, audio)) and torch.equal(torch.cat(again), noisy)


@pytest.mark.parametrize("snr", [5, 20])
def test_the_snr_is_estimated(snr):
    (found,) = activity.activities([noisy_digits(snr=snr)[0]])
    assert activity.snr_db(found) == pytest.approx(snr, abs=3)


def test_tokens_take_the_best_of_all_paths_that_never_go_back():
    scores = torch.rand(6, 4, 7)
    paths = list(itertools.combinations_with_replacement(range(7), 4))
    expected = [list(max(paths, key=lambda path, own=own: own[range(4), path].sum())) for own in scores]
    assert best_frames(scores).tolist() == expected


@torch.no_grad()
def test_the_kept_queries_give_the_attention_of_transformers():
    sizes = {"d_model": 16, "decoder_layers": 2, "encoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    sizes |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "init_std": 0.5}
    tokens = {"vocab_size": 33, "pad_token_id": 0, "eos_token_id": 0, "bos_token_id": 0, "decoder_start_token_id": 1}
    config = transformers.WhisperConfig(**sizes, **tokens, begin_suppress_tokens=None, attn_implementation="eager")
    model = transformers.WhisperForConditionalGeneration(config).eval()
    model.generation_config.update(max_new_tokens=30, suppress_tokens=[1, 2])
    model.proj_out.weight[0] = model.proj_out.weight[3:].mean(0) + 0.7 * torch.randn(16)
    model.generation_config.alignment_heads = [[1, 0], [5, 1]]
    heads = alignment_heads(model)
    assert heads == [(1, 0), (1, 1)]
    encoded = torch.randn(16, 30, 16)
    prompts = torch.tensor(16 * [[1, 2]])
    decoder = CachedDecoder(model, encoded, heads)
    found = greedy(decoder, prompts, decoder.start(prompts), 16 * [30.0], 0, bool)
    assert len({len(each.tokens) // 8 for each in found}) > 1, "some must leave the batch before others"
    attention = (torch.stack(decoder.queries, 2) @ decoder.keys.mT / 8**0.5).softmax(-1)
    for row, hypothesis in enumerate(found):
        inputs = {
            "encoder_outputs": (encoded[row, None],),
            "decoder_input_ids": torch.tensor([[1, 2, *hypothesis.tokens]]),
        }
        expected = model(**inputs, output_attentions=True).cross_attentions[1][0, :, 1:-1]
        torch.testing.assert_close(attention[row, :, : len(hypothesis.tokens)], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("text", "spellings", "expected"),
    [
        (" Go on, Billy.", [" Go", " on", ",", " Bil", "ly", "."], [(" Go", 0, 0), (" on,", 1, 1), (" Billy.", 3, 4)]),
        ("A  LL", ["A", "", "", "L", "L"], [(" A", 0, 0), ("  LL", 3, 4)]),
        ("今天很好。", ["今天", "很", "好", "。"], [("今天", 0, 0), ("很", 1, 1), ("好。", 2, 2)]),
        (" ", [" "], []),
    ],
)
def test_tokens_become_the_words_of_their_text(text, spellings, expected):
    words = words_of(text, [Word(spelling, frame, frame, [0.0]) for frame, spelling in enumerate(spellings)])
    assert [word[:3] for word in words] == expected


def test_a_word_does_not_stretch_over_speech_that_was_passed_over():
    (word,) = words_of(" It's", [Word(" It", 10, 10, [0.0]), Word("'s", 900, 900, [0.0])])
    assert (word.first, word.last) == (10, 10)


@pytest.mark.parametrize("text", ["আমি বাংলায় গান গাই", "मैं आज घर जा रहा हूँ", "მე სახლში ვარ", "là è così"])
def test_words_are_found_where_tokens_are_bytes(whisper, text):
    tokens = whisper.backend._tokens(text)
    hypothesis = Hypothesis(30.0, tokens, tokens, len(tokens) * [-0.1])
    words = whisper.backend._reading(hypothesis, "", 0.0, list(range(len(tokens)))).words
    assert [word.text for word in words] == [f" {word}" for word in text.split()]
    assert sum(len(word.log_probabilities) for word in words) == len(tokens)


@given(stretches, st.lists(st.floats(0, 1), min_size=1, max_size=60))
def test_segments_hold_each_word_once_and_never_overlap(stretches, places):
    piece = next(pieces(in_blocks(recording((9, 1), *stretches), 2000), True, True))
    frames = sorted(int(place * (len(piece) - 1)) for place in places)
    pairs = itertools.pairwise([*frames, len(piece) - 1])
    words = [
        Word(f" w{index}", frame, max(frame, min(frame + 9, after - 1)), [-0.5])
        for index, (frame, after) in enumerate(pairs)
    ]
    segments = list(segments_of(piece, words))
    assert "".join(f" {each.text}" for each in segments) == "".join(word.text for word in words)
    assert all(before.end <= after.start for before, after in itertools.pairwise(segments))
    for start, end, text, confidence, _ in segments:
        heard = [piece.activity["place"][frames[int(word[1:])]] / 50 for word in text.split()]
        assert start <= heard[0] <= heard[-1] < end <= start + 8.1 and confidence == pytest.approx(np.exp(-0.5))


class Counter:
    """Hears the number of every 20th frame from ``first`` to ``last``, but gives up after so many of them."""

    is_whisper = True

    def __init__(self, first, last, most=99, score=-0.1, no_speech=0.0):
        self.said = range(first, last, 20)
        self.most = most
        self.figures = score, no_speech
        self.batches = []

    def read(self, waveform, counts, language, timed):
        self.batches.append(len(counts))
        readings = []
        for row, count in zip(waveform, counts, strict=True):
            numbers = enumerate(int(value) - 1 for value in row[:count:HOP])
            words = [Word(f" {it}", frame, frame, self.figures[:1]) for frame, it in numbers if it in self.said]
            readings.append(
                Reading("".join(it.text for it in words[: self.most]), "en", *self.figures, False, words[: self.most])
            )
        return readings

    def heard(self, *stretches, skips=True):
        found = Reader(self, "en", skips, 4).recording(in_blocks(recording(*stretches), 2000))
        return list(map(int, found.text.split()))


def test_speech_that_was_passed_over_is_read_again_and_no_word_twice():
    counter = Counter(110, 9100, most=50)
    assert counter.heard((100, 0), (9000, 1)) == list(counter.said) and counter.batches[0] == 4


def test_a_stray_word_does_not_hide_the_speech_around_it():
    counter = Counter(10, 1000)
    read = counter.read

    def passing_over(*given):
        (reading,) = read(*given)
        words = [Word(" 999999", 30, 30, [-1.0]), *reading.words[20:]]
        return [reading._replace(words=words) if len(counter.batches) == 1 else reading]

    counter.read = passing_over
    assert counter.heard((1000, 1)) == list(counter.said)


def test_a_lone_word_that_was_passed_over_is_read_again():
    counter = Counter(110, 2320, most=10)
    counter.said = [*range(110, 300, 20), 2305]
    assert counter.heard((100, 0), (200, 1), (2000, 0), (12, 0.95), (99, 0)) == counter.said


def test_a_window_that_gave_nothing_is_read_in_two_parts():
    counter = Counter(10, 1400)
    read = counter.read
    counter.read = lambda *given: [Reading("", "en", 0, 0, False, [])] if max(given[1]) > 1200 * HOP else read(*given)
    assert counter.heard((700, 1), (20, 0), (680, 1)) == list(counter.said)


@pytest.mark.parametrize(
    ("probability", "last", "score", "no_speech", "is_kept"),
    [
        (1.0, 150, -2.0, 0.5, True),
        (0.7, 150, -1.1, 0.5, True),
        (0.7, 150, -1.4, 0.5, False),
        (0.3, 150, -0.1, 0.0, False),
        (0.3, 200, -0.1, 0.0, True),
        (0.3, 200, -0.6, 0.0, False),
    ],
)
def test_words_stay_if_either_is_sure_of_them_or_both_find_them_likely(probability, last, score, no_speech, is_kept):
    counter = Counter(110, last, score=score, no_speech=no_speech)
    stretches = (100, 0), (100, probability), (2000, 0)
    assert counter.heard(*stretches) == is_kept * list(counter.said)
    assert counter.heard(*stretches, skips=False) == list(counter.said)


def test_noise_and_dither_give_no_words_unless_pauses_are_kept(whisper, monkeypatch):
    noise = 0.05 * torch.randn(1, 3 * RATE)
    dither = (torch.randn(1, 3 * RATE) / 2).round() / 32768
    hum = 0.1 * (torch.arange(3.0 * RATE)[None] / 50).sin() + dither
    assert whisper.transcribe(torch.cat([noise, dither, hum])) == ["", "", ""]
    assert whisper.recognize(dither.repeat(1, 11)) == [("", whisper.language, ())]
    monkeypatch.setattr(whisper, "skip_pauses", False)
    assert any(whisper.transcribe(torch.cat([noise, dither, hum])))


def spaced(sentences, pauses, gains):
    """The recording, and when each sentence starts and ends."""
    parts = []
    for item, pause, gain in zip(sentences, pauses, gains, strict=False):
        parts += [torch.zeros(int(pause * RATE)), gain * 0.05 * item.waveform / item.waveform.std()]
    return torch.cat(parts), np.cumsum(list(map(len, parts))).reshape(-1, 2) / RATE


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whisper", "wav2vec2"])
def test_sentences_far_apart_in_noise_keep_their_words_and_their_times(request, name, sentences):
    recognizer = request.getfixturevalue(name)
    speech, spans = spaced(sentences, [27.5, 3, 19, 1, 40, 8], [1, 1, 0.1, 1, 0.1, 1])
    noisy = speech + 3e-4 * torch.randn(len(speech))
    ((text, _, segments),) = recognizer.recognize(noisy[None])
    apart = [recognizer.transcribe(noisy[None, int(start * RATE) : int(end * RATE)])[0] for start, end in spans]
    reference = [" ".join(" ".join(item.words) for item in sentences[:6])]
    assert word_error_rate(reference, [text]).wer <= word_error_rate(reference, [" ".join(apart)]).wer + 3
    assert text == " ".join(each.text for each in segments)
    within = [[each for each in segments if start - 0.2 < each.start < each.end < end + 0.2] for start, end in spans]
    assert sum(map(len, within)) == len(segments)
    for own, item, (start, _) in zip(within, sentences, spans, strict=False):
        power = item.waveform.unfold(0, RATE // 10, RATE // 10).square().mean(1)
        loud = (power.unfold(0, 2, 1).amin(1) > power.max() / 100).nonzero()  # For 0.2 s, unlike a click.
        first = start + int(loud[0]) / 10
        last = start + int(loud[-1] + 2) / 10
        assert (own[0].start, own[-1].end) == pytest.approx((first, last), abs=0.5)


@pytest.mark.slow
def test_a_clip_keeps_its_quieter_talker(whisper, sentences):
    speech, _ = spaced(sentences, 4 * [0.5], 2 * [1, 0.1])
    reference = [" ".join(" ".join(item.words) for item in sentences[:4])]
    assert len(speech) < 30 * RATE and word_error_rate(reference, whisper.transcribe(speech[None])).deletions <= 2


@pytest.mark.slow
def test_single_words_in_noise_survive(whisper, recordings):
    digits = [read_audio(recordings / f"fsdd/recordings/{digit}_jackson_7.wav", RATE) for digit in range(10)]
    speech = torch.cat([torch.nn.functional.pad(digit, (2 * RATE, 2 * RATE)) for digit in digits])
    ((_, _, segments),) = whisper.recognize(add_noise(speech, torch.randn(len(speech)), 15, RATE)[None])
    assert len(segments) == 10


@pytest.mark.slow
def test_the_language_is_that_of_the_speech_and_not_of_the_opening(sentences, recordings, monkeypatch):
    recognizer = PretrainedRecognizer(WHISPER, language="auto")
    music = read_audio(recordings / "noise/extra/strings.flac", RATE).repeat(3)
    whole = torch.cat([music, sentences[0].waveform, music])
    assert recognizer.recognize(whole[None])[0].language == "en"
    assert recognizer._language_of([sentences[0]._replace(waveform=whole)]) == "en"
