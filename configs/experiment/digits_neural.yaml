# @package _global_
# A hybrid network trained through Algonquin and a learnt noise model.
defaults:
  - override /data: digits
  - override /method:
      - none
      - algonquin
      - network_noise
name: digits_neural
sets: [A, B]
snrs: [20, 15, 10, 5, 0]
data: {tuning_repeats: 1}
trainer: {steps: 2000, checkpoint_every: 1000}
comparisons:
  - [network_wide, network]
  - [network_frozen, network]
  - [network_through, network_frozen]
  - [network_noise, network]
