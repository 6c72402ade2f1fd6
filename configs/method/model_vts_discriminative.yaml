# model_vts, with the way that noise acts on each state trained for the fixed recogniser.
# family: discriminative
defaults:
  - parts/discriminative@model_vts_discriminative
  - parts/plain_recognizer@model_vts_discriminative.system.scorer.recognizer
  - _self_
model_vts_discriminative:
  system:
    _target_: torch_robust.experiments.systems.AdaptedSystem
    scorer:
      _target_: torch_robust.recognition.ModelVTS
      recognizer: {gaussians: 6, variance_floor: 0.01, silence_floor: 0.0}
      noise_estimator: ${noise_estimator}
      learnable: true
