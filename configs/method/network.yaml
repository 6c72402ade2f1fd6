# The hybrid network alone.
defaults:
  - parts/network@network
