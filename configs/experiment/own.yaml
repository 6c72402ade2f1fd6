# @package _global_
defaults:
  - override /data: own
name: own
recognizer: {states: 10, gaussians: 3}
