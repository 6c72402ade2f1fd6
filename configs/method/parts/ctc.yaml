_target_: torch_robust.experiments.systems.CTCSystem
trainer: ${trainer}
width: ${network.width}
layers: ${network.layers}
noise: ${network.noise}
stages: ["${stages.clean}", "${stages.noisy}"]
