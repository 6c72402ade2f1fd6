"""Decoding through libsndfile: uncompressed formats, FLAC, Vorbis and Opus in Ogg."""

import numpy as np
import soundfile

from torch_robust.data.audio.decoder import DamageError, UnknownFormatError, Warn
from torch_robust.data.audio.parts import Part

_BLOCK = 1 << 16
_UNKNOWN_LENGTH = (1 << 63) - 1
_DEEP = "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAC_20", "ALAC_24", "ALAC_32"
_SEEKS_EXACTLY = "PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW"


class _InOrder(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Otherwise soundfile seeks after every read, which fails in a FLAC of unknown length."""
        return False


class SndfileDecoder:
    def __init__(self, part: Part, warn: Warn) -> None:
        part.seek(0)
        try:
            self.file = _InOrder(part)
        except soundfile.LibsndfileError as error:
            raise UnknownFormatError(error.error_string.rstrip(".")) from None
        if self.file.subtype.startswith("MPEG"):
            self.close()
            raise UnknownFormatError("libsndfile would stop at a guess of its length")
        self.rate = self.file.samplerate
        self.channels = self.file.channels
        self.deep = self.file.subtype in _DEEP
        self.promised = part.promised if self.file.frames == _UNKNOWN_LENGTH else self.file.frames
        self.position = 0
        self.warn = warn

    def next_block(self) -> np.ndarray | None:
        # A read ends at the promised length, so that junk after it costs no samples.
        left = self.promised - self.position
        count = min(left, _BLOCK) if left > 0 else _BLOCK
        block = np.full((count, self.channels), np.nan, np.float32)
        try:
            block = self.file.read(out=block)
        except soundfile.LibsndfileError as error:
            if self.promised and left == 0 and np.isnan(block[0, 0]):
                return None
            cause = error.error_string.removeprefix("Error : ").rstrip(".")
            raise DamageError(f"damaged or cut short ({cause})") from None
        self.position += len(block)
        if len(block):
            return block
        if left > 0:
            self.warn(f"{left / self.rate:.2f} s of it are damaged or cut off, and were left out")
        return None

    def jump(self, count: int) -> bool:
        if not self.file.subtype.startswith(_SEEKS_EXACTLY) or self.position + count >= self.promised:
            return False
        try:
            self.position = self.file.seek(self.position + count)
        except soundfile.LibsndfileError:
            raise DamageError("damaged or cut short before the start that was asked for") from None
        return True

    def close(self) -> None:
        self.file.close()
