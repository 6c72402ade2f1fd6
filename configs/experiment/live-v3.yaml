# @package _global_
# A wider causal front end, trained from the start. It is the widest that streams at twice the speed of RNNoise.
defaults:
  - live-v2
  - override /simulation: talk
  - _self_
name: live-v3
pretraining:
  architecture: {channels: 48, width: 192}
  perceptual_loss: {first_step: 12000}
  turn_steps: 2000
trainer: {steps: 68000, decay_steps: 56000}  # At the peak rate, the loss soon stops falling.
