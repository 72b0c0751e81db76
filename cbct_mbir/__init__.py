"""Model-based reconstruction for flat-panel cone-beam CT. The names in __all__ are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbct_mbir.errors import InputError

if TYPE_CHECKING:
    from cbct_mbir.api import Projections, Volume, deblur, reconstruct, simulate_scan

__all__ = ["InputError", "Projections", "Volume", "deblur", "reconstruct", "simulate_scan"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the command line starts without NumPy."""
    if name in __all__:
        return getattr(import_module("cbct_mbir.api"), name)
    raise AttributeError(f"module 'cbct_mbir' has no attribute {name!r}")
