# The noise is tracked causally, starting from the first 20 frames.
# family: environment
defaults:
  - parts/recognizer@algonquin_online.recognizer
  - parts/layer@algonquin_online.cleaner.layer
  - _self_
algonquin_online:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.environment.OnlineNoiseTracker
    forgetting: 0.98
    block: 10
    layer: {temperature: 3.0}
