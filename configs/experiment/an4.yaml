# @package _global_
# Unseen speakers, about a hundred words, 16 kHz.
defaults:
  - override /data: an4
  - override /method:
      - none
      - cmn
      - algonquin
      - model_vts
name: an4
sets: [A, B]
snrs: [20, 15, 10, 5, 0]
recognizer: {states: 10, gaussians: 3}
