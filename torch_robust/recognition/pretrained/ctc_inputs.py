"""The input of each family of CTC models, as its feature extractor gives it, but differentiable."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.padding import masked, time_mean, valid_steps
from torch_robust.features.mel import MelFrontEnd
from torch_robust.recognition.pretrained.windows import RATE

_PRESETS = {"ParakeetFeatureExtractor": "nemo", "SeamlessM4TFeatureExtractor": "kaldi"}
_NEMO_SETTINGS = {"hop_length": 160, "win_length": 400, "n_fft": 512, "preemphasis": 0.97}


def normalized_waveform(extractor: Any, waveform: Tensor, lengths: Tensor | None, epsilon: float = 1e-7) -> Tensor:
    """With zero mean and unit variance over each item's own samples, if the extractor is set to that."""
    if not extractor.do_normalize:
        return waveform
    valid = valid_steps(waveform, lengths)
    centred = masked(waveform[..., None] - time_mean(waveform[..., None], valid), valid)
    return (centred * (time_mean(centred.square(), valid) + epsilon).rsqrt())[..., 0]


def _w2v_bert(extractor: Any, log_mel: Tensor) -> Tensor:
    """Each band is normalised, and frames are stacked."""
    variance, mean = torch.var_mean(log_mel, 1, keepdim=True)
    features = (log_mel - mean) * (variance + 1e-7).rsqrt()
    return features.unfold(1, extractor.stride, extractor.stride).mT.flatten(2)


def _lasr(extractor: Any, waveform: Tensor) -> Tensor:
    frames = waveform.unfold(1, extractor.win_length, extractor.hop_length)
    window = torch.hann_window(extractor.win_length, periodic=False, dtype=frames.dtype, device=frames.device)
    power = torch.fft.rfft(window * frames, extractor.n_fft).abs().square()
    return (power @ extractor.mel_filters.to(power)).clamp_min(1e-5).log()


def _granite(extractor: Any, waveform: Tensor) -> Tensor:
    """Log mel on Whisper's scale, with deltas, and with frames stacked."""
    from torchaudio.functional import compute_deltas  # It loads only beside some builds of torch.

    hop = extractor.hop_length
    stack = extractor.frame_stacking
    frames = stack * -(-(waveform.shape[1] // hop) // stack)
    waveform = pad(waveform, (0, max(0, (frames - 1) * hop + 1 - waveform.shape[1])))
    mel_spectrogram = copy.deepcopy(extractor.mel_filters).to(waveform)
    log_mel = mel_spectrogram(waveform)[..., :frames].clamp_min(1e-10).log10()
    log_mel = log_mel.maximum(log_mel.max() - extractor.logmel_floor_db) / 4 + 1
    features = torch.cat([log_mel, compute_deltas(log_mel, extractor.delta_win_length)], 1)
    return rearrange(features, "1 bands (time stack) -> 1 time (stack bands)", stack=stack)


# Those with a preset take its log mel, and the others the waveform.
_INPUTS: dict[str, Callable[[Any, Tensor], Tensor]] = {
    "Wav2Vec2FeatureExtractor": lambda extractor, waveform: normalized_waveform(extractor, waveform, None),
    "OmniASRFeatureExtractor": lambda extractor, waveform: normalized_waveform(extractor, waveform, None, 1e-5)[None],
    "ParakeetFeatureExtractor": lambda _, log_mel: log_mel,
    "SeamlessM4TFeatureExtractor": _w2v_bert,
    "LasrFeatureExtractor": _lasr,
    "GraniteSpeech5FeatureExtractor": _granite,
}


def mel_front_end(extractor: Any) -> MelFrontEnd | None:
    """The one that ``model_input`` needs. An extractor that it cannot follow is refused."""
    kind = type(extractor).__name__
    if kind not in _INPUTS:
        raise ValueError(f"its {kind} is not supported")
    if extractor.sampling_rate != RATE:
        raise ValueError(f"it takes {extractor.sampling_rate} Hz, and only models for {RATE} Hz are supported")
    if kind not in _PRESETS:
        return None
    if _PRESETS[kind] == "nemo" and any(getattr(extractor, key) != value for key, value in _NEMO_SETTINGS.items()):
        raise ValueError(f"its {kind} is supported only with {_NEMO_SETTINGS}")
    return MelFrontEnd.preset(_PRESETS[kind], bands=extractor.feature_size)


def model_input(extractor: Any, mel: MelFrontEnd | None, waveform: Tensor) -> Tensor:
    """For ``(1, samples)`` without padding."""
    with torch.autocast(waveform.device.type, enabled=False):
        return _INPUTS[type(extractor).__name__](extractor, waveform if mel is None else mel(waveform).log_mel)
