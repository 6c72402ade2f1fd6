"""What the two decoders have in common."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

BLOCK_SAMPLES = 1 << 16
UNNAMED = "NONE"

Layout = tuple[str, ...]
"""FFmpeg's name for each channel, such as FL for front left, or ``UNNAMED``."""
Warn = Callable[[str], None]
"""Is told of any sound that is missing from the samples, or changed."""


class UnknownFormatError(Exception):
    """The decoder cannot open this part. The message is its library's reason."""


class DamageError(Exception):
    """The decoder cannot go on. The message reads well after the file's name."""


class Format(NamedTuple):
    rate: int
    layout: Layout


class Block(NamedTuple):
    samples: np.ndarray
    """Float32 ``(samples, channels)``."""
    format: Format


class Decoder:
    format: Format
    """That of the first block. Later ones may differ."""
    deep: bool
    """Whether it has more than 16 bits."""
    floating: bool
    """Whether it stores floats, which need not have full scale 1."""
    promised: int
    """The length that the header gives, which may be wrong; 0 if it gives none."""
    blocks: Iterator[Block]

    def jump(self, count: int) -> bool:
        """Pass over ``count`` samples without decoding them, if that can be done exactly."""
        return False
