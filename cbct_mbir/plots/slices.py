"""A picture of a volume's middle slices and warnings, what a network took away, and the solve's residual."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from scipy import ndimage

from cbct_mbir.geometry import Grid
from cbct_mbir.io.volumes.encoding import Encoding, Window
from cbct_mbir.plots.style import grey_window, plain, reduced, saved_figure, show_slice
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.settings.reconstruction import LEARNED_CAUTION

NAMES = "zyx"
# A volume's height over its width. Up to these, its side views go under its slice, or beside it in a stack.
THIN_SLAB, SQUAT = 0.2, 0.6
# Sizes in inches: the widest panel, the least side of any, and the room that labels take.
PANEL, LEAST_SIDE, LABELS, COLOUR_BAR, LINE = 5.6, 0.4, 0.75, 1.1, 0.17
RESIDUAL_ROW, RESIDUAL_COLUMN = (14.4, 3.2), (5.4, 7.5)  # width and height of the residual's three plots
MOST_WARNING_LINES = 14
PER_MM = Encoding()


@dataclass(frozen=True)
class _Arrangement:
    """Where the middle slices go, each named by the axis that it is normal to, and their room in inches."""

    mosaic: list[list[Any]]
    widths: list[float]
    heights: list[float]
    is_stretched: bool = False  # whether the side views are drawn taller than they are

    @classmethod
    def of(cls, grid: Grid) -> Self:
        """The arrangement that leaves the least blank for a volume of this shape."""
        sizes = np.multiply(grid.shape, grid.voxel_mm)
        if grid.shape[0] == 1:
            y, x = np.maximum(sizes[1:] * PANEL / sizes[1:].max(), LEAST_SIDE).tolist()
            return cls([[0]], [x], [y])
        z, y, x = np.maximum(true := sizes * PANEL / sizes.max(), LEAST_SIDE).tolist()
        if z <= THIN_SLAB * PANEL:
            return cls([[0], [1], [2]], [max(x, y)], [y, z, z], is_stretched=true[0] < z)
        if z <= SQUAT * PANEL:
            return cls([[0, 1], [0, 2]], [x, max(x, y)], [max(z, y / 2 - LABELS / 2)] * 2)
        return cls([[0, 1, 2]], [0.7 * x, 0.7 * x, 0.7 * y], [0.7 * max(z, y)])

    @property
    def size(self) -> tuple[float, float]:
        """The width and height, with labels, a colour bar and a title."""
        width, height = (sum(sides) + LABELS * len(sides) for sides in (self.widths, self.heights))
        return max(width + COLOUR_BAR, PANEL), height + 2 * LINE


def _draw_misfit(figure: SubFigure, misfit: Misfit, *, is_column: bool) -> None:
    """Draw the misfit of each view, the residual sinogram, and the residual's mean over the views.

    Exposure errors show in whole views, motion at the sinogram's edges, and bad pixels in the mean.
    """
    by_view, sinogram, by_pixel = figure.subplots(*((3, 1) if is_column else (1, 3)))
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
    figure: SubFigure, images: Mapping[int, Array], grid: Grid, window: Window, ends: Window, label: str
) -> None:
    """Draw the middle slices, each under the position of its plane. The colour bar runs between `ends`."""
    places = _Arrangement.of(grid)
    panels = figure.subplot_mosaic(places.mosaic, width_ratios=places.widths, height_ratios=places.heights)
    for normal, image in images.items():
        up, across = (axis for axis in range(3) if axis != normal)
        show_slice(panels[normal], image, grid.bounds_mm(across), grid.bounds_mm(up), window)
        position = round(grid.centres_mm(normal)[grid.shape[normal] // 2], 6) + 0
        is_stretched = bool(normal and places.is_stretched)
        if is_stretched:
            panels[normal].set(aspect="auto", box_aspect=LEAST_SIDE / places.widths[0])
            panels[normal].locator_params(axis="y", nbins=2)
        panels[normal].set(
            xlabel=f"{NAMES[across]}, mm",
            ylabel=f"{NAMES[up]}, mm",
            title=f"{NAMES[normal]} = {position:.3g} mm" + ", stretched along z" * is_stretched,
        )
    greys = ScalarMappable(Normalize(*ends), "gray")
    figure.colorbar(greys, ax=list(panels.values()), label=label, shrink=0.8, aspect=30)


def _draw_removed(figure: SubFigure, before: Sequence[Array], after: Mapping[int, Array], grid: Grid) -> None:
    """Draw what a network took away from the slices `before` it."""
    removed = {
        normal: reduced(ndimage.gaussian_filter(before[normal] - image, 1) * (image != 0))
        for normal, image in after.items()
    }
    limit = max(map(abs, grey_window(*removed.values())))
    _draw_sections(figure, removed, grid, (-limit, limit), (-limit, limit), "taken away, 1/mm")
    caption = (
        f"{LEARNED_CAUTION} This was taken from the deblurred FDK, and lightly smoothed. It should show only "
        "noise."
    )
    figure.suptitle(textwrap.fill(caption, int(_Arrangement.of(grid).size[0] * 12)))


def _warning_lines(warnings: Sequence[str], width: float) -> list[str]:
    lines = [
        line
        for text in warnings
        for line in textwrap.wrap(f"Warning: {text}", int(width * 14), subsequent_indent="    ")
    ]
    if len(lines) > MOST_WARNING_LINES:
        lines[MOST_WARNING_LINES - 1 :] = [
            "... and more. `cbct-mbir inspect` shows all of a volume's warnings."
        ]
    return lines


def plot_slices(
    path: Path,
    sections: Sequence[Array],
    grid: Grid,
    title: str,
    window: Window | None = None,
    warnings: Sequence[str] = (),
    misfit: Misfit | None = None,
    before: Sequence[Array] = (),
    scale: Encoding = PER_MM,
) -> None:
    """Plot the middle slices along z, y and x in one grey scale, in the units of `scale`, under any warnings.

    What a network took away from the slices `before` it, and the residual, follow if there are those: to the
    right of a thin slab, and else below.
    """
    places = _Arrangement.of(grid)
    is_thin = len(places.widths) == 1
    sizes = [places.size] * (2 if before else 1) + [RESIDUAL_COLUMN if is_thin else RESIDUAL_ROW] * bool(
        misfit
    )
    widths, heights = zip(*sizes, strict=True)
    width, height = (sum(widths), max(heights)) if is_thin else (max(widths), sum(heights))
    lines = _warning_lines(warnings, width)
    banner = LINE * (len(lines) + 1) * bool(lines)
    images = {normal: sections[normal] for normal in sorted({name for row in places.mosaic for name in row})}
    with saved_figure(path, figsize=(width, height + banner)) as whole:
        # The layout misjudges panels of fixed proportions by a few points, which would cut off a label.
        whole.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
        parts = whole.subfigures(
            1 + bool(lines), squeeze=False, height_ratios=[banner] * bool(lines) + [height]
        )
        notice, body = parts[0, 0], parts[-1, 0]
        if lines:
            notice.set_facecolor("#fff1cc")
            notice.text(0.12 / width, 0.5, plain("\n".join(lines)), va="center", linespacing=1.3)
        shape: Any = (
            {"ncols": len(sizes), "width_ratios": widths}
            if is_thin
            else {"nrows": len(sizes), "height_ratios": heights}
        )
        figures = body.subfigures(squeeze=False, **shape).ravel()
        shown = {normal: reduced(image) for normal, image in images.items()}
        low, high = window or grey_window(*shown.values())
        label = f"{'density' if scale.density else 'attenuation'}, {scale.units}"
        _draw_sections(
            figures[0], shown, grid, (low, high), (scale.in_units(low), scale.in_units(high)), label
        )
        figures[0].suptitle(plain(title))
        if before:
            _draw_removed(figures[1], before, images, grid)
        if misfit:
            _draw_misfit(figures[-1], misfit, is_column=is_thin)
