# A feature HMM behind spectral subtraction, decoding one word.
# family: switching
defaults:
  - parts/recognizer@isolated_subtraction.recognizer
  - _self_
isolated_subtraction:
  _target_: torch_robust.experiments.systems.CleanedSystem
  isolated: true
  recognizer: {states: 10}
  noise_estimator: {_target_: torch_robust.environment.QuietFramesNoise, share: 0.15, reach: 1}
  cleaner: {_target_: torch_robust.environment.SpectralSubtraction, oversubtraction: 1.6, floor: 0.1, reach: 1}
