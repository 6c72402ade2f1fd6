# algonquin_first with a Markov chain over the speech components.
# family: environment
defaults:
  - parts/recognizer@algonquin_dynamic.recognizer
  - parts/layer@algonquin_dynamic.cleaner.layer
  - _self_
algonquin_dynamic:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.environment.DynamicAlgonquin
    independence: 0.01
    layer: {temperature: 6.0}
