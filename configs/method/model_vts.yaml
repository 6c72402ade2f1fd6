# Model-domain VTS with the environment re-estimated from decoding passes.
model_vts:
  _target_: torch_robust.experiments.systems.AdaptedSystem
  scorer:
    _target_: torch_robust.recognition.ModelVTS
    recognizer: ${recognizer.plain}
    noise_estimator: ${noise_estimator}
    exponent: 0.5
