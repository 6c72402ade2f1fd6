# Algonquin at the recording's own level, then mean normalisation.
algonquin:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: ${recognizer.normalized}
  noise_estimator: ${noise_estimator}
  cleaner:
    _target_: torch_robust.environment.LevelMatched
    cleaner:
      _target_: torch_robust.AlgonquinLayer
      speech: ${prior}
      likelihood: {_target_: torch_robust.InteractionLikelihood, error_variance: 0.05, phase_variance: 0.0, exponent: 1.0}
      iterations: 3
      temperature: 4.0
