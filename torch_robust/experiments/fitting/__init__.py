"""Fitting methods and front ends: EM, the gradient loop, checkpoints and losses."""
