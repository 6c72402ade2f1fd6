# algonquin_first, with its variance carried into the cepstral recogniser.
# family: environment
defaults:
  - parts/recognizer@algonquin_uncertain.recognizer
  - parts/layer@algonquin_uncertain.cleaner
  - _self_
algonquin_uncertain:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  uncertainty: 0.2
