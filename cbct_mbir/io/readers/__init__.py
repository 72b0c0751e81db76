"""One file for each format of scan, behind one table."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.readers import (
    arrays,
    dicom,
    exchange,
    folder,
    headerless,
    metaimage,
    nikon,
    nxtomo,
    stack,
    vendors,
)
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.readers.series import images_in
from cbct_mbir.io.readers.vendors import zeiss
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

# A reader gives None for an input that is not of its format. Whatever it must keep open, it puts on the
# stack.
Reader = Callable[[Path, ScanSettings, ExitStack], ScanContents | None]

# In the order in which they are asked, so the more particular go first.
READERS: dict[str, Reader] = {
    "raw": headerless.read,
    ".npy, .mat, NRRD": arrays.read,
    "NXtomo": nxtomo.read,
    "other HDF5": exchange.read,
    ".xtekct": nikon.read,
    ".txrm": zeiss.read,
    "a Bruker, Waygate, TESCAN or Helsinki settings file": vendors.read,
    "MetaImage": metaimage.read,
    "DICOM": dicom.read,
    "TIFF, PNG, BMP": stack.read,
    "a folder of frames": folder.read,
}


def read_contents(
    path: Path, settings: ScanSettings, resources: ExitStack, *, has_geometry: bool = False
) -> ScanContents:
    """What the first reader that knows this file or folder finds in it.

    A user who `has_geometry` can do without a vendor's file, so one that is refused does not bar the frames
    beside it.
    """
    for reader in READERS.values():
        try:
            if contents := reader(path, settings, resources):
                return contents
        except InputError as error:
            if not (
                has_geometry and reader in (vendors.read, zeiss.read) and path.is_dir() and images_in(path)
            ):
                raise
            log.warning("%s The folder is read as plain frames, with the geometry that is given.", error)
    *others, last = READERS
    raise InputError(f"{path} is not a scan that can be read: {', '.join(others)} or {last}.")
