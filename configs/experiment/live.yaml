# @package _global_
# Rebuilds the packaged front end "live", starting from the weights of "general".
defaults:
  - general
  - _self_
name: live
pretraining:
  architecture: {causal: true}
  start_from: general
