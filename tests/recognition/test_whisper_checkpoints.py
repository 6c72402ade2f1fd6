"""Whisper checkpoints as fine-tuning leaves them, and the Hub's cache."""

import http.server
import itertools
import json
import shutil
import threading

import huggingface_hub
import pytest
import torch
import transformers

from tests.helpers import WHISPER
from tests.recognition.checkpoints import kept_bytes
from torch_robust.data.corpora import Utterance
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.recognition.pretrained import loading

RATE = 16000
GERMAN = 50261
FORCED_GERMAN = [[1, GERMAN], [2, 50359], [3, 50363]]


@pytest.fixture
def folder(tiny_recognizers, tmp_path):
    """It writes a few tokens only."""
    copied = shutil.copytree(tiny_recognizers["whisper"], tmp_path / "whisper")
    change(copied / "generation_config.json", max_length=12)
    return copied


def change(path, **settings):
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def prompted_languages(recognizer, call):
    """The second token of each prompt that the decoder is given."""
    seen = []

    def note(_, given):
        if given[0].shape[1] >= 3:
            seen.extend(recognizer.backend.tokenizer.convert_ids_to_tokens(given[0][:, 1]))

    with recognizer.model.get_decoder().embed_tokens.register_forward_pre_hook(note):
        call()
    return seen


def languages_in_use(recognizer):
    waveform = torch.randn(1, 31 * RATE)
    calls = (
        lambda: recognizer.transcribe(waveform),
        lambda: recognizer.transcribe(waveform[:, :RATE]),
        lambda: recognizer.loss(waveform[:, :RATE], ["ja"]),
    )
    return {*itertools.chain(*(prompted_languages(recognizer, call) for call in calls))}


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("generation_config.json", {"language": "german"}),
        ("generation_config.json", {"language": "<|de|>"}),
        ("generation_config.json", {"forced_decoder_ids": FORCED_GERMAN}),
        ("tokenizer_config.json", {"language": "German"}),
        ("config.json", {"forced_decoder_ids": FORCED_GERMAN}),
    ],
)
def test_a_checkpoints_own_language_is_used_unless_the_user_gives_one(folder, file, settings):
    change(folder / file, **settings)
    recognizer = PretrainedRecognizer(folder)
    assert recognizer.language == "de" and languages_in_use(recognizer) == {"<|de|>"}
    assert PretrainedRecognizer(folder, language="auto").language is None
    recognizer = PretrainedRecognizer(folder, language="French")
    assert recognizer.language == "fr" and languages_in_use(recognizer) == {"<|fr|>"}


@pytest.mark.parametrize("name", ["de", "DE", "deu", "German", "de-AT"])
def test_the_language_is_one_code_and_is_saved_for_transformers_too(folder, tmp_path, name):
    PretrainedRecognizer(folder, language=name).save(tmp_path / "saved")
    saved = PretrainedRecognizer(tmp_path / "saved")
    assert saved.language == "de"
    assert prompted_languages(saved, lambda: saved.model.generate(torch.randn(1, 80, 3000)))[0] == "<|de|>"


def test_without_a_language_that_of_the_speech_is_used(folder):
    change(folder / "config.json", forced_decoder_ids=[[1, 50259], [2, 50359], [3, 50363]])  # As OpenAI ships it.
    recognizer = PretrainedRecognizer(folder)
    waveform = torch.randn(1, RATE)
    features = transformers.WhisperFeatureExtractor()(waveform[0].numpy(), sampling_rate=RATE, return_tensors="pt")
    expected = recognizer.backend.tokenizer.convert_ids_to_tokens(recognizer.model.detect_language(**features))
    assert recognizer.language is None and expected != ["<|en|>"]
    assert prompted_languages(recognizer, lambda: recognizer.transcribe(waveform)) == expected
    assert prompted_languages(recognizer, lambda: recognizer.loss(waveform, ["ja"])) == expected
    silence = Utterance("", torch.zeros(RATE), (), "")
    recognizer._settle_language([silence, silence._replace(waveform=waveform[0])])
    assert languages_in_use(recognizer) == {f"<|{recognizer.language}|>"} == set(expected)


@pytest.mark.slow
@pytest.mark.parametrize("language", [None, "de"])
def test_a_checkpoint_without_a_generation_config_answers_as_with_one(whisper, sentences, tmp_path, language):
    whisper.save(tmp_path / "first")
    (tmp_path / "first/generation_config.json").unlink()
    PretrainedRecognizer(tmp_path / "first", language=language).save(tmp_path / "second")
    waveform = sentences[0].waveform[None]
    skips = language is None  # German words for English speech have no times on which other heads would agree.
    complete = PretrainedRecognizer(WHISPER, language=language, skip_pauses=skips)
    for bare in (
        PretrainedRecognizer(tmp_path / "first", language=language, skip_pauses=skips),
        PretrainedRecognizer(tmp_path / "second", skip_pauses=skips),
    ):
        assert bare.language == language and bare.transcribe(waveform) == complete.transcribe(waveform)
        assert torch.equal(bare.loss(waveform, ["Ja."]), complete.loss(waveform, ["Ja."]))
    long = torch.cat([item.waveform for item in sentences[:8]])[None]
    assert long.shape[1] > 30 * RATE and (language or bare.transcribe(long) == complete.transcribe(long))


@pytest.mark.parametrize("lost", [("tokenizer*", "vocab*", "merges*", "*tokens*"), ("tokenizer.json", "vocab.json")])
def test_a_folder_without_its_tokenizer_is_refused(folder, lost):
    for path in list(itertools.chain(*map(folder.glob, lost))):
        path.unlink()
    with pytest.raises(ValueError, match="tokenizer's files are missing"):
        PretrainedRecognizer(folder)


def test_the_tokenizer_of_another_model_is_refused(folder):
    change(folder / "generation_config.json", decoder_start_token_id=50257)
    with pytest.raises(ValueError, match="that of another model"):
        PretrainedRecognizer(folder)


@pytest.mark.parametrize(("seconds", "windows"), [(20, 1), (45, 2)])
@torch.no_grad()
def test_added_words_are_transcribed(folder, seconds, windows):
    model = transformers.WhisperForConditionalGeneration.from_pretrained(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens(["Ibuprofen"])
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    norm = model.get_decoder().layer_norm  # It says that word, and no other.
    norm.weight.zero_()
    norm.bias.fill_(1)
    model.proj_out.weight[-1] = 10
    model.generation_config.max_new_tokens = 10  # Versions differ on whether max_length counts the prompt.
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    features = torch.randn(1, 80, 3000)
    said = model.generate(features, language="en", force_unique_generate_call=True).eq(len(tokenizer) - 1).sum()
    (text,) = PretrainedRecognizer(folder, skip_pauses=False).transcribe(torch.randn(1, seconds * RATE))
    assert text.count("Ibuprofen") == windows * said > 0


def test_gradient_checkpointing_keeps_less_and_leaves_dropout_off(folder):
    change(folder / "config.json", dropout=0.5, activation_dropout=0.5, encoder_layerdrop=0.5)
    recognizer = PretrainedRecognizer(folder, language="en").requires_grad_().train()
    waveform = torch.randn(1, RATE)
    texts = recognizer.transcribe(waveform)
    plain, all_kept = kept_bytes(lambda: recognizer.loss(waveform, ["go"]))
    recognizer.model.gradient_checkpointing_enable()
    loss, kept = kept_bytes(lambda: recognizer.loss(waveform, ["go"]))
    assert kept < 0.9 * all_kept and torch.equal(loss, plain) and recognizer.transcribe(waveform) == texts
    parameters = list(recognizer.parameters())
    torch.testing.assert_close(torch.autograd.grad(loss, parameters), torch.autograd.grad(plain, parameters))


def test_training_leaves_the_sinusoids_as_they_are(folder, tmp_path):
    recognizer = PretrainedRecognizer(folder)
    before = recognizer.model.get_encoder().embed_positions.weight.clone()
    optimizer = torch.optim.AdamW(torch.nn.Sequential(recognizer).requires_grad_().parameters(), 0.1)
    recognizer.loss(torch.randn(1, RATE), ["go"]).backward()
    optimizer.step()
    recognizer.save(tmp_path / "tuned")
    tuned = transformers.WhisperForConditionalGeneration.from_pretrained(tmp_path / "tuned")
    assert torch.equal(tuned.get_encoder().embed_positions.weight, before)
    assert not torch.equal(tuned.proj_out.weight, PretrainedRecognizer(folder).model.proj_out.weight)


class BrokenHub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.requests += 1
        if self.server.status is None:
            self.server.over.wait()
        else:
            self.send_response(self.server.status)
            self.end_headers()

    do_GET = do_HEAD


@pytest.mark.parametrize("status", [None, 200, 403, 503])
def test_a_cached_model_costs_one_request_to_a_hub_that_fails(whisper, monkeypatch, status):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), BrokenHub) as server:
        server.status = status
        server.requests = 0
        server.over = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        endpoint = f"http://127.0.0.1:{server.server_port}"
        template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(huggingface_hub.constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(loading, "_HUB_SECONDS", 0.5)
        try:
            cached = PretrainedRecognizer(WHISPER)
        finally:
            server.over.set()
            server.shutdown()
    assert server.requests == 1 and cached._identity() == whisper._identity()
