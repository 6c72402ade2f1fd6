# Algonquin infers the clean features from a model of speech and an estimate of the noise, at the recording's own level and channel.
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
