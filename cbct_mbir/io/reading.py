"""What every reader shares: errors that name the file, and units of length."""

from collections.abc import Iterator
from contextlib import contextmanager

from cbct_mbir.errors import InputError

MM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre", "meters", "metres"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre", "millimeters", "millimetres"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "microns", "micrometer", "micrometre"), 1e-3),
    "cm": 10.0,
    "nm": 1e-6,
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """A damaged file makes the libraries raise almost anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist.") from error
    except Exception as error:
        raise InputError(f"{name} cannot be read, and may be damaged or incomplete: {error}") from error
