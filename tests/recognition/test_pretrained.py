"""Whisper and wav2vec 2.0 as modules, against what Transformers gives for one utterance at a time."""

import copy
import pickle
import sys

import pytest
import safetensors.torch
import torch

from torch_robust._utils.padding import pad
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.text import normalized
from torch_robust.recognition import PretrainedRecognizer

transformers = pytest.importorskip("transformers")


@pytest.fixture(params=["whisper", "wav2vec2"])
def recognizer(request):
    return request.getfixturevalue(request.param)


def errors(reference, text):
    return sum(word_errors(normalized(reference), normalized(text)))


@pytest.mark.slow
def test_transcripts_are_those_of_the_pipeline(recognizer, sentences):
    waveforms = [item.waveform for item in sentences[:3]]
    pipeline = transformers.pipeline("automatic-speech-recognition", recognizer.name, device="cpu")
    options = {"generate_kwargs": {"language": "en", "num_beams": 1}} if "whisper" in recognizer.name else {}
    expected = [pipeline(waveform.numpy(), **options)["text"].strip() for waveform in waveforms]
    assert recognizer.transcribe(*pad(waveforms)) == expected


@torch.no_grad()
def test_a_padded_batch_gives_each_item_its_own_result(recognizer):
    waveform = 0.1 * torch.randn(2, 24000) + 0.02
    waveform[1, 9000:] = torch.nan
    lengths = torch.tensor([24000, 9000])
    features, frames = recognizer.encode(waveform, lengths)
    alone = recognizer.encode(waveform[1:, :9000]).features[0]
    assert frames[1] == len(alone) and not features[1, len(alone) :].any()
    torch.testing.assert_close(features[1, : len(alone)], alone, atol=2e-3, rtol=1e-3)
    losses = recognizer.loss(waveform, ["go on and on", "no"], lengths)
    torch.testing.assert_close(losses[1:], recognizer.loss(waveform[1:, :9000], ["no"]), atol=1e-3, rtol=1e-3)


@torch.no_grad()
def test_the_ctc_loss_is_that_of_transformers(wav2vec2, sentences):
    item = sentences[0]
    text = " ".join(item.words)
    processor = transformers.AutoProcessor.from_pretrained(wav2vec2.name)
    values = processor(item.waveform.numpy(), sampling_rate=16000, return_tensors="pt").input_values
    labels = processor.tokenizer(text.upper(), return_tensors="pt").input_ids
    total = wav2vec2.model(values, labels=labels).loss
    assert float(wav2vec2.loss(item.waveform[None], [text])) == pytest.approx(float(total) / labels.numel(), rel=1e-2)


@torch.no_grad()
def test_whisper_encodes_as_with_its_own_features(whisper):
    waveform = 0.1 * torch.randn(1, 20000)
    extractor = transformers.AutoFeatureExtractor.from_pretrained(whisper.name)
    log_mel = extractor(waveform[0].numpy(), sampling_rate=16000, return_tensors="pt").input_features
    features = whisper.encode(waveform).features
    expected = whisper.model.get_encoder()(log_mel).last_hidden_state[:, : features.shape[1]]
    torch.testing.assert_close(features, expected, atol=5e-3, rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_of_the_loss_lowers_it_through_the_waveform(recognizer, sentences):
    item = sentences[0]
    texts = [" ".join(item.words)]
    noisy = (item.waveform + item.waveform.std() * torch.randn(len(item.waveform)))[None].requires_grad_()
    loss = recognizer.loss(noisy, texts)
    loss.backward()
    step = 0.01 * noisy.grad / noisy.grad.square().sum()
    assert float(loss.detach() - recognizer.loss(noisy.detach() - step, texts)) == pytest.approx(0.01, rel=0.3)
    assert all(parameter.grad is None for parameter in recognizer.parameters())


@pytest.mark.slow
def test_a_long_recording_loses_and_doubles_no_word(recognizer, sentences):
    gap = 1e-4 * torch.randn(8000)
    whole = torch.cat([part for item in sentences for part in (item.waveform, gap)])
    assert len(whole) > 1.5 * recognizer.backend.window
    reference = " ".join(word for item in sentences for word in item.words)
    apart = " ".join(recognizer.transcribe(*pad([item.waveform for item in sentences])))
    (together,) = recognizer.transcribe(whole[None])
    assert abs(len(normalized(together)) - len(normalized(reference))) <= 4
    assert errors(reference, together) <= errors(reference, apart) + 6


def test_silence_and_empty_audio_have_no_words(recognizer):
    waveform = torch.zeros(2, 16000)
    waveform[1] = torch.randn(16000)
    assert recognizer.transcribe(waveform, torch.tensor([16000, 0])) == ["", ""]


def test_gradients_are_finite_on_silence_and_zero_in_the_padding(recognizer):
    waveform = torch.zeros(2, 12000)
    waveform[1] = 0.1 * torch.randn(12000)
    waveform.requires_grad_()
    recognizer.loss(waveform, ["no", "yes"], torch.tensor([12000, 8000])).sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad[1, :8000].any() and not waveform.grad[1, 8000:].any()


@pytest.mark.slow
@torch.no_grad()
def test_pickled_and_cast_copies_agree(recognizer):
    waveform = 0.1 * torch.randn(1, 8000)
    expected = recognizer(waveform).features
    twin = pickle.loads(pickle.dumps(recognizer))
    assert twin.state_dict().keys() == recognizer.state_dict().keys()
    assert torch.equal(twin.train()(waveform).features, expected)
    torch.testing.assert_close(twin.double()(waveform.double()).features.float(), expected, atol=5e-3, rtol=1e-2)
    assert twin.bfloat16()(waveform).features.dtype == torch.bfloat16


def test_a_save_replaces_all_weights_of_an_earlier_one(whisper, tmp_path):
    whisper.model.save_pretrained(tmp_path, max_shard_size="100MB")
    assert len(list(tmp_path.glob("model*"))) > 2
    (tmp_path / "model-notes.txt").write_text("mine")
    whisper.save(tmp_path)
    assert {path.name for path in tmp_path.glob("model*")} == {"model.safetensors", "model-notes.txt"}


def test_a_checkpoint_names_the_recogniser_and_holds_only_what_changed(whisper):
    assert len(safetensors.torch.save(whisper.state_dict())) < 1000
    tuned = copy.deepcopy(whisper)
    tuned.model.get_encoder().layer_norm.bias.data += 1
    state = tuned.state_dict()
    assert len(state) == 2
    restored = copy.deepcopy(whisper)
    restored.load_state_dict(state)
    assert torch.equal(restored.model.get_encoder().layer_norm.bias, tuned.model.get_encoder().layer_norm.bias)
    restored.revision = "another"
    with pytest.raises(ValueError, match=whisper.revision):
        restored.load_state_dict(state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.loss(torch.randn(2, 8000), ["one"]), "list of 2 strings"),
        (lambda model: model.loss(torch.randn(1, 31 * 16000), ["one"]), "30 s"),
        (lambda model: model.transcribe(torch.full((1, 8000), torch.inf)), "waveform"),
        (lambda model: PretrainedRecognizer(model.name, language="elvish"), "elvish"),
    ],
)
def test_bad_input_is_named(whisper, call, message):
    with pytest.raises(ValueError, match=message):
        call(whisper)


def test_a_folder_that_needs_its_own_code_is_refused(tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}')
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(ValueError, match="cannot load the recogniser"):
        PretrainedRecognizer(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"pip install .*recognizers"):
        PretrainedRecognizer("any")


@pytest.mark.parametrize(
    ("first", "second"), [("Mr. Smith's twenty-one.", "mister smith's twenty one"), ("4, 1, 7", "four one seven")]
)
def test_spellings_of_the_same_words_are_scored_alike(first, second):
    assert normalized(first) == normalized(second) != ()
