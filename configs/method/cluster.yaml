# Cluster reconstruction estimates which parts of the spectrogram noise covers, and rebuilds them from the rest.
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
