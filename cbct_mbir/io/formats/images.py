"""TIFF, PNG and BMP frames, read as their tags direct: palette, orientation and ImageJ calibration."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.memory import release_pages
from cbct_mbir.scan import RawScan

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp")

# For each value of TIFF's Orientation tag: whether to transpose, and then which axes to flip.
ORIENTATIONS = {
    2: (False, (-1,)), 3: (False, (-2, -1)), 4: (False, (-2,)),
    5: (True, ()), 6: (True, (-1,)), 7: (True, (-2, -1)), 8: (True, (-2,)),
}  # fmt: skip
IMAGEJ_STRAIGHT_LINE = 0  # its code for a calibration of c0 + c1 x

Frames = tuple[int, Callable[[int], Array]]  # how many there are, and a function that reads one


def _grey(colours: Array, path: Path) -> Array:
    """The grey values of an image stored as [..., channel], with or without alpha. Colour is refused."""
    if colours.shape[-1] >= 3 and np.any(colours[..., :2] != colours[..., 1:3]):
        raise InputError(f"{path} is in colour. Frames must hold the detector's grey values.")
    return colours[..., 0]


def _page_frames(file: tifffile.TiffFile, page: tifffile.TiffPage, path: Path) -> Array:
    """The frames of one TIFF page, as [frame, row, column].

    A page holds several if it has depth, or if tifffile wrote them as colour planes.
    """
    values = page.asarray()
    # ImageJ's palettes only change how values are shown.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None and not file.is_imagej:
        levels = _grey(page.colormap.T[values], path)
        values = levels >> 8 if page.colormap.max() > 255 else levels
    elif "S" in page.axes and not (page.axes[0] == "S" and file.is_shaped and values.dtype != np.uint8):
        values = _grey(np.moveaxis(values, page.axes.index("S"), -1), path)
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


def _one_channel(frames: Frames, channels: int, path: Path) -> Frames:
    """Keep one channel of an ImageJ hyperstack, whose channels must be copies of each other.

    If the stack has nothing but channels, they are taken as its frames.
    """
    count, frame = frames
    if not 1 < channels < count:
        return frames
    if any(not np.array_equal(frame(0), frame(channel)) for channel in range(1, channels)):
        raise InputError(f"{path} is a hyperstack of {channels} different channels. Save one of them alone.")
    return count // channels, lambda index: frame(index * channels)


def _tiff_frames(file: tifffile.TiffFile, path: Path) -> Frames:
    imagej = file.imagej_metadata or {}
    count, stored = _one_channel(_stored_frames(file, path), imagej.get("channels", 1), path)
    is_transposed, flipped = ORIENTATIONS.get(file.pages.first.tags.valueof("Orientation"), (False, ()))
    if (function := imagej.get("cf")) not in (None, IMAGEJ_STRAIGHT_LINE):
        raise InputError(
            f"{path} has a calibration that is not a straight line. Convert it to 32-bit in Fiji."
        )

    def frame(index: int) -> Array:
        values = stored(index)
        if function is not None:  # among others, this is how ImageJ stores signed values
            values = np.float32(imagej.get("c0", 0)) + np.float32(imagej.get("c1", 1)) * values
        return np.flip(values.T if is_transposed else values, flipped)

    return count, frame


def _bitmap(path: Path) -> Array:
    from PIL import Image

    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["BMP"]) as image:
        if image.width * image.height > 256 * path.stat().st_size:  # more than run-length encoding can pack
            raise InputError(f"{path} is too short for its {image.height} by {image.width} pixels.")
        return np.asarray(image if image.mode == "L" else image.convert("RGB"))


def read_stack(path: Path, resources: ExitStack) -> RawScan:
    """Open an image file of one frame or many. A TIFF stays open until `resources` close."""
    with reading(path):
        if path.suffix.lower() in TIFF_SUFFIXES:
            count, frame = _tiff_frames(resources.enter_context(tifffile.TiffFile(path)), path)
        else:
            values = (
                _bitmap(path) if path.suffix.lower() == ".bmp" else imagecodecs.png_decode(path.read_bytes())
            )
            count, frame = 1, (_grey(values, path) if values.ndim == 3 else values)[None].__getitem__
        first = frame(0)

    def read(views: slice) -> Array:
        with reading(path):
            frames = np.stack([frame(index) if index else first for index in range(count)[views]])
        release_pages(first)
        return frames

    return RawScan(name=str(path), shape=(count, first.shape[0], first.shape[1]), read=read)


def read_image(path: Path) -> Array:
    """Read an image file as one frame. If it holds several, they are averaged."""
    with ExitStack() as resources:
        stack = read_stack(path, resources)
        if (count := stack.shape[0]) == 1:
            return np.asarray(stack.read(slice(0, 1))[0])
        frames = (stack.read(slice(index, index + 1))[0] for index in range(count))
        return (sum(frames, np.zeros(stack.shape[1:])) / count).astype(np.float32)


def is_darker_at_sides(frame: Array) -> bool:
    """Whether the frame's first and last columns are darker than its mean.

    The sides see air, so this is true of line integrals and of inverted frames.
    """
    values = np.nan_to_num(np.asarray(frame, float))
    return bool(np.median(values[:, [0, -1]]) < values.mean())
