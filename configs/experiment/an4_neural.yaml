# @package _global_
# digits_neural on AN4.
defaults:
  - digits_neural
  - override /data: an4
  - _self_
name: an4_neural
recognizer: {states: 10, gaussians: 1}
trainer: {steps: 600, checkpoint_every: 300}
