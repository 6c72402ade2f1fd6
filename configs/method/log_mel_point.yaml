# Algonquin's mean into a log mel recogniser.
# family: environment
defaults:
  - parts/log_mel_recognizer@log_mel_point.recognizer
  - parts/layer@log_mel_point.cleaner
  - _self_
log_mel_point:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner: {temperature: 4.0}
