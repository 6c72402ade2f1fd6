"""Every family of CTC models, as a tiny random checkpoint, against Transformers' own output."""

import copy
import itertools
import json
import pickle

import pytest
import safetensors.torch
import torch
import transformers

from tests.recognition.checkpoints import CASES, LETTERS, kept_bytes, letter_tokenizer, numbered, random_ctc
from torch_robust.recognition import PretrainedRecognizer

every_case = pytest.mark.parametrize("case", CASES)


def inputs(extractor, waveform):
    return extractor(waveform[0].numpy(), sampling_rate=16000, return_tensors="pt", return_attention_mask=True)


def test_every_supported_family_has_a_case():
    from torch_robust.recognition.pretrained.ctc import FAMILIES

    assert {case.split()[0] for case in CASES} == set(FAMILIES)


@every_case
@torch.no_grad()
def test_features_text_and_loss_are_those_of_transformers(case, tmp_path):
    model, tokenizer, extractor = random_ctc(tmp_path, case)
    recognizer = PretrainedRecognizer(tmp_path)
    waveform = 0.1 * torch.randn(1, 20100) * torch.linspace(0, 20, 20100).sin()
    heard = []
    head = model.ctc_head if case.endswith("_ctc") else model.lm_head
    head.register_forward_pre_hook(lambda _, given: heard.append(given[0]))
    logits = model(**inputs(extractor, waveform)).logits
    expected = heard[0].mT if type(head) is torch.nn.Conv1d else heard[0]
    torch.testing.assert_close(recognizer.encode(waveform).features, expected, atol=2e-3, rtol=1e-3)

    text = tokenizer.decode(logits[0].argmax(-1))
    for token in ("<s>", "</s>", "<unk>"):
        text = text.replace(token, "")
    assert recognizer.transcribe(waveform) == [" ".join(text.split())]

    labels = tokenizer("a b" if case.endswith("_ctc") else "A B", return_tensors="pt").input_ids
    model.config.ctc_loss_reduction = "mean"
    loss = model(**inputs(extractor, waveform), labels=labels).loss
    torch.testing.assert_close(recognizer.loss(waveform, ["A b."]), loss[None], atol=1e-3, rtol=1e-3)


@every_case
def test_any_length_passes_and_gradients_reach_the_waveform_and_every_parameter(case, tmp_path):
    random_ctc(tmp_path, case)
    recognizer = PretrainedRecognizer(tmp_path).requires_grad_()
    waveform = 0.1 * torch.randn(4, 16000)
    waveform[1] = 0
    lengths = torch.tensor([12000, 16000, 500, 0])
    recognizer.loss(waveform.requires_grad_(), ["a", "b", "", "c"], lengths).sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad[0, :12000].any() and not waveform.grad[0, 12000:].any()
    unused = [name for name, parameter in recognizer.named_parameters() if parameter.grad is None]
    assert all("conformer.encoder.pos_conv_embed" in name for name in unused)  # Transformers never calls that layer.
    assert recognizer.transcribe(torch.randn(1, 100)) == [""]


@every_case
def test_gradient_checkpointing_keeps_less_and_changes_nothing(case, tmp_path):
    random_ctc(tmp_path, case)
    recognizer = PretrainedRecognizer(tmp_path).train()
    waveform = (0.1 * torch.randn(1, 16000)).requires_grad_()
    plain, all_kept = kept_bytes(lambda: recognizer.loss(waveform, ["a"]))
    recognizer.model.gradient_checkpointing_enable()
    recognizer = pickle.loads(pickle.dumps(recognizer))
    loss, kept = kept_bytes(lambda: recognizer.loss(waveform, ["a"]))
    assert kept < 0.9 * all_kept and torch.equal(loss, plain)
    torch.testing.assert_close(torch.autograd.grad(loss, waveform), torch.autograd.grad(plain, waveform))


@every_case
def test_saving_changes_no_setting_and_no_weight(case, tmp_path):
    random_ctc(tmp_path / "first", case)
    PretrainedRecognizer(tmp_path / "first").save(tmp_path / "second")
    transformers.AutoModelForCTC.from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "own")
    first, second = (json.loads((tmp_path / name / "config.json").read_text()) for name in ("own", "second"))
    assert second == first
    first, second = (safetensors.torch.load_file(tmp_path / name / "model.safetensors") for name in ("own", "second"))
    torch.testing.assert_close(second, first, atol=0, rtol=0)


@pytest.mark.parametrize("case", ["wav2vec2", "wav2vec2-bert", "parakeet_ctc", "lasr_ctc", "omniasr_ctc"])
@pytest.mark.parametrize("lost", [("tokenizer*", "vocab*", "*tokens*"), ("tokenizer.json", "vocab.json")])
def test_a_folder_without_its_tokenizer_is_refused(case, lost, tmp_path):
    random_ctc(tmp_path, case)
    for path in list(itertools.chain(*map(tmp_path.glob, lost))):
        path.unlink()
    with pytest.raises(ValueError, match="tokenizer's files are missing"):
        PretrainedRecognizer(tmp_path)


def test_a_checkpoint_without_the_mask_embedding_is_saved_fit_for_spec_augment(tmp_path):
    model, _, _ = random_ctc(tmp_path / "first", "wav2vec2")
    del model.wav2vec2.masked_spec_embed
    model.save_pretrained(tmp_path / "first")
    copy.deepcopy(PretrainedRecognizer(tmp_path / "first")).save(tmp_path / "second")
    saved = transformers.AutoModelForCTC.from_pretrained(tmp_path / "second")
    embedding = saved.wav2vec2.masked_spec_embed
    assert saved.config.mask_time_prob == 0.05 and embedding.min() >= 0 and 0.5 < embedding.max() <= 1


@pytest.mark.parametrize("case", ["wav2vec2", "parakeet_ctc"])
@pytest.mark.parametrize(
    "text",
    ["go <unk> on", "[noise] go on <pad>", "go [door slams] on", "go{breath} on</s>", "Go - on 7", "GO <UNK> ON"],
)
def test_annotations_and_unknown_symbols_are_no_labels(case, text, tmp_path):
    random_ctc(tmp_path, case)
    first, second = PretrainedRecognizer(tmp_path).loss(torch.randn(1, 16000).repeat(2, 1), [text, "go on"])
    torch.testing.assert_close(first, second)


def test_tokens_of_the_vocabulary_and_added_words_are_learnt_and_written(tmp_path):
    _, tokenizer, _ = random_ctc(tmp_path, "wav2vec2", vocab_size=len(LETTERS) + 1)
    tokenizer.add_tokens(["ÉTÉ"])
    tokenizer.save_pretrained(tmp_path)
    backend = PretrainedRecognizer(tmp_path).backend
    labels = backend._labels("a [laughter] été")
    assert tokenizer.convert_ids_to_tokens([label for label in labels if label != 4]) == ["A", "[laughter]", "ÉTÉ"]
    text, *_, words = backend._reading([[5, 5, 0, 5, 4, len(LETTERS), 1], 7 * [0.0]], 7 * 320, True)
    assert text == "AA ÉTÉ" and [word[:3] for word in words] == [(" AA", 0, 3), (" ÉTÉ", 5, 5)]


def test_a_language_must_exist_and_is_saved(tmp_path):
    random_ctc(tmp_path, "hubert")
    assert PretrainedRecognizer(tmp_path).language is None
    for name in ("xx", "elvish", ""):
        with pytest.raises(ValueError, match=f"no language {name!r}"):
            PretrainedRecognizer(tmp_path, language=name)
    assert PretrainedRecognizer(tmp_path, language="kin").language == "rw"
    PretrainedRecognizer(tmp_path, language="German").save(tmp_path / "saved")
    assert PretrainedRecognizer(tmp_path / "saved").language == "de"


@pytest.fixture
def mms(tmp_path):
    """As on the Hub: English in the weights, and a file with an adapter and a head for each language."""
    model, _, _ = random_ctc(tmp_path, "wav2vec2 stable", adapter_attn_dim=4)
    special = LETTERS[:5]
    alphabets = {"deu": "äöüß", "srp-script_latin": "čć", "srp-script_cyrillic": "ђж"}
    vocabularies = {
        name: numbered([*special, *(letters + "abcdefghijklmnopqrstuvwxyz")]) for name, letters in alphabets.items()
    }
    letter_tokenizer(tmp_path, vocabularies | {"eng": numbered(LETTERS)}, target_lang="eng").save_pretrained(tmp_path)
    for name, vocabulary in vocabularies.items():
        model.lm_head = torch.nn.Linear(16, len(vocabulary))
        adapter = {key: torch.randn_like(weight) for key, weight in model._get_adapters().items()}
        safetensors.torch.save_file(adapter, tmp_path / f"adapter.{name}.safetensors")
    return tmp_path


@pytest.mark.parametrize(("name", "adapter", "code"), [("de", "deu", "de"), (*2 * ["srp-script_latin"], "sr")])
@torch.no_grad()
def test_mms_takes_the_adapter_and_the_vocabulary_of_the_language(mms, name, adapter, code):
    model = transformers.AutoModelForCTC.from_pretrained(mms)
    model.load_adapter(adapter)
    vocabulary = json.loads((mms / "vocab.json").read_text())[adapter]
    letters = sorted(vocabulary, key=vocabulary.get)
    waveform = torch.randn(1, 32000)
    path = model(**inputs(transformers.AutoFeatureExtractor.from_pretrained(mms), waveform)).logits[0].argmax(-1)
    text = "".join(letters[label] for label in path.unique_consecutive() if label >= 4).replace("|", " ")
    recognizer = PretrainedRecognizer(mms, language=name)
    recognizer.save(mms / "saved")
    for each in (recognizer, PretrainedRecognizer(mms / "saved"), PretrainedRecognizer(mms / "saved", language=name)):
        assert each.transcribe(waveform) == [" ".join(text.split())] != [""] and each.language == code
        assert each.backend._labels("z [laughter]") == [letters.index("z")]
    assert PretrainedRecognizer(mms).language == "en"


@pytest.mark.parametrize(("name", "message"), [("fr", "does not know"), ("sr", "srp-script_cyrillic")])
def test_mms_refuses_a_language_that_names_no_one_adapter(mms, name, message):
    with pytest.raises(ValueError, match=message):
        PretrainedRecognizer(mms, language=name)


def test_what_cannot_be_run_rightly_is_refused_by_name(tmp_path):
    random_ctc(tmp_path, "parakeet_ctc")
    transformers.ParakeetFeatureExtractor(preemphasis=0.5).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="ParakeetFeatureExtractor is supported only with"):
        PretrainedRecognizer(tmp_path)
    transformers.Speech2TextConfig().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="speech_to_text model"):
        PretrainedRecognizer(tmp_path)
