"""The drop-ins: noisy waveforms to clean features or clean waveforms."""

from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.robust import RobustFrontEnd

__all__ = ["FrontEnd", "RobustFrontEnd"]
