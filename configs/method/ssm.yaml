# Stereo-based stochastic mapping.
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
