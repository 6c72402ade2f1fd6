"""Fused kernels behind torch custom ops. Numba and Triton load on first use. Nothing here is public."""
