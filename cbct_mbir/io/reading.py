"""What every reader shares: errors that name the file, a record of the files read, and units of length."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.memory import available_bytes

MM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre", "meters", "metres"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre", "millimeters", "millimetres"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "microns", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("in", "inch", "inches"), 25.4),
    **dict.fromkeys(("cm", "centimeter"), 10.0),
    **dict.fromkeys(("nm", "nanometer"), 1e-6),
}


_files_read: ContextVar[list[Path] | None] = ContextVar("files_read", default=None)


@contextmanager
def recording_files() -> Iterator[list[Path]]:
    """Yield a list that collects every file read within the block, so that no output replaces one."""
    files: list[Path] = []
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


def note_files(*paths: Path) -> None:
    """Record files that are read other than by `reading`, or that will be read later."""
    if (files := _files_read.get()) is not None:
        files += paths


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Record a file as read, and turn any error within the block into an InputError that names it.

    A damaged file makes the libraries raise almost anything.
    """
    if isinstance(name, Path):
        note_files(name)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # the InputError is clearer than NumPy's warning
            yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist.") from error
    except Exception as error:
        raise InputError(f"{name} cannot be read, and may be damaged or incomplete: {error}") from error


def check_fits(name: object, size: int) -> None:
    """Refuse to unpack more than half the available memory. A damaged header may state any `size`."""
    if size > available_bytes() // 2:
        raise InputError(
            f"{name} must be read whole, and its {size / 2**30:.3g} GiB are too large to unpack. Unless it "
            "is damaged, store it uncompressed, as HDF5, .npy or .mha."
        )
