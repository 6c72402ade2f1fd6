# algonquin_first with the noise Gaussian split into 4.
# family: environment
defaults:
  - parts/recognizer@algonquin_split4.recognizer
  - parts/layer@algonquin_split4.cleaner
  - _self_
algonquin_split4:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator:
    _target_: torch_robust.environment.SplitNoise
    estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20}
    parts: 4
    share: 0.5
  cleaner: {temperature: 4.0}
