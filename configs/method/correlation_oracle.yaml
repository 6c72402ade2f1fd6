# Oracle mask: cepstra of the correlation-based reconstruction.
# family: missing
defaults:
  - parts/recognizer@correlation_oracle.recognizer
  - parts/correlation@correlation_oracle.reconstruction
  - _self_
correlation_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
