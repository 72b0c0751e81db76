"""Deblurring, FDK, objectives, solvers and preconditioners."""

from cbct_mbir.recon.pipeline import Reconstruction, reconstruct

__all__ = ["Reconstruction", "reconstruct"]
