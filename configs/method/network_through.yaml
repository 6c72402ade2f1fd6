# The Algonquin layer learns with the network.
# family: network
defaults:
  - parts/network_behind_algonquin@network_through
  - _self_
network_through:
  trainable: [speech, likelihood, temperature]
  noise_estimator: ${noise_estimator}
