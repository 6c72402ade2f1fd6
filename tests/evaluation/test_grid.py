"""``compare`` in Python, with the caller's own modules."""

import json
from unittest import mock

import pytest
import soundfile
import torch
from torch import nn

from tests.helpers import WHISPER, write_manifest
from torch_robust import RobustFrontEnd
from torch_robust.data import Utterance
from torch_robust.evaluation import compare
from torch_robust.evaluation.transcribing import measure_wer

pytest.importorskip("transformers")
WORDS = "red", "green", "blue", "white"
WORD = 1600


def spoken(name, indices):
    """Each word is a level, which lasts 0.1 s."""
    waveform = torch.tensor([0.1 * (1 + index) for index in indices]).repeat_interleave(WORD)
    return Utterance(name, waveform, tuple(WORDS[index] for index in indices), "")


class Reader(nn.Module):
    """Reads each word from a single sample, so that noise misleads it."""

    def __init__(self, sample=WORD // 2):
        super().__init__()
        self.sample = sample
        self.dropout = nn.Dropout()
        self.batches = []

    def transcribe(self, waveform, lengths):
        self.batches.append(len(waveform))
        levels = (10 * self.dropout(waveform)[:, self.sample :: WORD] - 1).round().clamp(0, 3).long().tolist()
        pairs = zip(levels, lengths.tolist(), strict=True)
        return [" ".join(WORDS[level] for level in row[: length // WORD]) for row, length in pairs]


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))
        self.rows = 0

    def forward(self, waveform, lengths):
        self.rows += len(waveform)
        return self.gain * waveform.unflatten(1, (-1, WORD)).mean(2).repeat_interleave(WORD, 1)


@pytest.fixture
def utterances():
    return [spoken(f"u{index}", torch.randint(4, (8 + index,)).tolist()) for index in range(20)]


@pytest.fixture
def manifest(utterances, tmp_path):
    return write_manifest(tmp_path / "speech", utterances)


@pytest.fixture
def noises(tmp_path):
    paths = [tmp_path / "a/hiss.wav", tmp_path / "b/hiss.wav"]
    for path in paths:
        path.parent.mkdir()
        soundfile.write(path, 0.1 * torch.randn(20000), 16000)
    return paths


def test_a_cell_has_the_same_figures_alone_and_in_a_grid(manifest, noises):
    smoother = Smoother()
    front_ends = {"smooth": smoother, "same": nn.Identity()}
    recognizers = {"middle": Reader(), "early": Reader(100)}
    rows, verdicts = compare(manifest, recognizers=recognizers, front_ends=front_ends, noises=noises, snrs=[15, 5])
    assert len(rows) == 2 * 2 * 2 * 3 and smoother.rows == 20 * 2 * 2  # Once for both recognisers.
    assert [(verdict.recognizer, verdict.front_end) for verdict in verdicts] == [
        (name, "smooth") for name in recognizers
    ]
    assert len({row["wer"] for row in rows if row["front_end"] == "none"}) > 5
    assert {row["change"] for row in rows if row["front_end"] == "same"} == {0}

    alone, _ = compare(manifest, recognizers={"early": Reader(100)}, front_ends=[], noises=noises[1], snrs=5)
    assert alone[0]["noise"] == "hiss" and alone[0] | {"noise": str(noises[1])} == rows[-3]


def test_a_training_loop_gets_its_modules_back_as_they_were(manifest, utterances, tmp_path, monkeypatch, capsys):
    reader = Reader().train()
    smoother = Smoother().train()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    state = torch.get_rng_state()
    assert measure_wer(utterances, reader, smoother) == 0 and capsys.readouterr() == ("", "")
    rows, _ = compare(manifest, recognizers=reader, front_ends=smoother)
    assert [(row["recognizer"], row["front_end"], row["wer"]) for row in rows] == [
        ("Reader", "none", 0),
        ("Reader", "Smoother", 0),
    ]
    assert reader.dropout.training and smoother.training and smoother.gain.requires_grad
    assert torch.equal(state, torch.get_rng_state()) and not list((tmp_path / "empty").iterdir())


def test_a_module_that_has_learnt_is_not_given_its_old_transcripts(manifest, utterances, tmp_path):
    smoother = Smoother()
    compare(manifest, recognizers=Reader(), front_ends=smoother, output=tmp_path / "out")
    smoother.gain.data.fill_(0.5)
    rows, _ = compare(manifest, recognizers=Reader(), front_ends=smoother, output=tmp_path / "out")
    assert rows[1]["wer"] == pytest.approx(measure_wer(utterances, Reader(), smoother)) and rows[1]["wer"] > 50
    assert json.loads((tmp_path / "out/results.json").read_text())["rows"] == rows


def test_one_rank_of_a_training_run_waits_for_no_other(manifest):
    with (
        mock.patch("torch_robust._utils.processes.world_size", return_value=2),
        mock.patch("torch.distributed.get_rank"),
    ):
        assert compare(manifest, recognizers=Reader(), front_ends=[]).verdicts[0].decision == "nothing compared"


def test_the_batch_size_is_kept_unless_it_does_not_fit(manifest):
    reader = Reader()
    expected = compare(manifest, recognizers={"model": reader}, front_ends=[], batch_size=18)
    assert reader.batches == [18, 2]

    def small(waveform, counts):
        if len(waveform) > 5:
            raise torch.OutOfMemoryError
        return reader.eval().transcribe(waveform, counts)

    assert compare(manifest, recognizers={"model": small}, front_ends=[], batch_size=18) == expected


def test_copies_of_one_recording_count_once_and_long_calls_count_in_full(noises, tmp_path):
    def verdict(folder, utterances):
        manifest = write_manifest(tmp_path / folder, utterances)
        options = {"noises": noises[0], "snrs": [8], "output": tmp_path / folder / "out"}
        rows, (verdict,) = compare(manifest, recognizers=Reader(), front_ends=Smoother(), **options)
        return verdict.decision, rows[1]["change_low"] is not None

    once = spoken("", torch.randint(4, (20,)).tolist())
    assert verdict("copies", [once._replace(id=str(index)) for index in range(8)]) == ("too few words", False)
    calls = [spoken(str(index), torch.randint(4, (450,)).tolist()) for index in range(5)]
    assert verdict("calls", calls) == ("clean", True)


def test_the_results_say_when_they_count_characters(utterances, tmp_path):
    manifest = write_manifest(tmp_path, [item._replace(words=("今天天气很好",)) for item in utterances[:2]])
    options = {"front_ends": [], "language": "auto", "output": tmp_path / "out"}
    (row,), (verdict,) = compare(manifest, recognizers=lambda waveform: ["今天天汽很好。"], **options)
    assert (row["unit"], row["words"], row["substitutions"]) == ("character", 12, 2) and "16.7% CER" in verdict.text
    assert "CER is the character error rate" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_modules_give_what_their_names_do_and_keep_their_language(whisper, sentences, tmp_path):
    manifest = write_manifest(tmp_path, sentences[:2])
    options = {"noises": ["pink"], "snrs": [5], "dries": [0.1], "device": "cpu"}
    front_ends = {"general-v2": RobustFrontEnd.pretrained()}
    assert compare(manifest, recognizers=[whisper], front_ends=front_ends, **options) == compare(
        manifest, recognizers=[WHISPER], **options
    )
    assert whisper.language is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recognizers": []}, "recognizers is empty"),
        ({"recognizers": [7]}, "must be a name, a folder or a module"),
        ({"recognizers": nn.Identity()}, "must give a list of 1 texts"),
        ({"front_ends": lambda waveform: waveform[:, 1:]}, "must give a waveform like its"),
        ({"front_ends": "generall"}, "nor one of the packaged"),
        ({"front_ends": {"none": nn.Identity()}}, "another label"),
        ({"snrs": [5]}, "give a noise too"),
        ({"noises": ["nowhere.wav"]}, "nowhere.wav"),
        ({"noises": ["white"], "snrs": [float("nan")]}, "an SNR must be a finite number"),
        ({"dries": [2]}, "dry must be"),
        ({"language": "englisch"}, "no language"),
    ],
)
def test_a_slip_is_named_and_leaves_no_results(manifest, tmp_path, options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        compare(manifest, **{"recognizers": Reader(), "front_ends": [], "output": tmp_path / "out"} | options)
    assert not list(tmp_path.glob("out/re*"))


def test_long_recordings_are_told_apart_by_their_sound_and_a_repeated_one_is_known(tmp_path):
    calls = [spoken(f"u{index}", torch.randint(4, (310,)).tolist()) for index in range(30)]
    reader = Reader()
    manifest = write_manifest(tmp_path, [*calls, calls[0]._replace(id="again")])
    (row,), _ = compare(manifest, recognizers=[reader], front_ends=["none"])
    assert row["wer"] == 0 and len(reader.batches) == 30


@pytest.mark.parametrize("wrap", [torch.compile, nn.DataParallel])
def test_a_module_may_be_wrapped_as_it_is_in_training(manifest, wrap):
    smoother = Smoother()
    plain, wrapped = (
        compare(manifest, recognizers=[Reader()], front_ends={"a": each}, noises=["white"]).rows
        for each in (smoother, wrap(smoother))
    )
    assert wrapped == plain


def test_a_front_end_that_gives_nan_is_named(manifest):
    with pytest.raises(ValueError, match="what a front end gave"):
        compare(manifest, recognizers=[Reader()], front_ends=[lambda waveform: waveform * torch.nan])
