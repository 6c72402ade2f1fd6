# Estimated mask: state-based imputation on a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@imputed.scorer.recognizer
  - parts/noise_mask@imputed.mask
  - _self_
imputed:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  scorer:
    _target_: torch_robust.recognition.ImputedScores
