# Stereo-based stochastic mapping.
defaults:
  - parts/recognizer@ssm.recognizer
  - parts/stereo_mapper@ssm.mapper
  - _self_
ssm:
  _target_: torch_robust.experiments.systems.StereoSystem
  noisy_copies: 2
  iterations: 8
