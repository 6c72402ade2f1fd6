# Estimated mask: bounded marginalisation on a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@marginal.scorer.recognizer
  - parts/noise_mask@marginal.mask
  - _self_
marginal:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  scorer:
    _target_: torch_robust.recognition.MarginalScores
