"""The frames of a TIFF, read as its tags direct: palette, channels, orientation and ImageJ calibration."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.colour import grey
from cbct_mbir.runtime.arrays import Array

# For each value of TIFF's Orientation tag: whether to transpose, and then which axes to flip.
ORIENTATIONS = {
    2: (False, (-1,)), 3: (False, (-2, -1)), 4: (False, (-2,)),
    5: (True, ()), 6: (True, (-1,)), 7: (True, (-2, -1)), 8: (True, (-2,)),
}  # fmt: skip
IMAGEJ_STRAIGHT_LINE = 0  # its code for a calibration of c0 + c1 x

Frames = tuple[int, Callable[[int], Array]]  # how many there are, and a function that reads one


def _page_frames(file: tifffile.TiffFile, page: tifffile.TiffPage, path: Path) -> Array:
    """The frames of one TIFF page, as [frame, row, column].

    A page holds several if it has depth, or if tifffile wrote them as colour planes.
    """
    values = page.asarray()
    # ImageJ's palettes only change how values are shown.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None and not file.is_imagej:
        levels = grey(page.colormap.T[values], path)
        values = levels >> 8 if page.colormap.max() > 255 else levels
    elif "S" in page.axes and not (page.axes[0] == "S" and file.is_shaped and values.dtype != np.uint8):
        values = grey(np.moveaxis(values, page.axes.index("S"), -1), path)
    return values.reshape(-1, page.imagelength, page.imagewidth)


def _stored_frames(file: tifffile.TiffFile, path: Path) -> Frames:
    pages = [page.aspage() for page in file.pages if not page.aspage().is_reduced]
    size = (pages[0].imagelength, pages[0].imagewidth)
    stated = (file.imagej_metadata or {}).get("images", len(pages))
    if len(pages) == 1 and file.is_shaped and file.series[0].is_truncated:
        stated = file.series[0].size // math.prod(size)
    if stated > len(pages) == 1:  # only the first frame is indexed, as ImageJ does past 4 GiB
        mapped = tifffile.memmap(path, mode="r").reshape(stated, *size)
        return stated, lambda index: np.array(mapped[index])
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if stated > len(pages) or any(file.filehandle.read(file.tiff.offsetsize)):
        raise InputError(f"{path} is cut short: only its first {len(pages)} pages are there.")
    if any((page.imagelength, page.imagewidth) != size for page in pages):
        raise InputError(f"The pages of {path} differ in size.")
    if len(pages) == 1:
        frames = _page_frames(file, pages[0], path)
        return len(frames), frames.__getitem__
    depth = len(_page_frames(file, pages[0], path))
    return depth * len(pages), lambda index: _page_frames(file, pages[index // depth], path)[index % depth]


def _channels(file: tifffile.TiffFile, path: Path) -> tuple[int, int]:
    """How many channels a file's pages hold, and how many pages in a row are of one channel."""
    if file.is_ome:  # tifffile's own reading of this would open every file of the set
        images = re.findall(r"(?s)<(?:\w+:)?Pixels\b(.*?)(?=<(?:\w+:)?Pixels\b|$)", file.ome_metadata or "")
        stated = [dict(re.findall(r'\b(\w+)="([^"]*)"', image)) for image in images] or [{}]
        sizes = [{axis: int(each.get(f"Size{axis}", 1)) for axis in "CZT"} for each in stated]
        if sum(size["Z"] * size["T"] > 1 for size in sizes) > 1:
            raise InputError(f"{path} holds {len(sizes)} separate stacks. Save the projections alone.")
        before = stated[0].get("DimensionOrder", "XYC").partition("C")[0]
        channels = sizes[0]["C"] // int(stated[0].get("SamplesPerPixel", 1))
        return channels, math.prod(sizes[0].get(axis, 1) for axis in before)
    if file.is_shaped and "C" in (series := file.series[0]).axes[:-2]:
        place = series.axes.index("C")
        return series.shape[place], math.prod(series.shape[place + 1 : series.axes.index("Y")])
    return (file.imagej_metadata or {}).get("channels", 1), 1


def _one_channel(frames: Frames, channels: int, run: int, path: Path) -> Frames:
    """Keep one channel of a hyperstack, whose channels must be copies of each other.

    If the stack has nothing but channels, they are taken as its frames.
    """
    count, frame = frames
    if not 1 < channels * run <= count or channels in (1, count):
        return frames
    if any(not np.array_equal(frame(0), frame(channel * run)) for channel in range(1, channels)):
        raise InputError(f"{path} is a hyperstack of {channels} different channels. Save one of them alone.")
    return count // channels, lambda index: frame(index // run * run * channels + index % run)


def upright(frame: Array, orientation: int | None) -> Array:
    """A frame turned as this value of the Orientation tag directs."""
    is_transposed, flipped = ORIENTATIONS.get(orientation or 1, (False, ()))
    return np.flip(frame.T if is_transposed else frame, flipped)


def plain_rows(path: Path, shape: tuple[int, int], rows: slice) -> Array | None:
    """Read only these rows, if the file is one grey frame of this shape, uncompressed and upright."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        is_plain = (
            page.shape == shape and page.is_final and page.photometric == tifffile.PHOTOMETRIC.MINISBLACK
        )
        if not is_plain or page.dtype is None or page.tags.valueof("Orientation", 1) != 1:
            return None
        imagej, stored = file.imagej_metadata or {}, page.dtype.newbyteorder(file.byteorder)
        # A second frame may be there without a page of its own.
        if len(file.pages) > 1 or file.filehandle.size >= 2 * page.nbytes or "cf" in imagej:
            return None
        file.filehandle.seek(page.dataoffsets[0] + rows.start * shape[1] * stored.itemsize)
        count = rows.stop - rows.start
        return file.filehandle.read_array(stored, count * shape[1]).reshape(count, shape[1])


def tiff_frames(file: tifffile.TiffFile, path: Path) -> Frames:
    """The frames of an open file, upright and in grey."""
    imagej = file.imagej_metadata or {}
    count, stored = _one_channel(_stored_frames(file, path), *_channels(file, path), path)
    orientation = file.pages.first.tags.valueof("Orientation")
    if (function := imagej.get("cf")) not in (None, IMAGEJ_STRAIGHT_LINE):
        raise InputError(
            f"{path} has a calibration that is not a straight line. Convert it to 32-bit in Fiji."
        )

    def frame(index: int) -> Array:
        values = stored(index)
        if function is not None:  # among others, this is how ImageJ stores signed values
            values = np.float32(imagej.get("c0", 0)) + np.float32(imagej.get("c1", 1)) * values
        return upright(values, orientation)

    return count, frame
