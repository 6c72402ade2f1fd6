# Estimated mask: the cluster-based reconstruction into a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@cluster_log_mel.recognizer
  - parts/cluster@cluster_log_mel.reconstruction
  - parts/noise_mask@cluster_log_mel.mask
  - _self_
cluster_log_mel:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  reconstruction: {temperature: 8.0}
