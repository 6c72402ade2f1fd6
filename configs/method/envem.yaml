# The noise is learnt by EM, starting from the first 20 frames.
# family: environment
defaults:
  - parts/recognizer@envem.recognizer
  - parts/layer@envem.cleaner.layer
  - _self_
envem:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.EnvEM
    iterations: 4
    variance_floor: 0.05
    layer: {likelihood: {error_variance: 0.01}}
