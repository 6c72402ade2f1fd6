"""Gaussian mixtures: values, densities and EM."""

from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.values import Estimate, FullMixture, Mixture

__all__ = ["Estimate", "FullMixture", "GaussianMixture", "Mixture"]
