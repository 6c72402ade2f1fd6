"""What counts as an error, in every script."""

import unicodedata

import jiwer
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_robust.evaluation import word_error_rate
from torch_robust.evaluation.text import normalized

pytest.importorskip("transformers")


@pytest.mark.parametrize("spelling", ["own", "auto", "en"])
@pytest.mark.parametrize(
    ("code", "reference", "hypothesis", "errors", "words", "unit"),
    [
        ("hi", "दिल मिला", "दाल मेला", 2, 2, "word"),
        ("hi", "मुझे हिन्दी पसंद है।", "मुझे हिन्दी पसंद है", 0, 4, "word"),
        ("bn", "আমি ভালো আছি", "আমি ভাল আছে", 2, 3, "word"),
        ("ta", "நான் வருகிறேன்", "நீன் வருகிறேன்", 1, 2, "word"),
        ("th", "ข้าว ดี", "ข่าวดี", 1, 4, "character"),
        ("zh", "今天天气很好。", "今天 天汽 很好", 1, 6, "character"),
        ("ja", "がっこう", "かっこう", 1, 4, "character"),
        ("ru", "Мой дом", "мои дом", 1, 2, "word"),
        ("tr", "İzmir", "izmir", 0, 1, "word"),
    ],
)
def test_marks_are_kept_whatever_the_language_is_called(spelling, code, reference, hypothesis, errors, words, unit):
    found = word_error_rate([reference], [hypothesis], language=code if spelling == "own" else spelling)
    assert (sum(found[1:4]), found.words, found.unit) == (errors, words, unit)


@pytest.mark.parametrize(
    ("language", "first", "second"),
    [
        ("en", "I don\u2019t know \u2014 \u201creally\u201d\u2026", "i don't know really"),
        ("en", "the \ufb01rst co\u00adoperation", "The first cooperation"),
        ("en", "it\u00b4s \uff2f\uff2b", "it's ok"),
        ("de", "Die Straße", "DIE STRASSE"),
        ("fr", "l\u2019eau\u202f!", "L'eau"),
        ("uk", "п\u02bcять", "п'ять"),
        ("el", "ΟΔΟΣ", "οδος"),
        ("tr", "ISPARTA İLİ", "\u0131sparta ili"),
        ("fa", "\u200fمی\u200cروم ۱۲", "میـروم 12"),
        ("hi", "\u095b", "\u091c\u093c"),
        ("ja", "ｶﾞｯｺｳ", "ガッコウ"),
        ("auto", "Mr. Hale has 21.", "mister hale has twenty one"),
        ("english", "Mr. Hale has 21.", "mister hale has twenty one"),
        ("en-GB", "Mr. Hale has 21.", "mister hale has twenty one"),
        ("Auto ", "Mr. Hale has 21 at the café.", "mister hale has twenty one at the café"),
        ("English ", "it\u2032s Acme™", "it's Acme"),
        ("tr", "İzmir", "İzmir".lower()),
        ("ml", "\u0d05\u0d35\u0d7b", "\u0d05\u0d35\u0d28\u0d4d\u200d"),
        ("bn", "\u09b8\u09ce", "\u09b8\u09a4\u09cd\u200d"),
        ("uz", "o\u02bbzbek", "o\u2018zbek"),
        ("ro", "\u0218i \u021bara", "\u015fi \u0163ara"),
        ("zh", "他说\uff08你好\uff09了", "他说【你好】了"),
        ("auto", "Früh um acht [noise]", "früh um acht"),
    ],
)
def test_typography_is_no_error(language, first, second):
    assert word_error_rate(first, second, language=language).wer == 0
    assert word_error_rate(second, first, language=language).wer == 0


@pytest.mark.parametrize(
    ("reference", "hypothesis"), [("um ja er ist da", "ja er ist da"), ("er ist schön", "er ist schon")]
)
def test_an_unknown_language_keeps_its_accents_and_its_um(reference, hypothesis):
    assert sum(word_error_rate(reference, hypothesis, language="auto")[1:4]) == 1


@given(st.text("aeİiIçñ한글がéệ दिक़'.1", max_size=12), st.sampled_from(["en", "tr", "vi", "zh", None]))
def test_all_of_unicodes_forms_score_alike(text, language):
    forms = {normalized(unicodedata.normalize(form, text), language) for form in ("NFC", "NFD", "NFKC", "NFKD")}
    assert len(forms) == 1


@pytest.mark.parametrize("language", ["zh", "chinese", "Mandarin", "zh-CN", "zho", "auto", None])
def test_every_name_of_chinese_counts_characters(language):
    assert word_error_rate(["我用iPhone打电话"], ["我用 iphone 打点话"], language=language)[1:] == (
        1,
        0,
        0,
        11,
        "character",
    )


def test_a_hypothesis_is_scored_by_the_rules_of_its_reference():
    assert word_error_rate("früh um acht", "frueh um acht", language="auto")[1:5] == (1, 0, 0, 3)
    assert word_error_rate("má", "ma", language="vi").wer == 100


sentences = st.lists(st.sampled_from(["cat", "dog", "sat"]), min_size=1, max_size=6).map(" ".join)


@given(st.lists(st.tuples(sentences, sentences), min_size=1, max_size=4))
def test_the_counts_are_those_of_jiwer(pairs):
    references, hypotheses = map(list, zip(*pairs, strict=True))
    expected = jiwer.process_words(references, hypotheses)
    counts = 100 * expected.wer, expected.substitutions, expected.deletions, expected.insertions
    assert word_error_rate(references, hypotheses)[:4] == pytest.approx(counts)


@pytest.mark.parametrize(
    ("arguments", "language", "message"),
    [
        ((["a"], []), "en", "1 references but 0 hypotheses"),
        ((["..."], ["a"]), "en", "hold no words"),
        (([["a"]], ["a"]), "en", "must be one string"),
        ((["a"], ["a"]), "englisch", "no language 'englisch'"),
    ],
)
def test_bad_input_is_named(arguments, language, message):
    with pytest.raises((ValueError, TypeError), match=message):
        word_error_rate(*arguments, language=language)
