# vts1 as in the thesis, whose variances leave out that of the noise.
# family: environment
defaults:
  - parts/recognizer@vts1_thesis.recognizer
  - _self_
vts1_thesis:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.environment.FeatureVTS
    speech: {_target_: torch_robust.GaussianMixture, components: "${prior.components}"}
    order: 1
    point_noise: true
    error_variance: 1.0
    temperature: 8.0
    exponent: 0.75
