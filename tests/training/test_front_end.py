"""The losses and the recipe of the spectral front ends, on tiny corpora."""

import functools
import importlib
import json

import onnxruntime
import pytest
import soundfile
import torch
from torch import nn
from torch.distributions import Normal

from tests.helpers import ROOT, TINY, noisy_digits, snr_db, torchrun
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.cli import main
from torch_robust.experiments import config
from torch_robust.features import spectra as stft
from torch_robust.frontends.networks import NETWORKS
from torch_robust.frontends.networks.base import OUTPUTS, PriorNetwork
from torch_robust.frontends.networks.inputs import feature_count
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.mixtures import Estimate
from torch_robust.streaming import StreamingEnhancer
from torch_robust.training import optimizers
from torch_robust.training.losses import scenes as scene_losses
from torch_robust.training.losses.perceptual import PerceptualDistance, PerceptualLoss
from torch_robust.training.losses.spectral import _squared_error, spectral_loss
from torch_robust.training.scenes import Scenes
from torch_robust.training.tasks.spectra import FeatureTask


def test_the_pooled_error_is_that_of_the_filtered_spectra():
    noisy, speech = torch.randn(2, 1, 5, stft.BINS, dtype=torch.complex128)
    gain = torch.rand(1, 5, stft.BANDS, dtype=torch.float64)
    error, _ = _squared_error(noisy.abs(), speech.abs(), (noisy.angle() - speech.angle()).cos(), gain)
    explicit = (gain[..., stft.band_of_bins()[1:]] * noisy - speech).abs().square()
    torch.testing.assert_close(error, stft.band_means(explicit).sum(1) * stft.band_widths().clamp_max(3))


def test_the_loss_prefers_the_true_gain_at_any_level():
    waveforms = torch.stack(noisy_digits())
    noisy, speech = stft.whole_spectra(waveforms, torch.ones_like(waveforms, dtype=torch.bool), 320)[0][:, None]
    powers = [stft.band_means(stft.power(part[..., 1:])) + 1e-14 for part in (noisy, speech)]
    truth = (powers[1] / powers[0]).log().clamp_max(0)

    def loss(mean, level=1.0):
        return float(spectral_loss(Estimate(mean, torch.full_like(mean, 9.0)), level * noisy, level * speech))

    assert loss(truth) < min(loss(truth - 3), loss(0 * truth), loss(truth.roll(5, 1))) - 1
    assert loss(truth, 30.0) == pytest.approx(loss(truth), abs=0.05)


@torch.no_grad()
def test_calibration_gives_the_likeliest_variance_and_is_saved(tmp_path):
    module = SpectralFrontEnd(MelFrontEnd(), causal=False, **TINY)
    batch = Scenes(*(part[None] + 1e-4 * torch.randn(32000) for part in noisy_digits()), None)
    before = module.estimate(batch.noisy)
    FeatureTask(module, None, []).calibrate([batch])
    mean, variance, _, _ = module.estimate(batch.noisy)
    truth = module.front_end(batch.target).log_mel

    def log_likelihood(factor):
        return Normal(mean, (factor * variance).sqrt()).log_prob(truth).mean()

    assert log_likelihood(1) > max(log_likelihood(0.95), log_likelihood(1.05))
    module.save(tmp_path / "model")
    after = RobustFrontEnd.pretrained(folder=tmp_path / "model").estimate(batch.noisy)
    torch.testing.assert_close(after.mean, before.mean)
    torch.testing.assert_close(after.variance, module.cleaner.variance_scale * before.variance)


@torch.no_grad()
def test_a_target_of_digital_silence_does_not_decide_the_calibration():
    module = RobustFrontEnd.pretrained(name="live")
    noisy, speech = (part[None] + 1e-4 * torch.randn(8000) for part in noisy_digits(seconds=0.5))
    scales = []
    for last in (speech, 0 * speech):
        FeatureTask(module, None, []).calibrate([Scenes(noisy.repeat(21, 1), torch.cat([*20 * [speech], last]), None)])
        scales.append(module.cleaner.variance_scale)
    assert scales[1] == pytest.approx(scales[0], rel=1e-3)


@pytest.mark.slow
def test_training_adds_up_over_runs(train, tmp_path):
    steps = "trainer.steps=20", "trainer.learning_rate=0.01", "pretraining.feature_steps=2"
    assert train("a", "experiment=live", *steps) == 0
    assert train("b", "experiment=live", f"pretraining.start_from={tmp_path / 'a'}", *steps) == 0
    assert train("c", "experiment=live", f"pretraining.start_from={tmp_path / 'b'}", *steps) == 0
    runs = json.loads((tmp_path / "c/model/model.json").read_text())["training"]
    assert [run["part"] for run in runs] == 3 * ["spectra", "features"]
    assert runs[2]["dev_loss"] < runs[0]["dev_loss"]
    noisy, speech = noisy_digits(8000)
    live = RobustFrontEnd.pretrained(8000, folder=tmp_path / "c")
    assert live.spectral.causal
    assert snr_db(live.enhance(noisy[None])[0], speech) > snr_db(noisy, speech) + 1


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("+pretraining.feature_step=3", "did you mean 'feature_steps'"),
        ("+pretraining.architecture.chanels=3", "did you mean 'channels'"),
        ("pretraining.noises=[nowhere]", "pretraining.noises: nowhere is no file or folder"),
        ("pretraining.rooms=[]", "pretraining.rooms is empty"),
        ("pretraining.speech=[{path:a,shar:2}]", "did you mean 'share'"),
        ("pretraining.speech=[{path:a,clean_db:true}]", "clean_db must be a finite number"),
        ("pretraining.hours=many", "hours must be a finite number"),
        ("pretraining.speech=[{into:sung}]", "speech must name its recordings"),
        ("pretraining.noises=[collection:voicebank]", "a collection must be"),
        ("pretraining.scenes=romos", "scenes must be"),
        ("simulation.noise.snr_db=[9,1]", "simulation.noise: snr_db must be (lowest, highest)"),
        ("simulation.noise._target_=AddNose", "there is no AddNose"),
        ("+simulation.speed._target_=ChangeSpeed", "cannot change the speed"),
        ("simulation=joint", "this experiment has no $close"),
        ("~pretraining._target_", "pretraining._target_ is missing"),
        ("pretraining.dry=2", "dry must be"),
        ("pretraining.start_from=small", "holds a front end, not a spectral front end"),
        ("pretraining.start_from=general", "do not fit pretraining.architecture"),
        ("pretraining.start_from=nowhere", "not a stored model"),
    ],
)
def test_a_slip_is_named_before_training(train, tmp_path, capsys, override, named):
    assert train("out", "experiment=general", override) == 1
    assert named in capsys.readouterr().err and not (tmp_path / "out").exists()


class Toy(PriorNetwork):
    """Sees each band now and one frame earlier."""

    def __init__(self, *, causal, units):
        super().__init__()
        self.units = units
        self.entry = nn.Linear(2 * feature_count(causal), units)
        self.middle = nn.Linear(units, units)
        self.exit = nn.Linear(units, OUTPUTS)

    def forward(self, features, mask, history):
        frames = history.extend("earlier", features.mT, 1)
        pairs = torch.cat([frames[:, :-1], frames[:, 1:]], -1)
        return self.exit(self.middle(self.entry(pairs).relu()).relu()).mT

    def hidden_matrices(self):
        return [self.middle.weight]


@pytest.mark.slow
def test_a_new_network_trains_saves_streams_and_exports(train, tmp_path, monkeypatch):
    monkeypatch.setitem(NETWORKS, "toy", Toy)
    given_muon = []
    muon = optimizers.Muon
    monkeypatch.setattr(optimizers, "Muon", lambda groups, **rest: given_muon.append(groups) or muon(groups, **rest))
    key = "pretraining.architecture"
    sizes = f"~{key}.channels", f"~{key}.width", f"+{key}.network=toy", f"+{key}.units=7", f"{key}.causal=true"
    steps = "trainer.steps=30", "trainer.learning_rate=0.03", "pretraining.feature_steps=1"
    assert train("run", "experiment=general", *sizes, *steps) == 0
    assert [matrix.shape for matrix in given_muon[0][0]["params"]] == [(7, 7)]

    RobustFrontEnd.pretrained(folder=tmp_path / "run").save(tmp_path / "saved")
    module = RobustFrontEnd.pretrained(folder=tmp_path / "saved")
    noisy, speech = noisy_digits(seconds=1)
    expected = module.enhance(noisy[None])
    assert snr_db(expected[0], speech) > snr_db(noisy, speech) + 1
    stream = StreamingEnhancer(module)
    first, state = stream(noisy[None, :7000])
    torch.testing.assert_close(torch.cat([first, stream(noisy[None, 7000:], state, final=True).waveform], 1), expected)

    assert main(["export", "--model", str(tmp_path / "saved"), "--step", "--output", str(tmp_path / "a.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    state = torch.zeros(1, session.get_inputs()[1].shape[1]).numpy()
    for chunk in noisy[None].split(320, 1):
        piece, state = session.run(None, {"waveform": chunk.numpy(), "state": state})
    torch.testing.assert_close(torch.from_numpy(piece), expected[:, -640:-320], atol=1e-4, rtol=0)


@pytest.fixture
def train_v2(train, tmp_path):
    def trained(folder, *overrides):
        sizes = "pretraining.architecture.stages=1", "pretraining.architecture.depth=1"
        assert train(folder, *sizes, "pretraining.feature_steps=0", *overrides) == 0
        return RobustFrontEnd.pretrained(folder=tmp_path / folder)

    return trained


@pytest.mark.slow
def test_a_run_that_is_made_longer_equals_one_that_was_long_from_the_start(train_v2):
    held = "experiment=general-v2", "pretraining.perceptual_loss=null", "trainer.decay_steps=1"
    short = train_v2("extended", *held, "trainer.steps=3").state_dict()
    extended = train_v2("extended", *held, "trainer.steps=6").state_dict()
    whole = train_v2("whole", *held, "trainer.steps=6").state_dict()
    torch.testing.assert_close(extended, whole, atol=0, rtol=0)
    assert any(not torch.equal(short[name], whole[name]) for name in whole)


@pytest.mark.slow
def test_the_perceptual_loss_starts_at_its_step_and_whisper_is_in_no_file(train_v2, whisper, tmp_path):
    def weights(first_step, pesq_weight=15):
        keys = {"first_step": first_step, "pesq_weight": pesq_weight}
        overrides = [f"pretraining.perceptual_loss.{key}={value}" for key, value in keys.items()]
        module = train_v2(f"{first_step}-{pesq_weight}", "experiment=live-v2", "trainer.steps=2", *overrides)
        return module.spectral.network.last.weight

    never = weights(9)
    late = weights(1)
    assert torch.equal(weights(2), never) and not torch.equal(late, never)
    assert not torch.equal(weights(1, pesq_weight=0), late)
    assert sum(file.stat().st_size for file in (tmp_path / "1-15").rglob("*")) < 2e6


@pytest.mark.slow
def test_a_recurrent_network_exports_for_any_length(train_v2, tmp_path):
    module = train_v2("run", "experiment=general-v2", "pretraining.perceptual_loss=null", "trainer.steps=1")
    assert main(["export", "--model", str(tmp_path / "run"), "--output", str(tmp_path / "a.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    for samples in (5000, 32000):
        noisy = noisy_digits()[0][None, :samples]
        cleaned, *_ = session.run(None, {"waveform": noisy.numpy()})
        assert snr_db(torch.from_numpy(cleaned), module.enhance(noisy)) > 60


@pytest.mark.slow
def test_two_processes_with_workers_train_as_one(keys, train, tmp_path):
    steps = "trainer.steps=10", "pretraining.turn_steps=8", "pretraining.feature_steps=2", "trainer.optimizer=adamw"
    run = "experiment=general-v2", "pretraining.perceptual_loss=null", "trainer.decay_steps=null", *steps
    assert train("one", *run) == train("start", *run, "trainer.learning_rate=1e-9", "pretraining.feature_steps=0") == 0
    torchrun(ROOT / "train.py", *keys, *run, "workers=1", f"output_dir={tmp_path}/two")
    modules = [RobustFrontEnd.pretrained(folder=tmp_path / name) for name in ("start", "one", "two")]
    for part in ("spectral", "cleaner"):
        start, one, two = (nn.utils.parameters_to_vector(each.get_submodule(part).parameters()) for each in modules)
        assert (two - one).norm() < 0.05 * (one - start).norm()


@pytest.mark.slow
def test_a_step_starts_few_operations_at_any_batch_size_and_waits_for_nothing(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = importlib.import_module("training_step")
    assert all(500 < benchmark.operations(size) <= 1500 for size in (2, 128))


@pytest.mark.slow
def test_compiled_networks_give_the_same_gradient(tiny_recognizers, monkeypatch):
    monkeypatch.setattr(scene_losses, "_compiles_networks", lambda device: True)
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager", fullgraph=True))
    cleaner = RobustFrontEnd.pretrained(name="live-v2").spectral.requires_grad_()
    perceptual = PerceptualDistance(PerceptualLoss(str(tiny_recognizers["whisper"]), 100, 15), "cpu")
    batch = Scenes(*(part[None] for part in noisy_digits(seconds=1)), torch.ones(1, stft.BINS + 1))
    losses = [scene_losses.SceneLoss(cleaner, perceptual, 0.01, compiled)(batch) for compiled in (False, True)]
    plain, compiled = (
        nn.utils.parameters_to_vector(torch.autograd.grad(loss, list(cleaner.parameters()))) for loss in losses
    )
    assert (compiled - plain).norm() < 1e-3 * plain.norm()


def test_the_variance_is_calibrated_on_speech_whose_bands_are_all_there(train, monkeypatch, tmp_path):
    bursts = torch.randn(6, 16000) * torch.tensor([1e-3, 0.1]).repeat(3)[:, None]
    soundfile.write(tmp_path / "speech.wav", bursts.flatten(), 16000, "FLOAT")
    seen = []
    monkeypatch.setattr(FeatureTask, "calibrate", lambda _, batches: seen.extend(batches))
    keys = f"pretraining.speech=[{tmp_path}/speech.wav]", "pretraining.spectra=false", "pretraining.feature_steps=1"
    assert train("out", "experiment=general", *keys) == 0
    bands = torch.fft.rfft(seen[0].target)[:, 1:].abs().square().unflatten(1, (40, -1)).mean(2)
    assert (bands.amin(1) > 0.5 * bands.amax(1)).all()


def test_a_front_ends_config_holds_no_corpus_and_follows_the_device(monkeypatch):
    monkeypatch.setattr(config, "choose_device", lambda name: name)
    on_cpu, on_gpu = (config.compose(["experiment=general-v2", f"device={name}"]) for name in ("cpu", "cuda:1"))
    assert not {"data", "method"} & vars(on_cpu).keys()
    assert (on_cpu.trainer.batch_size, on_gpu.trainer.batch_size) == (8, 128)
    assert config.compose(["experiment=general-v2", "device=cuda", "trainer.batch_size=6"]).trainer.batch_size == 6
    assert [config.compose([f"device={name}"]).trainer.autocast for name in ("cpu", "cuda")] == [False, True]
