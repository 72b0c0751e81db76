"""Reconstruction: deblurring, FDK, objectives, solvers and preconditioners."""

from cbct_mbir.recon.pipeline import Outcome, Reconstruction, Task, reconstruct

__all__ = ["Outcome", "Reconstruction", "Task", "reconstruct"]
