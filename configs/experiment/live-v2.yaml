# @package _global_
# Trains a front end like the packaged "live-v2", which is causal.
defaults:
  - general-v2
  - _self_
name: live-v2
pretraining:
  architecture: {causal: true, width: 160, stages: 1}
  perceptual_loss: {first_step: 17000}
trainer: {steps: 24000, decay_steps: 8000}
