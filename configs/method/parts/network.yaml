defaults:
  - recognizer@recognizer
  - _self_
_target_: torch_robust.experiments.systems.NeuralSystem
trainer: ${trainer}
width: ${network.width}
layers: ${network.layers}
noise: ${network.noise}
recognizer: {gaussians: 2, variance_floor: 0.01, silence_floor: 0.0}  # It only aligns the training speech.
