"""Intervals and verdicts, by simulation."""

import tracemalloc

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.intervals import Interval, Scorer, error_rate, student_margins
from torch_robust.evaluation.systems import UNPROCESSED, Setting
from torch_robust.evaluation.verdicts import judge

SYSTEMS = [UNPROCESSED, *(Setting("general", dry / 10) for dry in range(8))]


def simulated(generator, lengths, rates, spread=0.0, listed=1):
    """The verdict on recordings of so many words. Each system's rate differs by ``spread`` between recordings."""
    scorer = Scorer(listed * [length * ("word",) for length in lengths], listed * list(range(len(lengths))))
    own = (rates + spread * generator.standard_normal((len(lengths), len(rates)))).clip(0, 1)
    once = len(scorer.words) // listed
    errors = generator.binomial(scorer.words[:once, None], own[scorer.recordings[:once]])
    kinds = np.tile(errors, (listed, 1))[..., None] * [1, 0, 0]
    return judge("model", None, SYSTEMS[: len(rates)], kinds, 1, scorer)


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lengths", "spread", "listed"),
    [
        (40 * [20], 0.0, 1),
        (10 * [20], 0.1, 8),
        (5 * [2000], 0.0, 1),
        (5 * [2000], 0.08, 1),
        ([3000, 1000, 500, 100, 20, 20, 20], 0.08, 1),
        (3 * [2000], 0.08, 1),
        ([5000], 0.0, 1),
        (2 * [400], 0.0, 3),
    ],
    ids=["short", "listed eight times", "long", "long and unlike", "uneven and unlike", "three", "one", "two"],
)
def test_the_best_of_many_useless_settings_is_seldom_recommended(generator, lengths, spread, listed):
    decisions = [simulated(generator, lengths, 9 * [0.3], spread, listed).decision for _ in range(200)]
    assert decisions.count("clean") < 10


def test_gains_losses_and_no_effect_are_told_apart(generator):
    verdict = simulated(generator, 200 * [20], [0.3, 0.3, 0.2, 0.3])
    assert verdict.text.startswith("Use general with dry 0.1.") and (verdict.front_end, verdict.dry) == SYSTEMS[2]
    assert simulated(generator, 200 * [20], [0.3, 0.4, 0.4]).decision == "do not clean"
    assert simulated(generator, 5000 * [20], [0.3, 0.3, 0.3]).decision == "do not clean"
    assert simulated(generator, [5], [0.0, 0.0]).decision == "too few words"


def test_a_recording_that_is_listed_again_is_no_new_evidence(generator):
    verdict = simulated(generator, [20], [0.75, 0.2], listed=8)
    assert verdict.decision == "too few words" and "on 20 words" in verdict.text
    scorer = Scorer(8 * [("a", "b")], 8 * ["the same"])
    assert scorer.rate(np.arange(8) % 2, scorer.words) == Interval(25.0)


@pytest.mark.parametrize("lengths", [5 * [100], 5 * [10_000], 3 * [600], 2 * [600], [1000]])
def test_long_recordings_count_for_what_they_hold(generator, lengths):
    verdict = simulated(generator, lengths, [0.75, 0.21, 0.25], spread=0.03)
    assert verdict.decision == "clean" and ("this audio alone" in verdict.text) == (len(lengths) < 3)


def test_long_recordings_that_disagree_ask_for_more_recordings():
    scorer = Scorer(5 * [10_000 * ("word",)], range(5))
    errors = np.array([[150, 50], [150, 60], [150, 200], [150, 190], [150, 70]])[scorer.recordings]
    verdict = judge("model", None, SYSTEMS[:2], errors[..., None] * [1, 0, 0], 1, scorer)
    assert verdict.text.startswith("Too few recordings") and "not longer ones" in verdict.text


@pytest.mark.slow
def test_the_words_that_it_asks_for_mostly_settle_the_question(generator):
    verdicts = [simulated(generator, 20 * [20], [0.3, 0.25]) for _ in range(40)]
    needed = [verdict.words_needed for verdict in verdicts if verdict.decision == "too few words"]
    again = [simulated(generator, words // 20 * [20], [0.3, 0.25]).decision for words in needed]
    assert len(needed) > 20 and again.count("clean") > 0.6 * len(again)


@pytest.mark.parametrize(("kinds", "cause"), [([10, 0, 2], "for the language en"), ([0, 10, 0], "gave few words")])
def test_a_recogniser_that_fails_either_way_gets_a_cause_and_no_advice(kinds, cause):
    scorer = Scorer(70 * [10 * ("wort",)], range(70))
    verdict = judge("model", "en", SYSTEMS[:3], np.tile(kinds, (70, 3, 1)), 1, scorer)
    assert verdict.decision == "recognizer fails" and cause in verdict.text and "Do not" not in verdict.text


def test_the_margin_for_one_system_is_students(generator):
    differences = generator.normal(0, 10, (6, 1))
    expected = scipy.stats.t.ppf(0.975, 5) * 6 * scipy.stats.sem(differences)
    assert student_margins(differences, np.ones(6)) == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("units", [5, 12, 100])
def test_intervals_cover_the_true_rate(generator, units):
    covered = 0
    for _ in range(400):
        words = generator.integers(10, 30, units)
        covered += not error_rate(generator.binomial(words, generator.beta(3, 7, units)), words).excludes(30)
    assert 0.92 < covered / 400 < 0.98


@pytest.mark.parametrize("errors", [[1], [0, 3, 1, 2], 20 * [1]])
def test_too_few_or_identical_units_give_no_interval(errors):
    rate = error_rate(np.array(errors), np.full(len(errors), 7))
    assert rate.low is rate.high is None and str(rate) == f"{100 * np.mean(errors) / 7:.1f}"


def test_no_errors_at_all_leave_room_for_three():
    assert error_rate(np.zeros(20, int), np.full(20, 5)) == Interval(0, 0, 3)
    assert error_rate(np.zeros(20, int), np.full(20, 5), is_change=True) == Interval(0)


def test_the_bootstrap_of_many_utterances_is_small_and_matches_the_normal_interval(generator):
    words = generator.integers(1, 40, 100_000)
    errors = generator.binomial(words, 0.2)
    tracemalloc.start()
    rate = error_rate(errors, words)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and rate.high - rate.low == pytest.approx(2 * 196 * (0.2 * 0.8 / words.sum()) ** 0.5, rel=0.06)


@given(st.lists(st.tuples(st.integers(0, 900), st.integers(0, 200)), min_size=1, max_size=3))
def test_segments_share_out_every_word_and_every_error(sizes):
    generator = np.random.default_rng(0)
    references, hypotheses = ([] for _ in range(2))
    for said, heard in sizes:
        references.append(tuple(generator.choice(list("abc"), said)))
        hypotheses.append(tuple(generator.choice(list("abc"), heard)))
    scorer = Scorer(references, range(len(sizes)))
    errors = scorer.errors(hypotheses)
    for index, pair in enumerate(zip(references, hypotheses, strict=True)):
        own = scorer.utterances == index
        assert scorer.words[own].sum() == len(pair[0]) and tuple(errors[own].sum(0)) == word_errors(*pair)
    assert (errors[:, :2].sum(1) <= scorer.words).all()
