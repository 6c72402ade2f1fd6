# algonquin_first without mean normalisation.
# family: environment
defaults:
  - parts/plain_recognizer@algonquin_plain.recognizer
  - parts/layer@algonquin_plain.cleaner
  - _self_
algonquin_plain:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
