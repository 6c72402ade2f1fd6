# @package _global_
# Rebuilds the packaged front end "small". For its other rate, add data.sample_rate=8000.
defaults:
  - override /data: an4
name: pretrained
pretraining:
  sizes: {components: 32, iterations: 2, width: 128, layers: 7}
  snrs: [-2, 25]
  noise_weight: 0.2
trainer: {steps: 3000, batch_size: 12, checkpoint_every: 1000}
