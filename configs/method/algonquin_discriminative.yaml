# algonquin, with its prior and likelihood trained on noisy speech for the fixed recogniser.
# family: discriminative
defaults:
  - parts/discriminative@algonquin_discriminative
  - parts/recognizer@algonquin_discriminative.system.recognizer
  - parts/layer@algonquin_discriminative.system.cleaner.cleaner
  - _self_
algonquin_discriminative:
  system:
    _target_: torch_robust.experiments.systems.CleanedSystem
    noise_estimator: ${noise_estimator}
    cleaner:
      _target_: torch_robust.environment.LevelMatched
      level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
      cleaner: {likelihood: {error_variance: 0.01}}
