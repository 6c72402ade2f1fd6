# Oracle mask: cepstra of the cluster-based reconstruction.
# family: missing
defaults:
  - parts/recognizer@cluster_oracle.recognizer
  - parts/cluster@cluster_oracle.reconstruction
  - _self_
cluster_oracle:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: -5.0
