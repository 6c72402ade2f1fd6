# Spectral subtraction on the mel bands.
# family: baseline
defaults:
  - parts/recognizer@spectral_subtraction.recognizer
  - _self_
spectral_subtraction:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner: {_target_: torch_robust.environment.SpectralSubtraction, oversubtraction: 1.6, floor: 0.3, exponent: 1.0, reach: 3}
