import json

import pytest
import torch
from torch.distributions import Categorical, kl_divergence

from tests.helpers import spectral, torchrun, write_manifest
from tests.recognition.checkpoints import random_ctc
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.data import demo
from torch_robust.experiments.config import compose
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.recognition.pretrained.outputs import Outputs
from torch_robust.simulation import AddNoise
from torch_robust.training.tasks.joint import distillation_loss
from torch_robust.training.windows import WindowReader, simulated_windows

RATE = 16000


def weights(module):
    return torch.nn.utils.parameters_to_vector(module.parameters())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("joint")
    write_manifest(folder, [item._replace(id=f"u{index}") for index, item in enumerate(demo(RATE).train[:12])])
    torch.manual_seed(0)
    spectral(False, RATE).save(folder / "front_end")
    return folder


def keys(files, recognizer, output):
    corpus = ["data=own", f"data.corpus.train={files}/list.csv", "joint.noise=recorded"]
    models = [f"joint.recognizer={recognizer}", f"joint.front_end={files}/front_end"]
    return ["train", "experiment=joint", *corpus, *models, "trainer.steps=2", f"output_dir={output}", "device=cpu"]


def test_distillation_is_the_divergence_plus_the_distance_of_each_items_own_steps():
    lengths = torch.tensor([4, 2]), torch.tensor([1, 3])
    student, teacher = (Outputs(torch.randn(2, 4, 5), lengths[0], torch.randn(2, 3, 7), lengths[1]) for _ in range(2))
    for item, (frames, tokens) in enumerate(zip(*lengths, strict=True)):
        sides = [Categorical(logits=side.logits[item, :tokens]) for side in (teacher, student)]
        distance = (student.features - teacher.features)[item, :frames].abs().mean()
        expected = kl_divergence(*sides).mean() + 2 * distance
        torch.testing.assert_close(distillation_loss(student, teacher)[item], expected)


def test_a_window_joins_whole_utterances_with_their_own_words():
    utterances = demo(RATE).train[:12]
    by_length = {len(item.waveform): item for item in utterances}
    reader = WindowReader(list(by_length.values()), 6 * RATE, lambda text: len(text) / 30)

    def windows(items):
        return simulated_windows(reader("key", items, 0), AddNoise("white"), 6 * RATE, "cpu")

    batch = windows(range(12))
    for clean, noisy, length, text in zip(batch.clean, batch.noisy, batch.lengths, batch.texts, strict=True):
        words = []
        place = 0
        while place < length:
            (item,) = (u for u in by_length.values() if torch.equal(u.waveform, clean[place:][: len(u.waveform)]))
            words += item.words
            place += len(item.waveform)
        assert text.split() == words and length <= 6 * RATE and len("".join(words)) <= 30
        assert noisy[:length].ne(clean[:length]).any() and not noisy[length:].any()
    torch.testing.assert_close(windows([3]).noisy[0], batch.noisy[3, : batch.lengths[3]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes", "tunes_recognizer", "tunes_front_end"),
    [
        ("whisper", [], True, True),
        ("wav2vec2", ["joint.front_end_rate=0", "joint.targets=transcripts", "joint.tuned=all"], True, False),
        ("wav2vec2", ["joint.tuned=nothing"], False, True),
    ],
)
def test_only_the_chosen_parts_learn(
    files, tiny_recognizers, tmp_path, kind, changes, tunes_recognizer, tunes_front_end
):
    assert main([*keys(files, tiny_recognizers[kind], tmp_path), *changes]) == 0
    before, after = (weights(RobustFrontEnd.pretrained(folder=folder)) for folder in (files / "front_end", tmp_path))
    assert torch.equal(before, after) != tunes_front_end
    assert (tmp_path / "config.json").exists() == tunes_recognizer
    if tunes_recognizer:
        before, after = (PretrainedRecognizer(folder).model for folder in (tiny_recognizers[kind], tmp_path))
        assert not torch.equal(weights(before.base_model.encoder), weights(after.base_model.encoder))
        is_head_kept = torch.equal(list(before.parameters())[-1], list(after.parameters())[-1])
        assert is_head_kept != ("joint.tuned=all" in changes)
        if kind == "whisper":
            assert torch.equal(*(model.get_encoder().embed_positions.weight for model in (before, after)))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["wav2vec2-bert adapter", "parakeet_ctc", "lasr_ctc", "omniasr_ctc"])
def test_the_encoder_of_each_kind_of_ctc_model_learns_and_its_language_is_kept(files, tmp_path, case):
    before, _, _ = random_ctc(tmp_path / "start", case)
    assert main([*keys(files, tmp_path / "start", tmp_path / "tuned"), "joint.language=German"]) == 0
    tuned = PretrainedRecognizer(tmp_path / "tuned")
    changed = [key for key, weight in tuned.model.state_dict().items() if weight.ne(before.state_dict()[key]).any()]
    assert changed and not any("_head" in key for key in changed) and tuned.language == "de"


@pytest.mark.slow
def test_without_a_language_that_of_the_training_speech_is_saved(
    files, tiny_recognizers, whisper, tmp_path, monkeypatch
):
    monkeypatch.setattr(type(whisper.backend), "spoken_language", lambda _, waveforms: list(waveforms) and "pl")
    assert main([*keys(files, tiny_recognizers["whisper"], tmp_path), "joint.language=null"]) == 0
    assert PretrainedRecognizer(tmp_path).language == "pl"


@pytest.mark.slow
def test_two_processes_train_as_one_and_the_commands_take_the_folder(files, tiny_recognizers, tmp_path, capsys):
    start = tiny_recognizers["wav2vec2"]
    assert main(keys(files, start, tmp_path / "one")) == 0
    torchrun("-m", "torch_robust", *keys(files, start, tmp_path / "two"))
    first, one, two = (weights(PretrainedRecognizer(folder)) for folder in (start, tmp_path / "one", tmp_path / "two"))
    assert (two - one).norm() < 0.05 * (one - first).norm()

    tuned = str(tmp_path / "one")
    assert main(["transcribe", str(files / "u0.wav"), "--recognizer", tuned]) == 0
    assert f"behind {tuned}/model" in capsys.readouterr().err
    assert main(["compare", str(files / "list.csv"), "--recognizer", tuned, "--output", str(tmp_path / "report")]) == 0
    systems = json.loads((tmp_path / "report/results.json").read_text())["systems"]
    assert {system["front_end"] for system in systems} == {"none", f"{tuned}/model"}

    for output, change in ((tuned, "joint.front_end=null"), (tuned, "seed=1"), (files / "front_end", "seed=0")):
        others = [key for key in keys(files, start, output) if not key.startswith(change.partition("=")[0] + "=")]
        assert main([*others, change]) == 1
        assert "holds the result of other settings" in capsys.readouterr().err


@pytest.mark.slow
def test_a_saved_recogniser_is_the_same_in_transformers_own_classes(whisper, sentences, tmp_path):
    transformers = pytest.importorskip("transformers")
    whisper.save(tmp_path)
    processor = transformers.AutoProcessor.from_pretrained(tmp_path)
    model = transformers.WhisperForConditionalGeneration.from_pretrained(tmp_path)
    waveform = sentences[0].waveform
    features = processor(waveform.numpy(), sampling_rate=RATE, return_tensors="pt").input_features
    (text,) = processor.batch_decode(model.generate(features, language="en"), skip_special_tokens=True)
    assert [text.strip()] == whisper.transcribe(waveform[None]) and not list(tmp_path.glob(".*"))
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1


def test_the_longest_transcript_that_is_said_to_fit_does(tiny_recognizers):
    recognizer = PretrainedRecognizer(tiny_recognizers["whisper"])
    assert recognizer.backend.text_share("one " * 444) == 1
    assert recognizer.loss(torch.randn(1, RATE), ["one " * 444]).isfinite()
    with pytest.raises(ValueError, match="449 tokens"):
        recognizer.loss(torch.randn(1, RATE), ["one " * 445])


def test_a_run_in_which_nothing_learns_is_refused():
    with pytest.raises(ValueError, match="nothing would learn"):
        compose(["experiment=joint", "joint.tuned=nothing", "joint.front_end_rate=0"])
