"""The bytes of a WAV file. libsndfile writes no chunk that it does not know, and hides the cause of a failed write."""

import struct
from collections.abc import Iterable, Mapping

import numpy as np

from torch_robust.data.audio.parts import Part, chunks

_SPEAKER_NAMES = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"
SPEAKERS = _SPEAKER_NAMES.split()
"""In the order of the bits of a channel mask, which is also that of the channels."""
EXTENSIBLE = 0xFFFE
_PCM_GUID = bytes.fromhex("0100000000001000800000aa00389b71")
_UNKNOWN_SIZE = 0xFFFFFFFF
LARGEST_METADATA = 1 << 24

Chunk = tuple[bytes, bytes]
"""A name and its content."""


def _packed(named: Iterable[Chunk]) -> bytes:
    return b"".join(name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for name, body in named)


def info_chunk(tags: Mapping[bytes, bytes]) -> Chunk:
    return b"LIST", b"INFO" + _packed((name, text + b"\0") for name, text in tags.items())


def read_chunks(whole: Part, offset: int = 12) -> list[Chunk]:
    """All but the samples."""
    found = [(name, start, size) for name, start, size in chunks(whole, "little", offset) if name != b"data"]
    return [(name, whole.at(start, size)) for name, start, size in found if size <= LARGEST_METADATA]


def read_info(whole: Part) -> dict[bytes, bytes]:
    """The tags of its INFO lists."""
    tags: dict[bytes, bytes] = {}
    for name, start, size in chunks(whole, "little"):
        if name == b"LIST" and whole.at(start, 4) == b"INFO":
            tags |= {tag: text.rstrip(b"\0") for tag, text in read_chunks(whole.cut(start, start + size), 4)}
    return tags


def header(
    rate: int, channels: int, bits: int, samples: int | None, mask: int | None = None, extra: Iterable[Chunk] = ()
) -> bytes:
    """All that precedes the samples, whose number is None for a pipe. Past 4 GB the file is RF64."""
    step = channels * bits // 8
    layout = struct.pack("<HHIIHH", 1 if mask is None else EXTENSIBLE, channels, rate, rate * step, step, bits)
    if mask is not None:
        layout += struct.pack("<HHI", 22, bits, mask) + _PCM_GUID
    before = _packed([(b"fmt ", layout), *extra]) + b"data"
    unknown = struct.pack("<I", _UNKNOWN_SIZE)
    if samples is None:
        return b"RIFF" + unknown + b"WAVE" + before + unknown
    size = samples * step
    total = 8 + len(before) + size + size % 2
    if total < _UNKNOWN_SIZE:
        return b"RIFF" + struct.pack("<I", total) + b"WAVE" + before + struct.pack("<I", size)
    sizes = _packed([(b"ds64", struct.pack("<QQQI", total + 36, size, samples, 0))])
    return b"RF64" + unknown + b"WAVE" + sizes + before + unknown


def pcm(samples: np.ndarray, bits: int) -> bytes:
    """``(samples, channels)`` with full scale 1, rounded as libsndfile rounds them."""
    wide = np.rint(samples.astype(np.float64) * 2**31).clip(-(2**31), 2**31 - 1).astype("<i4", order="C")
    return wide.reshape(-1, 1).view(np.uint8)[:, 4 - bits // 8 :].tobytes()
