# Estimated mask: cepstra of the correlation-based reconstruction.
# family: missing
defaults:
  - parts/recognizer@correlation.recognizer
  - parts/correlation@correlation.reconstruction
  - parts/noise_mask@correlation.mask
  - _self_
correlation:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
