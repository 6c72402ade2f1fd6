# algonquin_discriminative, through two steps of EM on the noise.
# family: discriminative
defaults:
  - parts/discriminative@envem_discriminative
  - parts/recognizer@envem_discriminative.system.recognizer
  - parts/layer@envem_discriminative.system.cleaner.cleaner.layer
  - _self_
envem_discriminative:
  system:
    _target_: torch_robust.experiments.systems.CleanedSystem
    noise_estimator: ${noise_estimator}
    cleaner:
      _target_: torch_robust.environment.LevelMatched
      level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
      cleaner:
        _target_: torch_robust.EnvEM
        iterations: 2
        variance_floor: 0.05
        layer: {likelihood: {error_variance: 0.01}}
