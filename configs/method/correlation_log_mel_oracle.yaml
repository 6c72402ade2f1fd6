# Oracle mask: the correlation-based reconstruction into a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@correlation_log_mel_oracle.recognizer
  - parts/correlation@correlation_log_mel_oracle.reconstruction
  - _self_
correlation_log_mel_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
