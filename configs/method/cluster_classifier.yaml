# cluster with the trained Bayesian mask.
# family: missing
defaults:
  - parts/recognizer@cluster_classifier.recognizer
  - parts/cluster@cluster_classifier.reconstruction
  - parts/classifier_mask@cluster_classifier.mask
  - _self_
cluster_classifier:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  threshold_db: 0.0
