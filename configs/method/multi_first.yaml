# Multi-condition training on the features of algonquin_first.
# family: environment
defaults:
  - parts/recognizer@multi_first.recognizer
  - parts/layer@multi_first.cleaner
  - _self_
multi_first:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {variance_floor: 0.01, silence_floor: 0.0, gaussians: 6}
  noisy_copies: 2
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
