"""Decoding through libsndfile: uncompressed formats, FLAC, Vorbis and Opus in Ogg."""

from contextlib import ExitStack

import numpy as np
import soundfile

from torch_robust.data.audio.decoder import (
    BLOCK_SAMPLES,
    UNNAMED,
    Block,
    DamageError,
    Decoder,
    Format,
    Layout,
    UnknownFormatError,
    Warn,
)
from torch_robust.data.audio.parts import Part

_UNKNOWN_LENGTH = (1 << 63) - 1
_DEEP = "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAC_20", "ALAC_24", "ALAC_32"
_SEEKS_EXACTLY = "PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW"
_VORBIS_ORDER = {
    3: "FL FC FR",
    4: "FL FR BL BR",
    5: "FL FC FR BL BR",
    6: "FL FC FR BL BR LFE",
    7: "FL FC FR SL SR BC LFE",
    8: "FL FC FR SL SR BL BR LFE",
}


class _InOrder(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Otherwise soundfile seeks after every read, which fails in a FLAC of unknown length."""
        return False


def _layout(file: soundfile.SoundFile, part: Part) -> Layout:
    """libsndfile leaves channels in the file's order. Opus has that of Vorbis if its mapping family is 1."""
    is_surround = file.subtype == "VORBIS" or (file.subtype == "OPUS" and part.at(46, 1) == b"\x01")
    if is_surround and file.channels in _VORBIS_ORDER:
        return tuple(_VORBIS_ORDER[file.channels].split())
    return (UNNAMED,) * file.channels


class SndfileDecoder(Decoder):
    def __init__(self, part: Part, files: ExitStack, warn: Warn) -> None:
        part.seek(0)
        try:
            self.file = files.enter_context(_InOrder(part))
        except soundfile.LibsndfileError as error:
            raise UnknownFormatError(error.error_string.rstrip(".")) from None
        if self.file.subtype.startswith("MPEG"):
            raise UnknownFormatError("libsndfile would stop at a guess of its length")
        self.format = Format(self.file.samplerate, _layout(self.file, part))
        self.deep = self.file.subtype in _DEEP
        self.floating = self.file.subtype in ("FLOAT", "DOUBLE")
        self.promised = part.promised if self.file.frames == _UNKNOWN_LENGTH else self.file.frames
        self.position = 0
        self.blocks = iter(lambda: self._next_block(warn), None)

    def _next_block(self, warn: Warn) -> Block | None:
        # A read ends at the promised length, so that junk after it costs no samples.
        left = self.promised - self.position
        count = min(left, BLOCK_SAMPLES) if left > 0 else BLOCK_SAMPLES
        block = np.full((count, self.file.channels), np.nan, np.float32)
        try:
            block = self.file.read(out=block)
        except soundfile.LibsndfileError as error:
            if self.promised and left == 0 and np.isnan(block[0, 0]):
                return None
            cause = error.error_string.removeprefix("Error : ").rstrip(".")
            raise DamageError(f"damaged or cut short ({cause})") from None
        self.position += len(block)
        if len(block):
            return Block(block, self.format)
        if left > 0:
            warn(f"{left / self.format.rate:.2f} s of it are damaged or cut off, and were left out")
        return None

    def jump(self, count: int) -> bool:
        if (
            self.file.closed
            or not self.file.subtype.startswith(_SEEKS_EXACTLY)
            or self.position + count >= self.promised
        ):
            return False
        try:
            self.position = self.file.seek(self.position + count)
        except soundfile.LibsndfileError:
            raise DamageError("damaged or cut short before the start that was asked for") from None
        return True
