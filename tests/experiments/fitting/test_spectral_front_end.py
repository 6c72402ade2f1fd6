"""Scenes, losses and the command that trains ``general`` and ``live``, on synthetic sounds."""

import json

import onnxruntime
import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.helpers import TINY, noisy_digits, snr_db
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.cli import main
from torch_robust.data.noises import seeded
from torch_robust.training import scenes
from torch_robust.training.tasks import front_end as spectral_training
from torch_robust.training.tasks.spectra import FeatureObjective
from torch_robust.features import spectra as stft
from torch_robust.frontends.history import History
from torch_robust.frontends.networks import NETWORKS
from torch_robust.frontends.networks.base import OUTPUTS, PriorNetwork
from torch_robust.frontends.networks.convolutional import Residual
from torch_robust.frontends.networks.inputs import feature_count
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.mixtures import Estimate
from torch_robust.streaming import StreamingEnhancer
from torch_robust.training import loop as gradient_loop
from torch_robust.training.losses.spectral import _squared_error, spectral_loss
from torch_robust.training.sounds.pool import Sounds


@pytest.fixture
def sounds():
    speech = noisy_digits(seconds=6)[1]
    noises = [torch.randn(30000)]
    room = torch.randn(2000) * torch.linspace(0, -8, 2000).exp()
    return Sounds([[speech / speech.std(), speech[:20000] / speech.std()]], [1.0], *4 * [noises], noises, [room])


def test_scenes_are_repeatable_varied_and_aligned(sounds):
    batch = scenes.stacked([scenes.scene(sounds, seeded(index)) for index in range(150)], "cpu")
    assert torch.equal(batch.noisy[7], scenes.scene(sounds, seeded(7)).noisy)
    assert batch.noisy.isfinite().all() and batch.noisy.abs().max() < 1.2
    snrs = torch.tensor([snr_db(noisy, speech) for noisy, speech in zip(batch.noisy, batch.speech, strict=True)])
    assert snrs.quantile(0.1) < 0 < 15 < snrs.quantile(0.95)
    levels = batch.speech.std(1)
    assert levels.max() > 10 * levels.min() and {4000, 8000} < set(batch.nyquist.tolist())
    shares = (batch.noisy * batch.speech).sum(1) / batch.speech.square().sum(1)
    assert (shares > 0.5).all()


@pytest.mark.parametrize("codec", scenes._CODECS + scenes._TELEPHONE_CODECS)
def test_no_codec_shifts_the_signal(codec):
    speech = noisy_digits(seconds=4)[1]
    coded = scenes._coded(speech, (codec,), seeded())
    assert max(range(-3, 4), key=lambda shift: float(coded.roll(shift) @ speech)) == 0
    assert 3 < snr_db(coded, speech) < 60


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
def test_calibration_gives_the_likeliest_variance_and_is_saved(sounds, tmp_path):
    module = SpectralFrontEnd(MelFrontEnd(), causal=False, **TINY)
    batch = scenes.stacked([scenes.scene(sounds, seeded(index)) for index in range(2)], "cpu")
    before = module.estimate(batch.noisy)
    FeatureObjective(module).calibrate([batch])
    mean, variance, _, _ = module.estimate(batch.noisy)
    truth = module.front_end(batch.speech).log_mel

    def log_likelihood(factor):
        return Normal(mean, (factor * variance).sqrt()).log_prob(truth).mean()

    assert log_likelihood(1) > max(log_likelihood(0.95), log_likelihood(1.05))
    module.save(tmp_path / "model")
    after = RobustFrontEnd.pretrained(folder=tmp_path / "model").estimate(batch.noisy)
    torch.testing.assert_close(after.mean, before.mean)
    torch.testing.assert_close(after.variance, module.cleaner.variance_scale * before.variance)


@pytest.mark.parametrize("side", [1, 3])
def test_a_layer_made_causal_agrees_where_the_future_equals_the_present(side):
    layer, cells = Residual(4, side, step=2), torch.randn(1, 9, 5, 4)
    cells[:, 6] = cells[:, 4]
    expected = layer(cells, None, None)[:, 4]
    layer.make_causal()
    torch.testing.assert_close(layer(cells, None, History())[:, 4], expected)


@pytest.fixture
def train(sounds, monkeypatch, tmp_path):
    monkeypatch.setattr(spectral_training, "training_sounds", lambda: sounds)
    monkeypatch.setattr(scenes, "dev_scenes", lambda: [scenes.scene(sounds, seeded(index)) for index in range(2)])
    monkeypatch.setattr(scenes, "calibration_scenes", scenes.dev_scenes)
    tiny = [f"pretraining.architecture.{key}={value}" for key, value in TINY.items()]
    quick = ["device=cpu", "trainer.batch_size=2", "trainer.autocast=false", "pretraining.compile=false"]

    def train(folder, *overrides):
        return main(["train", *tiny, *quick, f"output_dir={tmp_path / folder}", *overrides])

    return train


@pytest.mark.slow
def test_training_adds_up_over_runs_and_turns_causal(train, tmp_path):
    steps = "trainer.steps=20", "trainer.learning_rate=0.01", "pretraining.feature_steps=2"
    assert train("a", "experiment=general", *steps) == 0
    assert train("b", "experiment=general", f"pretraining.start_from={tmp_path / 'a'}", *steps) == 0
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
        ("pretraining.dry=2", "dry must be"),
        ("pretraining.start_from=small", "holds a front end, not a spectral front end"),
        ("pretraining.start_from=general", "do not fit"),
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
    muon = gradient_loop.Muon
    monkeypatch.setattr(gradient_loop, "Muon", lambda groups, **rest: given_muon.append(groups) or muon(groups, **rest))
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
