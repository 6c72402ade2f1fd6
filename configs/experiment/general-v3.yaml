# @package _global_
# Goes on from the packaged "general-v2", on more kinds of scene and with the perceptual loss throughout.
defaults:
  - general-v2
  - override /simulation: talk
  - _self_
name: general-v3
pretraining:
  start_from: general-v2
  perceptual_loss: {first_step: 0}
  turn_steps: 2000
trainer: {steps: 36000, decay_steps: 36000, learning_rate: 0.0015}
