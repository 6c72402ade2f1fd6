# Methods take one of these. Change the size of all with recognizer.states and recognizer.gaussians.
states: 12
gaussians: 4
normalized:
  _target_: torch_robust.recognition.Recognizer
  features: {_target_: torch_robust.features.RecognizerFeatures, cepstra: 13, derivatives: 2, normalize: true}
  states: ${recognizer.states}
  gaussians: ${recognizer.gaussians}
  variance_floor: 0.01
  silence_floor: 1.0
plain:
  _target_: torch_robust.recognition.Recognizer
  features: {_target_: torch_robust.features.RecognizerFeatures, cepstra: 13, derivatives: 2, normalize: false}
  states: ${recognizer.states}
  gaussians: ${recognizer.gaussians}
  variance_floor: 0.01
  silence_floor: 1.0
log_mel:
  _target_: torch_robust.recognition.Recognizer
  features: {_target_: torch_robust.features.RecognizerFeatures, cepstra: null, derivatives: 0, normalize: false}
  states: ${recognizer.states}
  gaussians: ${recognizer.gaussians}
  variance_floor: 0.01
  silence_floor: 1.0
