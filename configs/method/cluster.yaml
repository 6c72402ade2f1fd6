# Estimated mask: cepstra of the cluster-based reconstruction.
# family: missing
defaults:
  - parts/recognizer@cluster.recognizer
  - parts/cluster@cluster.reconstruction
  - parts/noise_mask@cluster.mask
  - _self_
cluster:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  reconstruction: {temperature: 8.0}
