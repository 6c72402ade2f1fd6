"""report.html, as an HTML parser reads it."""

import base64
import collections
import csv
import io
import json

import pytest
import soundfile
import torch
from bs4 import BeautifulSoup
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import snr_db
from torch_robust.cli import main
from torch_robust.data import demo_takes
from torch_robust.evaluation.errors import mistakes, word_errors
from torch_robust.evaluation.experiment.summary import ExperimentResults, MethodResult, PairResult
from torch_robust.evaluation.experiment.tables import verdict
from torch_robust.evaluation.intervals import Interval

sentences = st.lists(st.sampled_from("abc"), max_size=6).map(tuple)


def page_of(folder):
    return BeautifulSoup((folder / "report.html").read_text("utf-8"), "html.parser")


def table(page, title):
    (caption,) = [caption for caption in page("caption") if caption.text.startswith(title)]
    return [[cell.text for cell in row("td")] for row in caption.parent("tr")[1:]]


def content(tag):
    return base64.b64decode(tag["src"].partition(",")[2])


def test_the_tables_agree_with_the_other_files(demo_run):
    page = page_of(demo_run)
    methods = json.loads((demo_run / "results.json").read_text())["methods"]
    shown = {name: cell for name, _, cell, _ in table(page, "WER (%)")}
    assert shown == {
        name: "{value:.1f} ({low:.1f} to {high:.1f})".format(**method["wer"]["A"]) for name, method in methods.items()
    }
    with (demo_run / "hypotheses.csv").open(encoding="utf-8-sig", newline="") as file:
        errors = sum(int(row["errors"]) for row in csv.DictReader(file) if row["method"] == "none")
    confusions = table(page, "none: commonest errors")
    counts = [int(count) for _, _, count, _ in confusions]
    assert len(counts) == 10 and counts == sorted(counts, reverse=True)
    assert float(confusions[0][3]) == pytest.approx(100 * counts[0] / errors, abs=0.05)


def test_the_demo_opens_with_a_verdict_a_cleaned_sentence_and_a_line_on_each_method(demo_run):
    page = page_of(demo_run)
    methods = json.loads((demo_run / "results.json").read_text())["methods"]
    best = max(methods, key=lambda name: methods[name]["dev_accuracy"])
    own, baseline = (methods[name]["wer"]["A"]["value"] for name in (best, "cmn"))
    assert page.h1.text.startswith(f"{best}, the best on dev data, has a WER of {own:.1f}%")
    assert f"{baseline:.1f}% for cmn" in page.h1.text
    noisy, cleaned = (torch.tensor(soundfile.read(io.BytesIO(content(tag)))[0]) for tag in page("audio")[:2])
    assert cleaned[:6000].std() < 0.2 * noisy[:6000].std() and cleaned.std() > 0.6 * noisy.std()
    assert not page.audio.find_previous("table")
    assert {term.text for term in page("dt")} == set(methods) and "Taylor series" in page.dl.text


@pytest.mark.parametrize(
    ("dev", "low", "ending"),
    [
        ((80, 90), 5, "new, the best on dev data, has a WER of 10.0% in set A at 5 dB SNR, against 20.0% for old."),
        ((80, 90), -5, "against 20.0% for old. That difference could be chance."),
        ((80, 90), None, "against 20.0% for old. That difference could be chance."),
        ((90, 80), 5, "old has a WER of 20.0% in set A at 5 dB SNR, and no other method beat it on dev data."),
    ],
)
def test_the_verdict_chooses_on_dev_data_and_never_an_oracle(dev, low, ending):
    def method(dev_accuracy, accuracy, oracle=False):
        return MethodResult(oracle, dev_accuracy, None, 1.0, {"A": Interval(100 - accuracy)}, {}, {})

    methods = {"old": method(dev[0], 80), "new": method(dev[1], 90), "cheat": method(99, 99, oracle=True)}
    comparisons = [PairResult("new", "old", "A", Interval(50, low, 60))]
    assert verdict(ExperimentResults("run", "test", 0, ["A"], [5], "", 1, 1, methods, comparisons), "old").endswith(
        ending
    )


def test_a_recogniser_that_fails_under_every_method_gets_no_winner():
    methods = {
        name: MethodResult(False, 5, None, 1.0, {"A": Interval(wer)}, {}, {}) for name, wer in (("a", 125), ("b", 90))
    }
    assert "Every method fails" in verdict(ExperimentResults("run", "test", 0, ["A"], [5], "", 1, 1, methods, []), "a")


def test_pictures_and_sounds_are_inside_and_cleaning_can_be_heard(demo_run):
    page = page_of(demo_run)
    assert not page(href=True) and all(tag["src"].startswith("data:") for tag in page(src=True))
    assert [content(image)[:4] for image in page("img")] == [b"\x89PNG"] * 4
    for section in page("section"):
        assert section.img["alt"].endswith("speech alone, input, cleaned by algonquin, uncertainty")
        speech, noisy, cleaned = (torch.tensor(soundfile.read(io.BytesIO(content(tag)))[0]) for tag in section("audio"))
        assert snr_db(cleaned, speech) > snr_db(noisy, speech) + 1


def test_a_users_text_stays_text(tmp_path):
    words = ["<script>alert(1)</script>", "&amp;", "{{7*7}}", "声"]
    takes = demo_takes(8000).train
    renamed = dict(zip(sorted({take.words for take in takes}), words, strict=False))
    with (tmp_path / "a.csv").open("w", encoding="utf-8", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["id", "path", "text"])
        for index, take in enumerate(take for take in takes if take.words in renamed):
            soundfile.write(tmp_path / f"{index}.wav", take.waveform.numpy(), 8000)
            rows.writerow([f'"><img src=x>{index}', f"{index}.wav", renamed[take.words]])
    name = "</title><b>$x^^$ 声"
    arguments = [f"data.corpus.train={tmp_path}/a.csv", "method=cmn", "recognizer.gaussians=1", "sets=[]"]
    assert main(["evaluate", "experiment=own", *arguments, f"name='{name}'", f"output_dir={tmp_path}/out"]) == 0

    page = page_of(tmp_path / "out")
    assert page.code.text == name and not page(["script", "b"]) and not page(src="x")
    assert page("section") and len(page("audio")) == len(page("section"))
    for section in page("section"):
        assert section.caption.text.startswith('"><img src=x>') and section("td")[1].text in words
        assert len(section("audio")) == 1  # There is neither added noise nor a cleaner.


@given(sentences, sentences)
def test_mistakes_account_for_every_error_and_every_word(said, heard):
    found = mistakes(said, heard)
    assert len(found) == sum(word_errors(said, heard))
    lost = collections.Counter(word for word, _, _ in found if word)
    gained = collections.Counter(word for _, word, _ in found if word)
    assert collections.Counter(said) - lost + gained == collections.Counter(heard)
