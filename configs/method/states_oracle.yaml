# Oracle mask: cepstra of spectra filled in from marginalisation's best states.
# family: missing
defaults:
  - parts/recognizer@states_oracle.recognizer
  - parts/log_mel_recognizer@states_oracle.scorer.recognizer
  - _self_
states_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
  scorer:
    _target_: torch_robust.recognition.MarginalScores
