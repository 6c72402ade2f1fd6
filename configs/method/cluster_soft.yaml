# cluster with a soft mask, and spectral subtraction on the reliable cells.
# family: missing
defaults:
  - parts/recognizer@cluster_soft.recognizer
  - parts/cluster@cluster_soft.reconstruction
  - parts/noise_mask@cluster_soft.mask
  - _self_
cluster_soft:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  mask: {softness: 1.0}
  subtraction: {_target_: torch_robust.environment.SpectralSubtraction, oversubtraction: 1.0, floor: 0.1}
