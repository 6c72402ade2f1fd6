"""Enhancement of audio as it arrives."""

from torch_robust._utils.moved import old_names
from torch_robust.frontends.base import Streamed
from torch_robust.frontends.live import LiveFilter
from torch_robust.frontends.streaming import StreamingEnhancer

__all__ = ["LiveFilter", "Streamed", "StreamingEnhancer"]
__getattr__ = old_names(__name__)
