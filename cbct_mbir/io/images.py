"""TIFF and PNG frames."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.scan import RawScan

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".png")


def _grey(colours: Array, path: Path) -> Array:
    """From [..., channel], with or without alpha."""
    if colours.shape[-1] >= 3 and np.any(colours[..., :2] != colours[..., 1:3]):
        raise InputError(f"{path} is in colour. Frames must hold the detector's grey values.")
    return colours[..., 0]


def _page_values(page: tifffile.TiffPage, path: Path) -> Array:
    values = page.asarray()
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
        levels = _grey(page.colormap.T[values], path)
        return levels >> 8 if page.colormap.max() > 255 else levels
    if "S" in page.axes:
        values = _grey(np.moveaxis(values, page.axes.index("S"), -1), path)
    return values.reshape(page.imagelength, page.imagewidth)


def read_image(path: Path) -> Array:
    """One frame."""
    with reading(path):
        if path.suffix.lower() in TIFF_SUFFIXES:
            with tifffile.TiffFile(path) as file:
                return _page_values(file.pages.first, path)
        with Image.open(path) as image:
            values = np.asarray(image.convert("RGB") if image.mode == "P" else image)
        return _grey(values, path) if values.ndim == 3 else values


def read_stack(path: Path, resources: ExitStack) -> RawScan:
    """An image file with one frame or many."""
    if path.suffix.lower() not in TIFF_SUFFIXES:
        frame = read_image(path)
        return RawScan(
            name=str(path), shape=(1, frame.shape[0], frame.shape[1]), read=lambda views: frame[None][views]
        )
    with reading(path):
        file = resources.enter_context(tifffile.TiffFile(path))
        pages = [page.aspage() for page in file.pages if not page.aspage().is_reduced]
        size = (pages[0].imagelength, pages[0].imagewidth)
        stated = (file.imagej_metadata or {}).get("images", len(pages))
        if stated > len(pages) == 1:  # past 4 GiB, ImageJ indexes only the first frame
            mapped = tifffile.memmap(path, mode="r").reshape(stated, *size)
            return RawScan(name=str(path), shape=(stated, *size), read=lambda views: np.array(mapped[views]))
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if stated > len(pages) or any(file.filehandle.read(file.tiff.offsetsize)):
            raise InputError(f"{path} is cut short: only its first {len(pages)} pages are there.")
        if any((page.imagelength, page.imagewidth) != size for page in pages):
            raise InputError(f"The pages of {path} differ in size.")

    def read(views: slice) -> Array:
        with reading(path):
            return np.stack([_page_values(page, path) for page in pages[views]])

    return RawScan(name=str(path), shape=(len(pages), *size), read=read)
