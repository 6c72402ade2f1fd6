# Model-domain vector Taylor series (VTS) leaves the features noisy, and adapts the recogniser to each recording's noise and channel.
# family: environment
defaults:
  - parts/plain_recognizer@model_vts.scorer.recognizer
  - _self_
model_vts:
  _target_: torch_robust.experiments.systems.AdaptedSystem
  scorer:
    _target_: torch_robust.recognition.ModelVTS
    recognizer: {gaussians: 6, variance_floor: 0.01, silence_floor: 0.0}
    noise_estimator: ${noise_estimator}
    exponent: 0.5
    passes: 2
    pass_penalty: 20.0
