# Algonquin at the recording's own level and channel, then mean normalisation.
# family: environment
defaults:
  - parts/recognizer@algonquin.recognizer
  - parts/layer@algonquin.cleaner.cleaner
  - _self_
algonquin:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: ${noise_estimator}
  cleaner:
    _target_: torch_robust.environment.LevelMatched
    level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
    cleaner: {likelihood: {error_variance: 0.01}}
