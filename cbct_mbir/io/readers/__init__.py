"""One file for each format of scan, behind one table."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.readers import exchange, folder, metaimage, nikon, nxtomo, stack
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.settings import ScanSettings

# A reader gives None for an input that is not of its format. Whatever it must keep open, it puts on the
# stack.
Reader = Callable[[Path, ScanSettings, ExitStack], ScanContents | None]

# In the order in which they are asked, so the more particular go first.
READERS: dict[str, Reader] = {
    "NXtomo": nxtomo.read,
    "other HDF5": exchange.read,
    ".xtekct": nikon.read,
    "MetaImage": metaimage.read,
    "TIFF, PNG": stack.read,
    "a folder of frames": folder.read,
}


def read_contents(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents:
    """What the first reader that knows this file or folder finds in it."""
    for reader in READERS.values():
        if contents := reader(path, settings, resources):
            return contents
    *others, last = READERS
    raise InputError(f"{path} is not a scan that can be read: {', '.join(others)} or {last}.")
