# The hybrid network alone.
# family: network
defaults:
  - parts/network@network
