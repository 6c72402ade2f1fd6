"""Whisper's and NeMo's features, against the extractors that Transformers ships for those models."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode
from transformers import ParakeetFeatureExtractor, WhisperFeatureExtractor

from tests.helpers import noisy_digits
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust._utils.padding import pad
from torch_robust.environment import SpectralSubtraction


def whisper(waveform, bands=80, **settings):
    extractor = WhisperFeatureExtractor(feature_size=bands)
    return extractor(waveform.numpy(), sampling_rate=16000, return_tensors="pt", **settings).input_features[0].T


def references(name, waveform, bands):
    if name == "whisper":
        return whisper(waveform, bands, padding="longest")
    batch = ParakeetFeatureExtractor(feature_size=bands)(waveform.numpy(), sampling_rate=16000, return_tensors="pt")
    return batch.input_features[0, batch.attention_mask[0].bool()]


@pytest.mark.parametrize("bands", [80, 128])
@pytest.mark.parametrize("name", ["whisper", "nemo"])
def test_each_utterance_of_a_batch_has_the_toolkits_features(name, bands):
    noisy, speech = noisy_digits()
    utterances = [noisy, speech[:20010], 0.01 * noisy[:4159], noisy[:800]]
    preset = MelFrontEnd.preset(name, bands=None if bands == 80 else bands)
    features, lengths = MelFrontEnd(**preset.settings())(*pad(utterances))
    for row, utterance in enumerate(utterances):
        assert_close(features[row, : lengths[row]], references(name, utterance, bands), atol=1e-3, rtol=0)


def test_padding_to_30_seconds_gives_the_input_of_whisper():
    noisy, _ = noisy_digits()
    padded = torch.nn.functional.pad(noisy, (0, 480_000 - len(noisy)))
    assert_close(MelFrontEnd.preset("whisper")(padded[None]).log_mel[0], whisper(noisy), atol=1e-3, rtol=0)


@pytest.mark.parametrize("bands", [80, 128])
@pytest.mark.parametrize("counts", [[32000, 20010, 4159, 90, 0], [480_000, 479_900, 16000]], ids=["short", "full"])
def test_a_padded_batch_is_whispers_own_input(counts, bands):
    front_end = RobustFrontEnd.pretrained(name="small", preset=MelFrontEnd.preset("whisper", bands=bands))
    waveform = noisy_digits(seconds=2)[0].repeat(len(counts), 15)[:, : max(counts)]
    lengths = torch.tensor(counts)
    waveform = waveform.where(torch.arange(max(counts)) < lengths[:, None], torch.nan).requires_grad_()
    features, frame_lengths = front_end(waveform, lengths)
    assert frame_lengths.tolist() == [count // 160 for count in counts]
    for found, cleaned, count in zip(features, front_end.enhance(waveform, lengths).detach(), counts, strict=True):
        assert_close(found, whisper(cleaned[:count], bands), atol=1e-3, rtol=0)
    features.sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad[1].any() and not waveform.grad[1, counts[1] :].any()


def test_beyond_30_seconds_nothing_is_cut_off():
    noisy, _ = noisy_digits()
    features, _ = MelFrontEnd.preset("whisper").input_features(*pad([noisy.repeat(16), noisy]))
    assert_close(features[0], whisper(noisy.repeat(16), padding="longest", truncation=False), atol=1e-3, rtol=0)
    assert_close(features[1], whisper(noisy, max_length=16 * len(noisy)), atol=1e-3, rtol=0)


def test_padding_to_30_seconds_is_not_cleaned():
    front_end = RobustFrontEnd.pretrained(preset="whisper")
    waveform, lengths = 0.1 * torch.randn(2, 480_000), torch.tensor([16000, 9000])
    results, operations = [], []
    for batch in (waveform, waveform[:, :16000]):
        with FlopCounterMode(display=False) as counter:
            results.append(front_end(batch, lengths).log_mel)
        operations.append(counter.get_total_flops())
    assert_close(*results)
    assert operations[0] < 2 * operations[1]


@pytest.mark.slow
def test_one_graph_gives_whispers_input_at_all_lengths():
    front_end = RobustFrontEnd(MelFrontEnd(), SpectralSubtraction(), preset="whisper")
    graphs = []
    torch.compiler.reset()
    compiled = torch.compile(front_end, backend=lambda graph, _: graphs.append(graph) or graph.forward, fullgraph=True)
    for samples in (4000, 9001):
        waveform, lengths = torch.randn(2, samples), torch.tensor([samples - 9, 2000])
        torch._dynamo.maybe_mark_dynamic(waveform, 1)
        assert_close(compiled(waveform, lengths), front_end(waveform, lengths), atol=1e-3, rtol=0)
    assert len(graphs) == 1


@pytest.mark.parametrize("samples", [0, 1, 159])
@pytest.mark.parametrize("name", ["whisper", "nemo"])
def test_less_than_a_hop_has_no_frames(name, samples):
    features, lengths = MelFrontEnd.preset(name)(torch.ones(1, samples))
    assert lengths.tolist() == [0] and not features.any()


@pytest.mark.parametrize("preset", ["kaldi", "whisper", "nemo"])
@pytest.mark.parametrize("name", ["small", "general", "live"])
def test_a_packaged_front_end_brings_the_presets_features_nearer_to_clean_ones(name, preset):
    noisy, speech = noisy_digits()
    plain = MelFrontEnd.preset(preset)
    target = plain(speech[None] + 1e-3 * torch.randn(len(speech))).log_mel
    features, _ = RobustFrontEnd.pretrained(name=name, preset=preset)(noisy.requires_grad_()[None])
    error = (features - target).square().mean()
    assert error < 0.9 * (plain(noisy[None]).log_mel - target).square().mean()
    (gradient,) = torch.autograd.grad(error, noisy)
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: RobustFrontEnd(MelFrontEnd.preset("nemo"), SpectralSubtraction()), 'preset="nemo"'),
        (lambda: RobustFrontEnd.pretrained(8000, preset="whisper"), "16000 Hz, not 8000"),
        (lambda: RobustFrontEnd.pretrained(8000, preset=MelFrontEnd.preset("nemo")), "use one rate"),
        (lambda: RobustFrontEnd.pretrained(preset="wisper"), "kaldi, whisper, nemo"),
    ],
)
def test_a_mismatch_is_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()


@pytest.mark.parametrize("name", ["small", "general", "live"])
def test_every_unfrozen_parameter_gets_a_gradient_as_ddp_demands(name):
    front_end = RobustFrontEnd.pretrained(name=name, preset="kaldi").requires_grad_()
    front_end(noisy_digits(seconds=0.5)[0][None]).log_mel.sum().backward()
    assert {parameter.grad is not None for parameter in front_end.parameters() if parameter.requires_grad} == {True}
