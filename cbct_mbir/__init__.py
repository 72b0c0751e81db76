"""Model-based reconstruction for flat-panel cone-beam CT. The names in __all__ are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbct_mbir.errors import InputError

if TYPE_CHECKING:
    from cbct_mbir import characterize, evaluate, operators
    from cbct_mbir.api import (
        Projections,
        Report,
        Volume,
        deblur,
        read_config,
        read_scan,
        read_volume,
        reconstruct,
        simulate_scan,
        write_scan,
        write_volume,
    )

__all__ = [
    "InputError",
    "Projections",
    "Report",
    "Volume",
    "characterize",
    "deblur",
    "evaluate",
    "operators",
    "read_config",
    "read_scan",
    "read_volume",
    "reconstruct",
    "simulate_scan",
    "write_scan",
    "write_volume",
]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the command line starts without NumPy."""
    if name in ("characterize", "evaluate", "operators"):
        return import_module(f"cbct_mbir.{name}")
    if name in __all__:
        return getattr(import_module("cbct_mbir.api"), name)
    raise AttributeError(f"module 'cbct_mbir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
