"""Voice activity detection from what a front end keeps of its input, band by band."""

import itertools
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.chunking import in_blocks, is_plain_inference
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.precision import full_precision
from torch_robust.features import fourier
from torch_robust.features.spectra import in_hops, sine_window
from torch_robust.frontends.averages import moving_mean
from torch_robust.frontends.stream_state import StreamState, around

WEIGHTS_FOLDER = Path(__file__).parents[1] / "assets" / "speech_detectors"
DILATIONS = 1, 3, 9, 27
# In bins of 50 Hz. They end below 4 kHz, so that the sample rate does not matter.
_BAND_EDGES = 2, 4, 6, 8, 10, 12, 14, 17, 20, 24, 28, 33, 39, 46, 54, 63, 74
_LEVEL_FRAMES = 51
_CONTEXT_FRAMES = 2 * sum(DILATIONS) + _LEVEL_FRAMES  # No answer depends on a frame that is further away.
_BLOCK_FRAMES = 2000
_DYNAMIC_RANGE = 1e-7
_SILENCE = 1e-26  # So far below any sound that the floor follows the level.


@full_precision
def detector_features(cleaned: Tensor, noisy: Tensor, hop: int, filters: Tensor, state: StreamState | None) -> Tensor:
    """``(batch, hops, features)`` of two ``(batch, samples)`` with zero padding. All are ratios, so no level shows."""
    frames = torch.stack([in_hops(cleaned, hop), in_hops(noisy, hop)], 2)
    frames = frames - frames.mean(-1, keepdim=True)
    bins = fourier.transform(frames * sine_window(hop, frames), hop, "forward")[..., : len(filters), :]
    bands = bins.square().sum(-1) @ filters[: bins.shape[-2]].to(bins.dtype)
    totals = bands.sum(-1)
    totals = totals.minimum(totals[..., 1:])  # Filtering smears sound into digital silence.
    levels = moving_mean(around("totals", totals, _LEVEL_FRAMES, state), _LEVEL_FRAMES)
    floor = _DYNAMIC_RANGE * levels[..., 1:] + _SILENCE

    kept, heard = (bands + floor[..., None]).log().unbind(2)
    log_totals = (totals + floor).log()
    log_gain = (kept - heard).clamp_max(0)
    shape = heard - log_totals[..., 1:]
    loudness = log_totals - (levels + floor).log()
    return torch.cat([(log_gain / 2).exp(), log_gain / 4 + 1, shape / 3 + 1, loudness / 2], -1)


@full_precision
def detector_logits(features: Tensor, mask: Tensor, weights: dict[str, Tensor], state: StreamState | None) -> Tensor:
    """``(batch, hops)`` from residual dilated convolutions. ``mask`` is ``(batch, hops, 1)``, zero in the padding."""

    def layer(name: str, values: Tensor) -> Tensor:
        return values @ weights[f"{name}_weight"].to(values.dtype).T + weights[f"{name}_bias"].to(values.dtype)

    hops = features.shape[1]
    hidden = layer("first", features).relu()
    for dilation in DILATIONS:
        name = f"dilation{dilation}"
        extended = around(name, hidden * mask, 2 * dilation + 1, state)
        taps = torch.cat([extended.narrow(1, tap * dilation, hops) for tap in range(3)], -1)
        hidden = hidden + layer(name, taps).relu()
    return layer("last", hidden)[..., 0]


def band_filters() -> Tensor:
    """``(bins, bands)``, one where a bin lies in a band."""
    bins = torch.arange(_BAND_EDGES[-1])
    return torch.stack([(low <= bins) & (bins < high) for low, high in itertools.pairwise(_BAND_EDGES)], 1).float()


class SpeechDetector(Float32Module):
    """Its weights are constants of this library, which no model stores. See ``benchmarks/fit_speech_detectors.py``.

    Args:
        kind: The front ends that it was fitted to: "spectral", "causal" or "mel".
    """

    filters: Tensor

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.causal = kind == "causal"
        self.register_buffer("filters", band_filters(), persistent=False)
        for name, weight in safetensors.torch.load_file(WEIGHTS_FOLDER / f"{kind}.safetensors").items():
            self.register_buffer(name, weight.float(), persistent=False)

    def step(self, cleaned: Tensor, noisy: Tensor, mask: Tensor, hop: int, state: StreamState | None) -> Tensor:
        """``forward`` in one piece. A ``state`` makes it causal, and carries it from one piece to the next."""
        mask = in_hops(mask, hop)[..., :1].to(noisy.dtype)
        features = detector_features(cleaned, noisy, hop, self.filters, state)
        return detector_logits(features, mask, dict(self.named_buffers()), state).sigmoid() * mask[..., 0]

    def forward(self, cleaned: Tensor, noisy: Tensor, valid: Tensor, hop: int) -> Tensor:
        """``(batch, hops)`` probabilities, at least one each, from three ``(batch, samples)`` with zero padding."""
        signals = [signal if noisy.shape[1] else pad(signal, (0, 1)) for signal in (cleaned, noisy, valid)]

        def detected(cleaned: Tensor, noisy: Tensor, valid: Tensor) -> Tensor:
            return self.step(cleaned, noisy, valid, hop, StreamState() if self.causal else None)

        def block(first: int, last: int) -> tuple[Tensor]:
            return (detected(*(signal[:, first * hop : last * hop] for signal in signals)),)

        if not is_plain_inference(signals):
            return detected(*signals)
        return in_blocks(block, -(-signals[0].shape[1] // hop), _BLOCK_FRAMES, _CONTEXT_FRAMES)[0]
