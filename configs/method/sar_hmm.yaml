# The switching autoregressive HMM, for isolated words.
# family: switching
defaults:
  - parts/sar_hmm@sar_hmm.model
  - _self_
sar_hmm:
  _target_: torch_robust.experiments.systems.WaveformSystem
