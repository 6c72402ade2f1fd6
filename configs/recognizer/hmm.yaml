# The size of every method's HMMs.
states: 10
gaussians: 3
