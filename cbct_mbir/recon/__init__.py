"""Deblurring, FDK, objectives, solvers and preconditioners."""
