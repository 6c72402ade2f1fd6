# Stereo-based stochastic mapping learns to clean features from pairs of clean and noisy speech.
# family: stereo
defaults:
  - parts/recognizer@ssm.recognizer
  - parts/stereo_mapper@ssm.mapper
  - _self_
ssm:
  _target_: torch_robust.experiments.systems.StereoSystem
  recognizer: {silence_floor: 0.0}
  noisy_copies: 2
  iterations: 8
