# Estimated mask: the correlation-based reconstruction into a log mel recogniser.
# family: missing
defaults:
  - parts/log_mel_recognizer@correlation_log_mel.recognizer
  - parts/correlation@correlation_log_mel.reconstruction
  - parts/noise_mask@correlation_log_mel.mask
  - _self_
correlation_log_mel:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
