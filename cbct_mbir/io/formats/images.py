"""Frames in image files: TIFF, PNG, BMP and JPEG, or numbers as text."""

import logging
import warnings
from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats import text_frames
from cbct_mbir.io.formats.colour import grey, is_tinted
from cbct_mbir.io.formats.tiff import plain_rows, tiff_frames, upright
from cbct_mbir.io.reading import reading
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.memory import release_pages
from cbct_mbir.scan import RawScan

log = logging.getLogger(__name__)

TIFF_SUFFIXES, JPEG_SUFFIXES = (".tif", ".tiff"), (".jpg", ".jpeg")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", *JPEG_SUFFIXES)
SUFFIXES = (*IMAGE_SUFFIXES, *text_frames.SUFFIXES)
EXIF_ORIENTATION = 0x0112
MOST_PIXELS_A_BYTE = {"BMP": 256, "JPEG": 512}  # more than each format can pack


def _picture(path: Path) -> tuple[Array, int | None]:
    """The values of a file of one frame, as [row, column] or [row, column, channel], and its orientation."""
    suffix = path.suffix.lower()
    if suffix in text_frames.SUFFIXES:
        return text_frames.read_text_frame(path), None
    if suffix not in (".bmp", *JPEG_SUFFIXES):
        return np.asarray(imagecodecs.png_decode(path.read_bytes())), None
    from PIL import Image

    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["BMP", "JPEG"]) as image:
        most = MOST_PIXELS_A_BYTE["BMP" if image.format == "BMP" else "JPEG"]
        if image.width * image.height > most * path.stat().st_size:
            raise InputError(f"{path} is too short for its {image.height} by {image.width} pixels.")
        values = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        return values, image.getexif().get(EXIF_ORIENTATION)


def note_losses(path: Path) -> None:
    """Say what a scan loses by being stored as this file of it is."""
    with reading(path):
        if path.suffix.lower() in TIFF_SUFFIXES:
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                is_lossy = page.compression == tifffile.COMPRESSION.JPEG
                values = page.asarray() if page.axes == "YXS" else None
        elif path.suffix.lower() in text_frames.SUFFIXES:
            return
        else:
            is_lossy = path.suffix.lower() in JPEG_SUFFIXES
            values = _picture(path)[0]
    if values is not None and values.ndim == 3 and is_tinted(values):
        log.info("The frames are in colour, of one hue. Their brightest channel is used.")
    if is_lossy:
        log.info(
            "The frames are JPEG, which loses fine detail and alters the noise. If the camera applied a "
            "gamma curve too, attenuations come out too low. Raw or TIFF frames are better."
        )


def read_stack(path: Path, resources: ExitStack) -> RawScan:
    """Open an image file of one frame or many. A TIFF stays open until `resources` close."""
    with reading(path):
        if path.suffix.lower() in TIFF_SUFFIXES:
            count, frame = tiff_frames(resources.enter_context(tifffile.TiffFile(path)), path)
        else:
            values, orientation = _picture(path)
            values = upright(grey(values, path) if values.ndim == 3 else values, orientation)
            count, frame = 1, values[None].__getitem__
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


def read_plain_rows(path: Path, shape: tuple[int, int], rows: slice) -> Array | None:
    """Some rows of an image of this shape, if they can be read without the others."""
    if path.suffix.lower() not in TIFF_SUFFIXES or rows.stop - rows.start == shape[0]:
        return None
    with reading(path):
        return plain_rows(path, shape, rows)


def is_darker_at_sides(frame: Array) -> bool:
    """Whether the frame's first and last columns are darker than its mean.

    The sides see air, so this is true of line integrals and of inverted frames.
    """
    values = np.nan_to_num(np.asarray(frame, float))
    return bool(np.median(values[:, [0, -1]]) < values.mean())
