"""The middle slices of a volume."""

from pathlib import Path

from cbct_mbir.geometry import Grid
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array

NAMES = "zyx"


def plot_slices(path: Path, volume: Array, grid: Grid, title: str) -> None:
    """The middle slice along each axis, in one grey scale."""
    normals = (0,) if grid.shape[0] == 1 else (0, 1, 2)
    images = [volume.take(grid.shape[normal] // 2, normal) for normal in normals]
    window = grey_window(*images)
    with saved_figure(path, figsize=(1.5 + 4.3 * len(normals), 4.8)) as figure:
        panels = figure.subplots(1, len(normals), squeeze=False)[0]
        for axes, normal, image in zip(panels, normals, images, strict=True):
            up, across = (axis for axis in range(3) if axis != normal)
            shown = show_slice(axes, image, grid.bounds_mm(across), grid.bounds_mm(up), window)
            position = round(grid.centres_mm(normal)[grid.shape[normal] // 2], 6) + 0
            axes.set(
                xlabel=f"{NAMES[across]}, mm",
                ylabel=f"{NAMES[up]}, mm",
                title=f"{NAMES[normal]} = {position:.3g} mm",
            )
        figure.colorbar(shown, ax=panels, label="attenuation, 1/mm", shrink=0.8)
        figure.suptitle(plain(title))
