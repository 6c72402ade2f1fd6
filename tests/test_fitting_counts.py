"""Fitting on an imitated GPU: it gives the CPU's models, and more utterances ask no more of the device."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torch_robust as tr
from benchmarks.imitation import DEVICE, imitating
from tests.helpers import relative_error
from torch_robust import environment as env
from torch_robust import missing, recognition, stereo, switching
from torch_robust._utils import padding
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.spool import Spool
from torch_robust.features import RecognizerFeatures

pytest.importorskip("triton")

BANDS = 4
COUNTED = "operations", "waits", "copies"


def speech(count):
    """Utterances of unequal lengths, each with its word between pauses."""
    generator = torch.Generator().manual_seed(0)
    utterances = [torch.randn(30 + index % 7, BANDS, generator=generator) for index in range(count)]
    for index, frames in enumerate(utterances):
        frames[8:16, index % 2] += 9
        frames[16:24, 2 + index % 2] += 9
    return utterances, [["ab"[index % 2]] for index in range(count)]


def clean(module, utterances, transcripts):
    CleanSpeech(utterances, transcripts).fit(module)


def pairs(module, utterances, _):
    noisy = torch.cat(utterances).exp().log1p().split([len(frames) for frames in utterances])
    module.fit_pairs(utterances, noisy, iterations=3)


def masks(module, utterances, _):
    waveforms = torch.cat(utterances).flatten().repeat(5).split([20 * len(frames) for frames in utterances])
    frames = sum((len(waveform) - 200) // 80 + 1 for waveform in waveforms)
    module.fit_masks(waveforms, [torch.cat(utterances)[:frames] > 0])


def word(module, utterances, _):
    module.fit_word(0, [frames.flatten() for frames in utterances], iterations=3)


def layer():
    return tr.AlgonquinLayer(tr.GaussianMixture(3, BANDS))


def recognizer():
    features = RecognizerFeatures(BANDS, cepstra=None, derivatives=1)
    return recognition.Recognizer(["a", "b"], features, states=2, silence_states=1, gaussians=2)


FITS = {
    "recogniser": (recognizer, clean),
    "level": (lambda: env.LevelMatched(layer()), clean),
    "spectrum": (lambda: env.LevelMatched(layer(), env.SpeechSpectrum(BANDS)), clean),
    "dynamics": (lambda: env.DynamicAlgonquin(layer()), clean),
    "cepstra": (lambda: env.CepstralAlgonquin(BANDS, components=3, cepstra=4), clean),
    "clusters": (lambda: missing.ClusterReconstruction(BANDS, clusters=3), clean),
    "correlation": (lambda: missing.CorrelationReconstruction(BANDS), clean),
    "classifier": (lambda: missing.MaskClassifier(8000, BANDS, components=1), masks),
    "stereo": (lambda: tr.StereoMapper(2, BANDS, context=1).double(), pairs),  # Its sides are nearly equal.
    "splice": (lambda: stereo.Splice(3, BANDS), pairs),
    "SAR-HMM": (lambda: switching.SARHMM(1, states=2, order=2, segment=20), word),
}


def on_device(name, count):
    make, fit = FITS[name]
    utterances, transcripts = speech(count)
    with imitating() as imitation:
        module = make().to(DEVICE)
        utterances = [frames.to(DEVICE) for frames in utterances]
        imitation.counts.clear()
        fit(module, utterances, transcripts)
        counts = imitation.total()
        return {key: tensor.cpu() for key, tensor in module.state_dict().items()}, [counts[key] for key in COUNTED]


def on_cpu(name, count):
    make, fit = FITS[name]
    module = make()
    fit(module, *speech(count))
    return module.state_dict()


def assert_same_model(found, expected):
    for key, tensor in expected.items():
        assert relative_error(found[key], tensor) < 1e-3, key


@pytest.mark.parametrize("name", FITS)
def test_a_device_fits_the_same_model_and_more_utterances_ask_no_more_of_it(name):
    _, few = on_device(name, 8)
    model, many = on_device(name, 40)
    assert few[0] > 0 and many == few
    assert_same_model(model, on_cpu(name, 40))


@pytest.mark.parametrize("name", FITS)
def test_a_model_does_not_depend_on_which_utterances_share_a_batch(name, monkeypatch):
    together = on_cpu(name, 9)
    monkeypatch.setattr(padding, "_CPU_FRAMES", 1)
    assert_same_model(together, on_cpu(name, 9))


@pytest.mark.parametrize("name", FITS)
def test_autocast_does_not_reach_a_fit(name):
    expected = on_cpu(name, 9)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(on_cpu(name, 9), expected, atol=0, rtol=0)


def test_more_penalties_and_utterances_take_no_more_searches_or_waits():
    models = recognition.WordModels(["a", "b"], states=2, silence_states=1)

    def counts(batch, penalties):
        with imitating() as imitation:
            copy.deepcopy(models).to(DEVICE).decode_under(torch.randn(batch, 9, 5).to(DEVICE), None, penalties)
        return [imitation.total()[key] for key in COUNTED]

    assert counts(1, [None]) == counts(6, 14 * [None])


def test_sequences_of_both_devices_are_padded_where_the_first_is():
    with imitating():
        padded, lengths = padding.pad([torch.ones(1).to(DEVICE), torch.ones(2)])
        assert not padded.is_cpu and padded.tolist() == [[1, 0], [1, 1]] and lengths.tolist() == [1, 2]


def test_a_spool_crosses_to_the_device_in_batches(tmp_path):
    utterances, _ = speech(20)
    with imitating() as imitation:
        given = torch.cat(utterances).to(DEVICE).split([len(frames) for frames in utterances])
        imitation.counts.clear()
        read = list(Spool(given, tmp_path, DEVICE))
        counts = imitation.total()
        assert_close([frames.cpu() for frames in read], utterances)
    assert (counts["waits"], counts["copies"]) == (1, 1)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda x: x.view(2, 2).T.exp() + 1, [2, 0, 0]),
        (lambda x: bool(x.any()), [2, 1, 0]),
        (lambda x: x.tolist(), [1, 1, 0]),
        (lambda x: x[x > 0], [2, 1, 0]),
        (lambda x: x.new_tensor([1.0]), [1, 0, 1]),
    ],
)
def test_the_imitation_counts_what_cuda_would_do(call, expected):
    with imitating() as imitation:
        x = torch.ones(4).to(DEVICE)
        imitation.counts.clear()
        call(x)
        assert [imitation.total()[key] for key in COUNTED] == expected
        with pytest.raises(RuntimeError, match="both the host and the device"):
            x + torch.ones(4)
