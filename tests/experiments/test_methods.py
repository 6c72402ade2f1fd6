"""Every shipped config builds, and every method learns, decodes and survives being stored."""

import dataclasses

import pytest
import torch

from tests.helpers import shrunk
from torch_robust._utils.building import pinned
from torch_robust.data import Corpus, Utterance, demo, demo_takes
from torch_robust.data.batches import Batch, Batches
from torch_robust.data.corpora import DIGITS
from torch_robust.data.mixing import active_power
from torch_robust.evaluation.conditions import Condition
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.intervals import error_rate
from torch_robust.experiments import methods as training
from torch_robust.experiments.config import CONFIG_DIR, compose
from torch_robust.experiments.loading import front_end_of, material_of
from torch_robust.experiments.model import Method, Model, stored_name
from torch_robust.experiments.systems import CleanedSystem, CombinedSystem, WaveformSystem
from torch_robust.features import MelFrontEnd, RecognizerFeatures
from torch_robust.recognition import Recognizer
from torch_robust.switching import SARHMM
from torch_robust.training.fitter import Fitter
from torch_robust.training.noisy_sets import noisy_copies
from torch_robust.training.task import Recipe

SMALL = "device=cpu", "prior.components=16", "recognizer.gaussians=1", "network.components=8", "trainer.steps=120"
SMALLER = {"clusters": 8, "components": 8, "gaussians": 1, "width": 24, "layers": 2, "batch_size": 4}
TRAINED_LONG = "algonquin_discriminative", "envem_discriminative", "model_vts_discriminative", "combined"
# The SNR in dB, and the WER in percent that a method must stay under. At 12 dB, a recogniser without a defence has 65.
USUAL_BOUND = 12, 25
BOUNDS = {
    **dict.fromkeys(("cmn_fmllr", "correlation", "correlation_oracle", "general-v2", "live", "live-v2"), (12, 36)),
    "small": (12, 48),
    **dict.fromkeys(("none", "cmn", "sar_hmm"), (25, 10)),  # They have no defence.
    # One Gaussian fills pauses with its mean, far above their silence. The recogniser alone has 58.
    **dict.fromkeys(("correlation_log_mel", "correlation_log_mel_oracle"), (25, 50)),
}


def names(group):
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


@pytest.fixture(scope="module")
def fitters(tmp_path_factory):
    config = compose([*SMALL, f"output_dir={tmp_path_factory.mktemp('methods')}", "data.train_noises=[white]"])
    corpora = {False: demo(8000), True: demo_takes(8000)}
    return {
        isolated: Fitter(material_of(Corpus(train, dev[::9], []), front_end_of(config), config), config.output_dir)
        for isolated, (train, dev, _) in corpora.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", names("experiment"))
def test_experiments_build_and_compare_methods_that_exist(name):
    required = {"own": ["data.corpus.train=list.csv"], "adapt": ["adaptation.noise=noise.wav"]}
    config = compose([f"experiment={name}", *required.get(name, [])])
    if config.task is not None:
        assert isinstance(config.task, Recipe) and not getattr(config, "method", None)
        return
    assert training.build_systems(config, Model(front_end_of(config), ["a", "b"]))
    assert {method for pair in config.comparisons for method in pair} <= set(names("method"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in names("method") if not name.startswith("ctc")])
@torch.no_grad()
def test_a_method_recognises_in_noise_and_is_stored_whole(name, fitters, tmp_path):
    config = compose([*SMALL, f"method={name}", "network.noise=recorded", "trainer.learning_rate=0.02"])
    config.method.update(shrunk(config.method, SMALLER | {"steps": 5} if name in TRAINED_LONG else SMALLER))
    model = Model(front_end_of(config), sorted(DIGITS), folder=tmp_path)
    system = training.build_systems(config, model)[name]
    system.learn(fitters[system.isolated], name)
    assert system.oracle == any(word in name for word in ("oracle", "true_noise", "matched"))
    snr, bound = BOUNDS.get(name, USUAL_BOUND)
    noise = Condition("A", "white", snr, torch.randn(80000, generator=torch.Generator().manual_seed(0)))
    noisy = noise.mixed(demo_takes(8000).dev[::3] if system.isolated else demo(8000).dev, 8000)
    wer = 100 - system.eval().tune(Batches(noisy, model.front_end), [10, 45, 90, 180])
    assert wer < bound
    batches = Batches(noisy[::9], model.front_end)
    hypotheses = system.transcribe(batches)
    system.illustrate(Batch(batches.utterances[:1], model.front_end), tmp_path / "picture.png")

    model.methods[name] = Method(pinned(config.method[name], stored_name), 0.0, system.state_dict())
    model.save()
    assert Model.load(tmp_path).system(name).transcribe(batches) == hypotheses


@pytest.mark.slow
@torch.no_grad()
def test_a_noise_network_learns_at_its_own_rate(fitters):
    config = compose([*SMALL, "method=combined", "method.combined.second.network_rate=0.001"])
    config.method.update(shrunk(config.method, SMALLER | {"steps": 1}))
    trained = training.build_systems(config, Model(front_end_of(config), sorted(DIGITS)))["combined"].second
    bias = trained.system.noise_estimator.network.last.bias
    before = bias.clone()
    trained.learn(fitters[False], "own_rate")
    assert (bias - before).abs().max() == pytest.approx(0.001, rel=0.01)  # Adam's first step is its rate.


@pytest.mark.parametrize(
    ("vocabulary", "states", "message"), [(["b", "a"], 2, "same vocabulary"), (["a", "b"], 3, "same states")]
)
def test_systems_that_score_other_states_are_not_combined(vocabulary, states, message):
    first = CleanedSystem(Recognizer(["a", "b"], RecognizerFeatures(23), states=2))
    second = CleanedSystem(Recognizer(vocabulary, RecognizerFeatures(23), states=states))
    with pytest.raises(ValueError, match=message):
        CombinedSystem(first, second)


def test_noisy_copies_keep_the_order_and_have_the_drawn_snrs(tmp_path):
    config = compose([*SMALL, f"output_dir={tmp_path}", "data.train_noises=[white,pink]"])
    train = [Utterance(str(index), torch.randn(800 + 99 * index), (), "") for index in range(9)]
    mixed = noisy_copies(material_of(Corpus(train, [], []), front_end_of(config), config), 2, [0, 10])
    ratios = set()
    for noisy, clean in zip(mixed, 2 * train, strict=True):
        assert noisy.id == clean.id and torch.equal(noisy.paired, clean.waveform)
        ratios.add(
            round(active_power(clean.waveform, 8000) / float((noisy.waveform - noisy.paired).square().mean()), 2)
        )
    assert ratios == {1, 10}
    assert not any(torch.equal(one.waveform, other.waveform) for one, other in zip(mixed, mixed[9:], strict=False))


def test_matched_models_are_chosen_by_each_utterances_snr():
    takes = [Utterance("", torch.randn(samples), (), "") for samples in (900, 4000, 2000, 50)]
    conditions = [Condition("A", "white", snr, torch.randn(8000)) for snr in (-3, 11, 19, 35)]
    mixed = [condition.apply(take, 8000) for condition, take in zip(conditions, takes, strict=True)]
    batch = Batch([*mixed, takes[0], Utterance("", torch.zeros(800), (), "")], MelFrontEnd(8000))
    assert WaveformSystem(["a"], SARHMM(1), matched=True)._nearest(batch) == [5, 3, 1, 0, 0, 0]


def test_word_errors():
    assert word_errors(("a", "b", "c", "d"), ("a", "x", "c", "d", "e")) == (1, 0, 1)
    assert word_errors(("a", "b"), ()) == (0, 2, 0) and word_errors((), ("a",)) == (0, 0, 1)


def test_the_bootstrap_interval_matches_the_binomial_one():
    errors = (torch.arange(1000) < 200).long().numpy()
    half_width = 196 * (0.2 * 0.8 / 1000) ** 0.5
    assert dataclasses.astuple(error_rate(errors, 1 + 0 * errors).complement()) == pytest.approx(
        (80, 80 - half_width, 80 + half_width), abs=0.25
    )
