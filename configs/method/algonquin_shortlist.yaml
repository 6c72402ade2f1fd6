# algonquin, iterating only the components that score best at first.
# family: environment
defaults:
  - parts/recognizer@algonquin_shortlist.recognizer
  - parts/layer@algonquin_shortlist.cleaner.cleaner
  - _self_
algonquin_shortlist:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: ${noise_estimator}
  cleaner:
    _target_: torch_robust.environment.LevelMatched
    level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
    cleaner: {likelihood: {error_variance: 0.01}, shortlist: 32}
