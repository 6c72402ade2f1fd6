"""Greedy decoding against Transformers' own, its waits for the device, and its precision."""

import json
import shutil

import pytest
import torch
import transformers
from torch.overrides import TorchFunctionMode

from benchmarks.launches import Launches
from torch_robust._utils.padding import pad
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.recognition.pretrained import activity, half
from torch_robust.recognition.pretrained.whisper_decoding import CachedDecoder, Hypothesis, greedy

RATE = 16000
STEPS = 40


class Waits(TorchFunctionMode):
    """Counts the values that reach Python."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in (
            "tolist",
            "item",
            "__bool__",
            "__int__",
            "__float__",
            "__index__",
            "nonzero",
        )
        return function(*args, **kwargs or {})


@pytest.fixture
def folder(tiny_recognizers, tmp_path):
    copied = shutil.copytree(tiny_recognizers["whisper"], tmp_path / "whisper")
    settings = copied / "generation_config.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"max_length": STEPS}))
    return copied


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(half, "_DEVICES", ("cpu",))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_new_tokens": 11},
        {"repetition_penalty": 1.5},
        {"no_repeat_ngram_size": 2},
        {"sequence_bias": [[[300], 1.0]], "bad_words_ids": [[300, 300]]},
    ],
)
@torch.no_grad()
def test_the_tokens_and_their_probabilities_are_those_of_generate(settings):
    sizes = {"d_model": 16, "decoder_layers": 2, "encoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    sizes |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "init_std": 0.5}
    tokens = {"vocab_size": 320, "pad_token_id": 0, "eos_token_id": 0, "bos_token_id": 0, "decoder_start_token_id": 1}
    config = transformers.WhisperConfig(**sizes, **tokens, begin_suppress_tokens=None)
    model = transformers.WhisperForConditionalGeneration(config).eval()
    encoded = torch.randn(24, 30, 16)
    prompts = torch.tensor(24 * [[1, 2]])
    suppressed = {"suppress_tokens": list(range(1, 290)), "begin_suppress_tokens": [0, 301]}
    model.generation_config.update(**{"max_new_tokens": STEPS} | suppressed | settings)
    model.proj_out.weight[0] = model.proj_out.weight[290:].mean(0) + 0.7 * torch.randn(16)
    expected = transformers.GenerationMixin.generate(
        model,
        encoder_outputs=transformers.modeling_outputs.BaseModelOutput(encoded),
        decoder_input_ids=prompts,
        output_scores=True,
        return_dict_in_generate=True,
    )
    best = torch.stack(expected.scores, 1).log_softmax(-1).amax(-1)
    decoder = CachedDecoder(model, encoded)
    found = greedy(decoder, prompts, decoder.start(prompts), 24 * [30.0], 0, bool)
    assert len({len(each.tokens) // 8 for each in found}) > 1, "some must leave the batch before others"
    for hypothesis, sequence, scores in zip(found, expected.sequences[:, 2:].tolist(), best, strict=True):
        assert hypothesis.tokens == [token for token in sequence if token]
        assert hypothesis.log_probabilities == pytest.approx(scores[: len(hypothesis.tokens) + 1].tolist(), abs=1e-3)


def test_a_loop_ends_at_its_third_round_once_the_time_is_full():
    for seconds, kept in ((1.0, 15 + 9), (3.0, 12 + 21 + 1)):
        said = list(range(10, 25)) + 20 * [1, 2, 3]
        hypothesis = Hypothesis(seconds)
        for first in range(0, 64, 8):
            hypothesis.extend(said[first : first + 8], 8 * [0.0], 0, bool)
        assert hypothesis.has_ended and hypothesis.tokens == said[:kept]


@pytest.mark.parametrize(("language", "skips"), [("en", False), ("auto", False), ("en", True)])
def test_the_host_waits_once_in_eight_tokens_whatever_the_batch(folder, language, skips):
    recognizer = PretrainedRecognizer(folder, language=language, skip_pauses=skips)
    activity.detector(torch.device("cpu"))  # Loading it, which happens once, is not counted.
    steps = []
    recognizer.model.proj_out.register_forward_hook(lambda *_: steps.append(1))
    with Waits() as waits:
        recognizer.transcribe(torch.randn(5, 5 * RATE), torch.full((5,), 5 * RATE))
    assert len(steps) >= STEPS and waits.count <= STEPS // 8 + 4 + 3 * skips  # For the times and the detector.


def test_each_utterance_has_the_language_that_it_was_decoded_in(folder):
    recognizer = PretrainedRecognizer(folder, language=" Auto", skip_pauses=False)
    tone = torch.arange(2.0 * RATE).sin()
    waveforms = [torch.randn(RATE), torch.zeros(RATE), tone, torch.randn(31 * RATE)]
    found = recognizer.recognize(*pad(waveforms))
    assert recognizer.language is None and found[1] == ("", None, ()) and found[3].language is not None
    for waveform, (text, language, _) in zip(waveforms[::2], found[::2], strict=True):
        assert language == recognizer.backend.spoken_language([waveform])
        assert PretrainedRecognizer(folder, language=language, skip_pauses=False).transcribe(waveform[None]) == [text]


@pytest.mark.parametrize("kind", ["whisper", "wav2vec2"])
def test_a_language_has_one_code_however_it_is_spelt(tiny_recognizers, kind):
    names = "chinese", "zh", " Mandarin ", "ZH-tw"
    assert {PretrainedRecognizer(tiny_recognizers[kind], language=name).language for name in names} == {"zh"}


def dtypes_of(recognizer, call):
    """Of the output of every linear layer."""
    seen = set()
    layers = [module for module in recognizer.modules() if isinstance(module, torch.nn.Linear)]
    hooks = [layer.register_forward_hook(lambda _, __, output: seen.add(output.dtype)) for layer in layers]
    call()
    for hook in hooks:
        hook.remove()
    return seen


@pytest.mark.parametrize("kind", ["whisper", "wav2vec2"])
def test_only_transcribing_is_in_half_precision_and_a_given_dtype_wins(folder, tiny_recognizers, as_on_a_gpu, kind):
    name = folder if kind == "whisper" else tiny_recognizers[kind]
    recognizer = PretrainedRecognizer(name, language="en", skip_pauses=False).requires_grad_()
    waveform = torch.randn(1, 31 * RATE)
    short = waveform[:, :RATE]
    for audio in (short, waveform):
        assert dtypes_of(recognizer, lambda audio=audio: recognizer.transcribe(audio)) == {torch.float16}
    assert dtypes_of(recognizer, lambda: (recognizer.loss(short, ["go"]), recognizer(short))) == {torch.float32}
    assert {parameter.dtype for parameter in recognizer.parameters()} == {torch.float32}
    assert recognizer._untouched_weights().keys() == recognizer._weights().keys()
    exact = PretrainedRecognizer(name, language="en", dtype=torch.float32)
    assert dtypes_of(exact, lambda: exact.transcribe(short)) == {torch.float32}


def test_half_precision_follows_the_weights_as_they_are_trained(folder, as_on_a_gpu):
    recognizer = PretrainedRecognizer(folder, language="en", skip_pauses=False)
    waveform = torch.randn(1, RATE)
    before = recognizer.transcribe(waveform)
    recognizer.model.get_decoder().layer_norm.weight.data.neg_()
    assert recognizer.transcribe(waveform) != before


def test_a_ctc_model_that_overflows_half_precision_answers_in_float32(tiny_recognizers, monkeypatch):
    recognizer = PretrainedRecognizer(tiny_recognizers["wav2vec2"])
    recognizer.model.lm_head.weight.data.mul_(1e7)
    waveform = torch.randn(1, RATE)
    expected = recognizer.transcribe(waveform)
    monkeypatch.setattr(half, "_DEVICES", ("cpu",))
    assert recognizer.transcribe(waveform) == expected != [""]


def test_a_ctc_model_gives_the_same_text_in_groups_as_one_by_one(tiny_recognizers, monkeypatch):
    recognizer = PretrainedRecognizer(tiny_recognizers["wav2vec2"])
    batch = pad([torch.randn(count) for count in (3000, 9000, 100, 12000, 5000, 7000)])
    expected = recognizer.transcribe(*batch)
    monkeypatch.setattr("torch_robust.recognition.pretrained.reader._ctc_samples", lambda _: 24000)
    sizes = []
    recognizer.model.lm_head.register_forward_hook(lambda _, __, output: sizes.append(len(output)))
    assert recognizer.transcribe(*batch) == expected and sizes == [3, 2, 1]


def test_the_features_of_clips_take_few_operations_and_no_wait(whisper, tiny_recognizers):
    clips = (0.1 * torch.randn(2, 30 * RATE)).requires_grad_()
    backend = PretrainedRecognizer(tiny_recognizers["whisper"]).backend
    torch.testing.assert_close(backend.encode_clips(clips), backend.encode(clips, torch.ones(2))[0], atol=1e-3, rtol=0)
    with Waits() as waits, Launches() as launches:
        whisper.backend.encode_clips(clips[:1, : 4 * RATE])
    assert waits.count == 0 and launches.operations.total() <= 90
