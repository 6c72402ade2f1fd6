# Algonquin with a prior that is diagonal in cepstra.
# family: environment
defaults:
  - parts/recognizer@algonquin_cepstral.recognizer
  - _self_
algonquin_cepstral:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.environment.CepstralAlgonquin
    components: ${prior.components}
    shortlist: null
    iterations: 2
    noise_correlation: 0.5
    error_variance: 0.05
    temperature: 1.0
    exponent: 0.75
