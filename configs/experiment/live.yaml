# @package _global_
# Trains a front end like the packaged "live", which is causal.
defaults:
  - general
  - _self_
name: live
pretraining:
  architecture: {causal: true}
  dry: 0.2
trainer: {steps: 15000}
