"""One look for every picture, and one way to write it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.runtime.arrays import Array

MOST_PIXELS = 640  # along a side of a panel
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "savefig.dpi": 110,
    "legend.frameon": False,
}


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


@contextmanager
def saved_figure(path: Path | IO[bytes], **options: Any) -> Iterator[Figure]:
    """Yield a figure in the common style, and then save it as a PNG: atomically, if to a path.

    Pass users' text through `plain`: formulas stay on, since logarithmic axes need them.
    """
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not support"
        )  # a missing glyph is drawn as a box, which is warning enough
        figure = Figure(layout="constrained", **options)
        yield figure
        with atomic_path(path) if isinstance(path, Path) else nullcontext(path) as temporary:
            figure.savefig(temporary, format="png")


def reduced(image: Array, most: int = MOST_PIXELS) -> Array:
    """Average an image down to a panel's size, since Matplotlib takes many times an image's memory."""
    for axis, length in enumerate(image.shape):
        if length > most:
            borders = np.arange(most + 1) * length // most
            image = np.add.reduceat(image, borders[:-1], axis) / np.expand_dims(np.diff(borders), 1 - axis)
    return image


def grey_window(*images: Array) -> tuple[float, float]:
    """Display limits that a few extreme voxels do not spoil."""
    low, high = np.percentile(np.concatenate([image.ravel() for image in images]), [0.5, 99.8])
    return float(low), float(max(high, low + 1e-9))


def show_slice(
    axes: Axes,
    image: Array,
    across: tuple[float, float],
    up: tuple[float, float],
    window: tuple[float, float],
) -> AxesImage:
    """Draw a slice in mm, with its first row at the bottom."""
    return axes.imshow(image, "gray", vmin=window[0], vmax=window[1], origin="lower", extent=(*across, *up))
