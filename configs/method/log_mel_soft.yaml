# The thesis's soft scores on a log mel recogniser.
# family: environment
defaults:
  - parts/log_mel_recognizer@log_mel_soft.scorer.recognizer
  - _self_
log_mel_soft:
  _target_: torch_robust.experiments.systems.SoftSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  scorer:
    _target_: torch_robust.recognition.SoftScores
    likelihood: {_target_: torch_robust.InteractionLikelihood, error_variance: 0.05, phase_variance: 0.0, exponent: 0.75}
    iterations: 2
    recognizer: {variance_floor: 0.02}
