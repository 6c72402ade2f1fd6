# Oracle: Algonquin given the true noise's mean and variance.
# family: environment
defaults:
  - parts/recognizer@algonquin_true_noise.recognizer
  - parts/layer@algonquin_true_noise.cleaner
  - _self_
algonquin_true_noise:
  _target_: torch_robust.experiments.systems.CleanedSystem
