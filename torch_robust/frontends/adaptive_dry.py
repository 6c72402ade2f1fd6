"""Observation adding (Iwamoto et al. 2022) that rises with the SNR, until a quiet recording passes unchanged.

Recognisers gain nothing from the removal of faint noise, and lose by any speech that goes with it.
"""

import math

import torch
from torch import Tensor

from torch_robust.features.spectra import in_hops
from torch_robust.frontends.averages import running_average
from torch_robust.frontends.networks.inputs import SILENCE
from torch_robust.frontends.stream_state import StreamState

_DECAY = 0.98  # For each hop, so powers are averaged over a second.
_KNEE = 15 * math.log(10) / 10  # 15 dB. From there, dry grows tenfold in every 5 dB.
_MOST_NATS = 10


def _log_snr(cleaned: Tensor, noisy: Tensor, state: StreamState | None) -> Tensor:
    """``(batch, time)`` from ``(batch, time, hop)``: the power that was kept, over that which was removed.

    It is measured with and without pre-emphasis, and the lower one counts, so that neither a hum nor a whine passes.
    """
    parts = torch.stack([cleaned, noisy - cleaned], 2)
    emphasised = parts[..., 1:] - parts[..., :-1]
    by_hop = torch.stack([parts.square().mean(-1), emphasised.square().mean(-1)], -1)
    powers = running_average("powers", by_hop, _DECAY, state)
    kept, removed = (powers + SILENCE).log().unbind(2)
    return (kept - removed).amin(-1)


def adaptively_mixed(cleaned: Tensor, noisy: Tensor, dry: float, hop: int, state: StreamState | None) -> Tensor:
    """Two ``(batch, samples)`` with zero padding, mixed. A ``state`` makes it causal."""
    samples = noisy.shape[1]
    cleaned = in_hops(cleaned, hop)
    noisy = in_hops(noisy, hop)
    growth = (2 * (_log_snr(cleaned, noisy, state) - _KNEE).clamp(0, _MOST_NATS)).exp()
    return cleaned.lerp(noisy, (dry * growth).clamp_max(1)[..., None]).flatten(1).narrow(1, 0, samples)
