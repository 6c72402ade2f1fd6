# Oracle mask: the cluster-based reconstruction into a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@cluster_log_mel_oracle.recognizer
  - parts/cluster@cluster_log_mel_oracle.reconstruction
  - _self_
cluster_log_mel_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
