# Mean-normalised cepstra with deltas and accelerations.
_target_: torch_robust.recognition.Recognizer
features: {_target_: torch_robust.features.RecognizerFeatures, cepstra: 13, derivatives: 2, normalize: true}
states: ${recognizer.states}
gaussians: ${recognizer.gaussians}
variance_floor: 0.8
silence_floor: 1.0
