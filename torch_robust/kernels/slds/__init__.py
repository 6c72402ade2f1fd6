"""The Gaussian-sum filter and the Expectation Correction smoother of a switching linear dynamical system."""
