# @package _global_
# Trains a front end like the packaged "small". For its other rate, add data.sample_rate=8000.
defaults:
  - override /data: an4
  - override /method: []
  - override /simulation: small
name: pretrained
pretraining:
  _target_: torch_robust.training.tasks.small.SmallRecipe
  sizes: {components: 32, iterations: 2, width: 128, layers: 7}
  snrs: [-2, 25]
  noise_weight: 0.2
trainer: {steps: 3000, batch_size: 12, checkpoint_every: 1000}
