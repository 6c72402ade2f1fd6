# The size of every method's HMMs.
states: 14
gaussians: 8
