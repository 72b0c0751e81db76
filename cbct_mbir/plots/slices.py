"""A picture of a volume's middle slices, of what a network took away, and of the solve's residual."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure
from scipy import ndimage

from cbct_mbir.geometry import Grid
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.settings.reconstruction import LEARNED_CAUTION

NAMES = "zyx"
MOST_PIXELS = 640  # along a side of a panel
THIN_SLAB = 0.03  # height over width; seen from the side, a thinner volume is only a line


def _reduced(image: Array) -> Array:
    """Average an image down to a panel's size, since Matplotlib takes many times an image's memory."""
    for axis, length in enumerate(image.shape):
        if length > MOST_PIXELS:
            borders = np.arange(MOST_PIXELS + 1) * length // MOST_PIXELS
            image = np.add.reduceat(image, borders[:-1], axis) / np.expand_dims(np.diff(borders), 1 - axis)
    return image


def _draw_misfit(figure: SubFigure, misfit: Misfit) -> None:
    """Draw the misfit of each view, the residual sinogram, and the residual's mean over the views.

    Exposure errors show in whole views, motion at the sinogram's edges, and bad pixels in the mean.
    """
    by_view, sinogram, by_pixel = figure.subplots(1, 3)
    residual, views = np.ma.masked_invalid(misfit.whitened), misfit.views
    by_view.plot(views, np.sqrt((residual**2).mean(axis=(1, 2))), ".", markersize=3)
    by_view.axhline(1, color="k", linestyle=":")
    by_view.set(
        xlabel="view",
        ylabel="residual over its noise",
        ylim=(0, None),
        title=f"{misfit.excess:.1%} is unexplained; up to {misfit.limit:.1%} is usual",
    )
    height, width = np.multiply(residual.shape[1:], misfit.block)
    limit = max(3 * misfit.value**0.5, 3.0)
    style: Any = {
        "cmap": "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
        "aspect": "auto",
        "interpolation": "nearest",
    }
    shown = sinogram.imshow(residual[:, residual.shape[1] // 2], extent=(0, width, views[-1] + 1, 0), **style)
    sinogram.set(xlabel="column", ylabel="view", title="Residual in the middle rows")
    figure.colorbar(shown, label="measured less predicted, over noise")
    shared = residual.mean(axis=0)
    limit = max(float(np.percentile(np.abs(shared.filled(0)), 99)), 3 / len(views) ** 0.5)
    figure.colorbar(
        by_pixel.imshow(shared, extent=(0, width, height, 0), **style | {"vmin": -limit, "vmax": limit})
    )
    by_pixel.set(xlabel="column", ylabel="row, of those fitted", title="Residual that all views share")


def _draw_sections(
    figure: SubFigure, images: Mapping[int, Array], grid: Grid, window: tuple[float, float], label: str
) -> None:
    """Draw the middle slices side by side, each under the axis that it is normal to."""
    panels = figure.subplots(1, len(images), squeeze=False)[0]
    for axes, (normal, image) in zip(panels, images.items(), strict=True):
        up, across = (axis for axis in range(3) if axis != normal)
        shown = show_slice(axes, image, grid.bounds_mm(across), grid.bounds_mm(up), window)
        position = round(grid.centres_mm(normal)[grid.shape[normal] // 2], 6) + 0
        axes.set(
            xlabel=f"{NAMES[across]}, mm",
            ylabel=f"{NAMES[up]}, mm",
            title=f"{NAMES[normal]} = {position:.3g} mm",
        )
    figure.colorbar(shown, ax=panels, label=label, shrink=0.8)


def plot_slices(
    path: Path,
    sections: Sequence[Array],
    grid: Grid,
    title: str,
    misfit: Misfit | None = None,
    before: Sequence[Array] = (),
) -> None:
    """Plot the middle slices along z, y and x in one grey scale.

    Below them go what a network took away from the slices `before` it, and the residual, if there are those.
    """
    normals = (0,) if grid.shape[0] <= max(THIN_SLAB * grid.shape[2], 1) else (0, 1, 2)
    images = {normal: _reduced(sections[normal]) for normal in normals}
    heights = [4.8, *[4.8] * bool(before), *[3.2] * bool(misfit)]
    width = 14.4 if misfit else max(1.5 + 4.3 * len(normals), 7.5 * bool(before))
    with saved_figure(path, figsize=(width, sum(heights))) as whole:
        # The layout misjudges panels of fixed proportions by a few points, which would cut off a label.
        whole.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
        figures = whole.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        _draw_sections(figures[0], images, grid, grey_window(*images.values()), "attenuation, 1/mm")
        figures[0].suptitle(plain(title))
        if before:
            removed = {
                normal: _reduced(
                    ndimage.gaussian_filter(before[normal] - sections[normal], 1) * (sections[normal] != 0)
                )
                for normal in normals
            }
            limit = max(map(abs, grey_window(*removed.values())))
            _draw_sections(figures[1], removed, grid, (-limit, limit), "taken away, 1/mm")
            figures[1].suptitle(
                f"{LEARNED_CAUTION}\nThis was taken from the deblurred FDK, and lightly smoothed. "
                "It should show only noise."
            )
        if misfit:
            _draw_misfit(figures[-1], misfit)
