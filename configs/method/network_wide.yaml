# The network alone, widened to as many parameters as network_noise has.
# family: network
defaults:
  - parts/network@network_wide
  - _self_
network_wide:
  width: 148
