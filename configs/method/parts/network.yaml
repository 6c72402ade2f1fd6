defaults:
  - recognizer@recognizer
  - _self_
_target_: torch_robust.experiments.systems.NeuralSystem
trainer: ${trainer}
width: ${network.width}
layers: ${network.layers}
noise: ${network.noise}
