# SPLICE: one correction for each region of the noisy features.
# family: stereo
defaults:
  - parts/recognizer@splice.recognizer
  - _self_
splice:
  _target_: torch_robust.experiments.systems.StereoSystem
  recognizer: {silence_floor: 0.0}
  noisy_copies: 2
  iterations: 8
  mapper: {_target_: torch_robust.stereo.Splice, components: 1024, size: 39, temperature: 1.0}
