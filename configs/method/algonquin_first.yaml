# Algonquin as in the thesis: noise from the first 20 frames, and a known level.
# family: environment
defaults:
  - parts/recognizer@algonquin_first.recognizer
  - parts/layer@algonquin_first.cleaner
  - _self_
algonquin_first:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
