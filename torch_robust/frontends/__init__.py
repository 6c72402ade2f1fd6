"""The drop-ins: noisy waveforms to clean features or clean waveforms."""

import torch_robust.frontends.spectral  # noqa: F401  Loading looks among the subclasses of FrontEnd.
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.robust import RobustFrontEnd

__all__ = ["FrontEnd", "RobustFrontEnd"]
