# @package _global_
# Trains the causal front end for near and far talkers.
defaults:
  - general-v2
  - _self_
name: live-v2
pretraining:
  architecture: {causal: true, width: 160, stages: 1}
  encoder_loss: {first_step: 17000}
trainer: {steps: 23000, decay_steps: 8000}
