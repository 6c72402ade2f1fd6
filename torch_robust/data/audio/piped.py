"""Samples from a pipe, as soon as they arrive."""

import io
import math
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soundfile

from torch_robust._utils import signals
from torch_robust.data.audio import wav
from torch_robust.data.audio.parts import TAGS
from torch_robust.data.audio.recording import MAX_CHANNELS, AudioError
from torch_robust.data.audio.scale import ScaleMeter

_SUBTYPES = {(1, 8): "PCM_U8", (1, 16): "PCM_16", (1, 24): "PCM_24", (1, 32): "PCM_32"}
_SUBTYPES |= {(3, 32): "FLOAT", (3, 64): "DOUBLE", (6, 8): "ALAW", (7, 8): "ULAW"}
_MAGIC = b"RIFF", b"RF64"
_OTHER_FILES = re.compile(
    rb"RIF[FX]|riff|FORM|fLaC|OggS|caff|wvpk|NIST_1A|#!AMR|\.snd|ID3[\x02-\x04]|\x1aE\xdf\xa3|....ftyp", re.DOTALL
)
_LEAST_PLACEHOLDER = 0x7FFF0000  # Where they cannot know the size, FFmpeg, SoX and arecord write this or more.
_TRAILER = re.compile(rb"\0?[A-Za-z_][\w ]{3}...\0", re.DOTALL)  # The name and the size of a chunk.
_READ_BYTES = 1 << 16


class Encoding(NamedTuple):
    rate: int
    channels: int = 1
    subtype: str = "PCM_16"
    bits: int = 16
    mask: int | None = None


def _encoding(layout: bytes) -> Encoding:
    kind, channels, rate, _, _, bits, mask, inner_kind = struct.unpack_from("<HHIIHH4xIH", layout.ljust(26, b"\0"))
    subtype = _SUBTYPES.get((inner_kind if kind == wav.EXTENSIBLE else kind, bits))
    if subtype is None or not 0 < channels <= MAX_CHANNELS:
        raise AudioError(f"the piped WAV must hold uncompressed samples in at most {MAX_CHANNELS} channels")
    return Encoding(rate, channels, subtype, bits, mask if kind == wav.EXTENSIBLE else None)


def _is_wav(head: bytes) -> bool:
    return head.startswith(_MAGIC) and head[8:] == b"WAVE"


class PipedAudio:
    """WAV or, if a ``rate`` is given, one channel at that rate: raw 16-bit samples, or WAV again."""

    def __init__(self, stream: io.BufferedIOBase, rate: int | None) -> None:
        self._stream = stream
        self._left = math.inf
        self._first_samples = b""
        head = stream.read(12)
        if rate is None or _is_wav(head):
            self.encoding = self._read_header(head)
        elif _OTHER_FILES.match(head):
            raise AudioError("the piped input is an audio file, and not raw samples; convert it to WAV")
        else:
            self.encoding = Encoding(rate)
            self._first_samples = head
        if rate is not None and self.encoding[:2] != (rate, 1):
            raise AudioError(
                f"--rate means one channel at {rate} Hz, but the piped WAV has {self.encoding.channels} at "
                f"{self.encoding.rate} Hz; leave --rate out"
            )

    def _read_header(self, head: bytes) -> Encoding:
        if not _is_wav(head):
            raise AudioError("the piped input is not WAV; for raw 16-bit samples, give their rate with --rate")
        layout = b""
        while len(head := self._stream.read(8)) == 8:
            name, size = struct.unpack("<4sI", head)
            if name == b"data":
                self._left = size if 0 < size < _LEAST_PLACEHOLDER else math.inf
                return _encoding(layout)
            body = self._stream.read(min(size + size % 2, wav.LARGEST_METADATA))
            layout = body if name == b"fmt " else layout
        raise AudioError("the piped WAV ends within its header")

    def _after_declared_samples(self) -> bytes:
        """Another file may follow, or chunks and tags, or more samples than the header knew of."""
        head = self._stream.read(12)
        self._left = math.inf
        if head.removeprefix(b"\0").startswith(_MAGIC):
            head = head[1:] + self._stream.read(1) if head[0] == 0 else head
            if self._read_header(head) != self.encoding:
                raise AudioError("the pipe joins WAV files of different formats; convert them to one")
            return b""
        if len(head) > 1 and not _TRAILER.match(head) and not head.startswith(TAGS):
            return head
        while head and not any(magic in head for magic in _MAGIC):
            head = self._stream.read1(_READ_BYTES)
        if head:
            raise AudioError("the pipe joins WAV files with chunks between them; send them as one stream")
        return b""

    def _pieces(self) -> Iterator[bytes]:
        yield self._first_samples
        while piece := self._stream.read1(int(min(self._left, _READ_BYTES))):
            self._left -= len(piece)
            yield piece
            if not self._left:
                yield self._after_declared_samples()

    def blocks(self) -> Iterator[np.ndarray]:
        """Float32 ``(samples, channels)``."""
        rate, channels, subtype, bits, _ = self.encoding
        raw = {"format": "RAW", "samplerate": rate, "channels": channels, "subtype": subtype, "endian": "LITTLE"}
        held = b""
        meter = ScaleMeter()
        for piece in self._pieces():
            held += piece
            if whole := len(held) - len(held) % (channels * bits // 8):
                with signals.deferred():
                    samples, _ = soundfile.read(io.BytesIO(held[:whole]), dtype="float32", always_2d=True, **raw)
                held = held[whole:]
                meter.add(samples)
                if meter.full_scale != 1:  # What has gone out cannot be scaled any more.
                    raise AudioError("the piped floats lie far beyond full scale; scale them to 1, or send integers")
                yield samples
