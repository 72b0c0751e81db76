"""The separable-footprints projector: one interface, with CPU and CUDA behind it."""

from cbct_mbir.projector.interface import Backend, Plan, Projector

__all__ = ["Backend", "Plan", "Projector"]
