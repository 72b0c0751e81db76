"""Orbits and grids, as frozen values. docs/reference/geometry.md draws them."""

from cbct_mbir.geometry.grid import Grid
from cbct_mbir.geometry.scanner import Scanner

__all__ = ["Grid", "Scanner"]
