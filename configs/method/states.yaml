# Estimated mask: cepstra of spectra filled in from marginalisation's best states.
# family: missing
defaults:
  - parts/recognizer@states.recognizer
  - parts/log_mel_recognizer@states.scorer.recognizer
  - parts/noise_mask@states.mask
  - _self_
states:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  scorer:
    _target_: torch_robust.recognition.MarginalScores
