"""The export command, judged by ONNX Runtime against the public methods."""

import inspect
import sys

import numpy as np
import onnxruntime
import pytest
import torch

from tests.helpers import noisy_digits, python, relative_error
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.commands import export
from torch_robust.features import fourier
from torch_robust.frontends.exporting import operators, tracing


def exported(path, *arguments):
    assert main(["export", "--output", str(path), *arguments]) == 0
    assert set(path.parent.iterdir()) - {path.with_name("live_filter.py")} == {path}
    assert b"torch_robust/" not in path.read_bytes()
    return onnxruntime.InferenceSession(path)


def run(session, **inputs):
    return [torch.from_numpy(value) for value in session.run(None, {k: v.numpy() for k, v in inputs.items()})]


@pytest.mark.parametrize("table", [operators.TRANSLATIONS, operators.STEP_TRANSLATIONS])
def test_our_operators_have_the_parameter_names_by_which_older_exporters_choose(table):
    for operator, form in table.items():
        assert list(inspect.signature(form).parameters) == [each.name for each in operator._schema.arguments]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rate"), [("general", 16000), ("general-v2", 16000), ("live", 8000), ("small", 16000)]
)
def test_any_batch_and_length_matches_the_module(tmp_path, name, rate):
    session = exported(tmp_path / "a.onnx", "--model", name, "--sample-rate", str(rate))
    assert [(each.name, each.shape) for each in session.get_inputs()] == [("waveform", ["batch", "samples"])]
    assert [each.name for each in session.get_outputs()] == ["cleaned", "log_mel", "variance"]
    assert session.get_modelmeta().custom_metadata_map["sample_rate"] == str(rate)

    module = RobustFrontEnd.pretrained(rate, name=name)
    noisy, _ = noisy_digits(rate, 6)
    with_silence = torch.cat([noisy[:rate], torch.zeros(rate), noisy[:rate]])
    batches = [noisy[None], noisy[: 3 * 9001].view(3, -1), with_silence[None], torch.zeros(1, rate)]
    batches += [noisy[None, :length] for length in (1, 199, 400, 561, 640, 1000)]
    for waveform in batches:
        mean, variance, _, _ = module.estimate(waveform)
        expected = [module.enhance(waveform), mean, variance]
        relative = 0 if waveform.all() else 1e-3  # In digital silence, the module's own rounding is as large.
        torch.testing.assert_close(run(session, waveform=waveform), expected, atol=1e-3, rtol=relative)


@pytest.mark.slow
def test_steps_add_up_to_enhance_one_hop_later(tmp_path):
    session = exported(tmp_path / "a.onnx", "--model", "live", "--step", "--dry", "0.05")
    hop, size = (each.shape[1] for each in session.get_inputs())
    waveform = noisy_digits(16000, 6)[0].view(3, -1)
    state = torch.zeros(3, size)
    pieces = []
    for chunk in waveform.split(hop, 1):
        piece, state = run(session, waveform=chunk.contiguous(), state=state)
        pieces.append(piece)
    expected = RobustFrontEnd.pretrained(name="live").enhance(waveform, dry=0.05)
    assert hop == 320 and not pieces[0].any()
    torch.testing.assert_close(torch.cat(pieces[1:], 1), expected[:, :-hop], atol=1e-4, rtol=0)


WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["torch_robust"] = None
import numpy as np
from live_filter import LiveFilter
live = LiveFilter("a.onnx")
pieces = [live.process(chunk) for chunk in np.array_split(np.load("noisy.npy"), 77)]
np.save("cleaned.npy", np.concatenate([*pieces, live.flush()])[round(live.delay * live.sample_rate) :])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dry"), [("live", "0.2"), ("live-v2", "0.1")])
def test_the_runner_beside_a_step_needs_no_torch(tmp_path, name, dry):
    session = exported(tmp_path / "a.onnx", "--model", name, "--step", "--sample-rate", "44100")
    metadata = session.get_modelmeta().custom_metadata_map
    assert {"sample_rate": "44100", "hop": "882", "delay_samples": "882", "dry": dry}.items() <= metadata.items()
    assert [each.shape[1] for each in session.get_inputs()] == [882, int(metadata["state_size"])]
    noisy = noisy_digits(44100, 1.013)[0]
    np.save(tmp_path / "noisy.npy", noisy)
    python("-c", WITHOUT_TORCH, cwd=tmp_path)
    expected = RobustFrontEnd.pretrained(name=name).enhance(noisy[None], sample_rate=44100)[0]
    assert np.allclose(np.load(tmp_path / "cleaned.npy"), expected, atol=1e-4)


def test_a_users_own_file_is_not_replaced_by_the_runner(tmp_path, capsys):
    (tmp_path / "live_filter.py").write_text("mine")
    export._write_runner(tmp_path / "live_filter.py")
    assert (tmp_path / "live_filter.py").read_text() == "mine" and "left as it is" in capsys.readouterr().err


@pytest.mark.parametrize("size", [2, 14, 400, 512, 882, 1920])
def test_the_factored_fourier_transform_is_numpys(monkeypatch, size):
    monkeypatch.setattr(fourier, "exporting_to_onnx", lambda: True)
    frames = torch.randn(2, 3, size - 1)
    for norm in ("backward", "forward"):
        expected = torch.view_as_real(torch.from_numpy(np.fft.rfft(frames.double().numpy(), size, norm=norm))).float()
        assert relative_error(fourier.transform(frames, size, norm), expected) < 1e-6
        assert relative_error(fourier.inverse(expected, norm)[..., :-1], frames) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--model", "general", "--step"], "needs a causal front end"),
        (["--model", "genral"], "nor one of the packaged"),
        (["--model", "small", "--sample-rate", "44100"], "8000 and 16000"),
        (["--model", "live", "--dry", "2"], "dry must be"),
        (["--model", "live", "--output", "."], "is a folder"),
    ],
)
def test_a_slip_is_named_and_nothing_is_written(tmp_path, capsys, arguments, named):
    output = [] if "--output" in arguments else ["--output", str(tmp_path / "a.onnx")]
    assert main(["export", *output, *arguments]) == 1
    assert named in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_graph_that_disagrees_with_its_module_is_refused():
    inputs = {"waveform": torch.ones(2, 9)}

    class Scaled(torch.nn.Module):
        factor = 2.0

        def forward(self, waveform):
            return (self.factor * waveform,)

    module = Scaled()
    model = tracing.traced(module, inputs, [{0: "batch"}], ["cleaned"])
    module.factor = 2.1
    with pytest.raises(ValueError, match="cleaned is off by"):
        tracing.verify(model, module, inputs)


def test_the_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert main(["export", "--model", "live", "--output", str(tmp_path / "a.onnx")]) == 1
    assert 'needs onnxscript; pip install onnxscript, or pip install "torch-robust[export]"' in capsys.readouterr().err
