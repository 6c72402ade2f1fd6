"""What the two decoders have in common."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

Warn = Callable[[str], None]
"""Is told of any sound that is missing from the samples."""


class UnknownFormatError(Exception):
    """The decoder cannot open this part. The message is its library's reason."""


class DamageError(Exception):
    """The decoder cannot go on. The message reads well after the file's name."""


class Decoder(Protocol):
    rate: int
    channels: int
    deep: bool
    """Whether it has more than 16 bits."""
    promised: int
    """The length that the header gives, which may be wrong; 0 if it gives none."""

    def next_block(self) -> np.ndarray | None:
        """Some more float32 ``(samples, channels)``, or None at the end."""

    def jump(self, count: int) -> bool:
        """Pass over ``count`` samples without decoding them, if that can be done exactly."""

    def close(self) -> None: ...
