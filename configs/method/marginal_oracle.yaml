# Oracle mask: bounded marginalisation on a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@marginal_oracle.scorer.recognizer
  - _self_
marginal_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
  scorer:
    _target_: torch_robust.recognition.MarginalScores
