# @package _global_
# Trains a front end like the packaged "live", starting from the weights of "general".
defaults:
  - general
  - _self_
name: live
pretraining:
  architecture: {causal: true}
  dry: 0.2
  start_from: general
trainer: {steps: 6000, learning_rate: 0.0025}
