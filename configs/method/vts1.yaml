# Feature-domain VTS of order 1.
# family: environment
defaults:
  - parts/recognizer@vts1.recognizer
  - _self_
vts1:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.environment.FeatureVTS
    speech: {_target_: torch_robust.GaussianMixture, components: "${prior.components}"}
    order: 1
    error_variance: 0.3
    temperature: 2.0
    exponent: 0.75
