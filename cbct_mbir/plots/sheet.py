"""A contact sheet: one slice under several settings, side by side in one grey scale."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.plots.style import STYLE, grey_window, plain, reduced, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array

# A panel's side in pixels. Where it can, it has one for each voxel, since sharpness is what is compared.
FEWEST_PIXELS, MOST_PIXELS, WIDEST_SHEET = 400, 1024, 4200


def plot_sheet(
    path: Path,
    panels: Sequence[tuple[str, Array, Grid]],
    columns: int,
    title: str,
    window: tuple[float, float] | None,
) -> None:
    """Draw each panel, given as its label, its slice and its grid, in rows of `columns`."""
    rows, first = math.ceil(len(panels) / columns), panels[0][2]
    pixels = max(min(max(first.shape[1:]), MOST_PIXELS, WIDEST_SHEET // max(columns, rows)), FEWEST_PIXELS)
    side, (height, width) = (
        pixels / STYLE["savefig.dpi"],
        (first.shape[a] * first.voxel_mm[a] for a in (1, 2)),
    )
    width, height = (max(side * length / max(width, height), 2) for length in (width, height))
    images = [reduced(image, pixels) for _, image, _ in panels]
    window, lines = window or grey_window(*images), panels[0][0].count("\n") + 1
    size = (columns * (width + 0.15) + 1.7, rows * (height + 0.2 * lines + 0.1) + 0.9)
    with saved_figure(path, figsize=size) as figure:
        cells = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
        for index, (axes, (label, _, grid), image) in enumerate(zip(cells, panels, images, strict=False)):
            shown = show_slice(axes, image, grid.bounds_mm(2), grid.bounds_mm(1), window)
            axes.set(
                title=plain(label),
                facecolor=shown.to_rgba(np.zeros(1))[0],
                ylabel="" if index % columns else "y, mm",
            )
            if index + columns >= len(panels):
                axes.set_xlabel("x, mm")
                axes.tick_params(labelbottom=True)
        for axes in cells[len(panels) :]:
            axes.set_axis_off()
        figure.colorbar(shown, ax=cells, label="attenuation, 1/mm", shrink=0.8, aspect=20 * rows)
        figure.suptitle(plain(textwrap.fill(title, int(12 * size[0]))))
