# ar_slds with a model of autoregressive noise.
# family: switching
defaults:
  - parts/sar_hmm@ar_slds_coloured.model.model
  - _self_
ar_slds_coloured:
  _target_: torch_robust.experiments.systems.WaveformSystem
  model:
    _target_: torch_robust.switching.ARSLDS
    noise_order: 4
    noise_grid: [1.3]
    noise_iterations: 0
    gain_iterations: 4
