"""Enhancement of audio as it arrives."""

from torch_robust.frontends.base import Streamed
from torch_robust.frontends.live import LiveFilter
from torch_robust.frontends.streaming import CausalState as CausalState
from torch_robust.frontends.streaming import StreamingEnhancer, StreamState

__all__ = ["LiveFilter", "StreamState", "Streamed", "StreamingEnhancer"]
