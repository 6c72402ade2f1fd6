# algonquin_first with the noise Gaussian split into 2.
# family: environment
defaults:
  - parts/recognizer@algonquin_split2.recognizer
  - parts/layer@algonquin_split2.cleaner
  - _self_
algonquin_split2:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator:
    _target_: torch_robust.environment.SplitNoise
    estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20}
    parts: 2
    share: 0.5
  cleaner: {temperature: 4.0}
