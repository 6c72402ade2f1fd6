# The autoregressive SLDS: a SAR-HMM that was trained on clean speech, with a model of white noise added.
# family: switching
defaults:
  - parts/sar_hmm@ar_slds.model.model
  - _self_
ar_slds:
  _target_: torch_robust.experiments.systems.WaveformSystem
  model:
    _target_: torch_robust.switching.ARSLDS
    noise_order: 0
    noise_grid: [1.3]
    noise_iterations: 0
    gain_iterations: 4
