"""Where there is speech, and how far it stands above the noise, as the recommended front end finds it."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torch_robust._utils.padding import pad
from torch_robust.data.batches import map_by_duration, network_seconds
from torch_robust.features.spectra import FRAMES_PER_SECOND, hop_at, in_hops
from torch_robust.frontends.base import FrontEnd, dry_share
from torch_robust.recognition.pretrained.windows import RATE, in_context

HOP = hop_at(RATE)
SPEECH = 0.5
"""The probability above which a frame counts as speech."""
_MARGIN = FRAMES_PER_SECOND // 2
_TINY = 1e-30
_MOST_DB = 60  # Beyond it, there is nothing to measure on one side.

Activity = np.ndarray
"""A record for each frame: its ``place`` in the recording, its ``probability`` of speech, the highest one ``nearby``,
and the power of the ``speech`` and of the ``noise``."""
_RECORD = np.dtype([("place", "i8"), *((name, "f8") for name in ("probability", "nearby", "speech", "noise"))])


@functools.cache
def detector(device: torch.device) -> FrontEnd:
    """It is shared, so nothing may change it."""
    with torch.device("cpu"):
        return FrontEnd.pretrained().to(device, torch.float32)


@torch.no_grad()
def detect(noisy: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, list[Activity]]:
    """The speech in a ``(batch, samples)`` with zero padding, and each item's activity."""
    noisy = noisy.float()
    speech, probability, frame_lengths = detector(noisy.device).enhance_and_detect(noisy, lengths, dry=0.0)
    nearby = max_pool1d(probability, 2 * _MARGIN + 1, 1, _MARGIN)
    powers = (in_hops(part, HOP).square().mean(2) for part in (speech, noisy - speech))
    columns = torch.stack([probability, nearby, *powers], 1).cpu().numpy()
    pairs = zip(columns, frame_lengths.tolist(), strict=True)
    return speech, [np.rec.fromarrays([np.arange(count), *own[:, :count]], _RECORD) for own, count in pairs]


def activities(waveforms: Sequence[Tensor]) -> list[Activity]:
    """Of several ``(samples,)`` on one device, in batches."""
    samples = network_seconds(waveforms[0].device) * RATE if waveforms else 0
    return map_by_duration(lambda rows: detect(*pad(rows))[1], waveforms, samples)


def detect_in_blocks(
    blocks: Iterable[Tensor], device: torch.device, dry: float | None = 1.0
) -> Iterator[tuple[Tensor, Activity]]:
    """A recording of any length with its activity, block by block. The same pass cleans it, unless ``dry`` is 1."""
    front_end = detector(device)
    done = 0
    for samples, own in in_context(blocks, front_end.context_seconds * RATE):
        noisy = samples[None].to(device)
        speech, (activity,) = detect(noisy)
        audio = (noisy if dry == 1 else front_end._mixed(speech, noisy, dry_share(front_end, dry)))[0, own]
        activity = activity[own.start // HOP : own.stop and own.stop // HOP]
        activity["place"] += done - own.start // HOP
        done += len(activity)
        yield audio, activity


def with_activity(blocks: Iterable[Tensor], found: Iterable[Activity]) -> Iterator[tuple[Tensor, Activity]]:
    """A version of a recording, in the blocks in which its activity was ``found``."""
    remaining = iter(blocks)
    held = next(remaining)
    for activity in found:
        while len(held) < len(activity) * HOP and (block := next(remaining, None)) is not None:
            held = torch.cat([held, block])
        samples, held = held.tensor_split([len(activity) * HOP])
        yield samples, activity


def snr_db(activity: Activity) -> float:
    """The power of the speech while it lasts, over that of the noise."""
    speech = np.average(activity["speech"], weights=activity["probability"] + _TINY)
    ratio = (speech + _TINY) / (activity["noise"].mean() + _TINY)
    return float(np.clip(10 * np.log10(ratio), -_MOST_DB, _MOST_DB))
