# Multi-condition training on cleaned features.
# family: environment
defaults:
  - parts/recognizer@multi_cleaned.recognizer
  - parts/layer@multi_cleaned.cleaner.cleaner
  - _self_
multi_cleaned:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {variance_floor: 0.01, silence_floor: 0.0, gaussians: 6}
  noisy_copies: 2
  noise_estimator: ${noise_estimator}
  cleaner:
    _target_: torch_robust.environment.LevelMatched
    cleaner: {likelihood: {error_variance: 0.01}}
