# The network also gets a fixed Algonquin mean and variance.
# family: network
defaults:
  - parts/network_behind_algonquin@network_frozen
  - _self_
network_frozen:
  trainable: []
  noise_estimator: ${noise_estimator}
