"""Switching linear dynamical systems, and their use on raw waveforms (Mesot and Barber 2007)."""

from torch_robust.switching.ar_slds import ARSLDS
from torch_robust.switching.noise_process import NoiseProcess
from torch_robust.switching.params import SwitchingParams
from torch_robust.switching.sar_hmm import SARHMM
from torch_robust.switching.slds import SwitchingLDS

__all__ = ["ARSLDS", "SARHMM", "NoiseProcess", "SwitchingLDS", "SwitchingParams"]
