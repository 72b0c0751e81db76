"""Pictures for `evaluate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from cbct_mbir.choices import SWEPT_METHODS
from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.edge import Edge
from cbct_mbir.metrics.noise import Noise
from cbct_mbir.metrics.shells import THRESHOLD, ShellCorrelation
from cbct_mbir.metrics.tradeoff import PointResult, Score
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array

COLOURS = {
    "correlated": "C0",
    "uncorrelated": "C1",
    "one-stage": "C2",
    "fdk": "k",
    "deblurred-fdk": "C3",
    "wiener-fdk": "C4",
}
FREQUENCY = "frequency, 1/mm"
POWER = "noise power, (1/mm)² mm²"


def plot_edge(path: Path, edge: Edge, title: str) -> None:
    """A disc's edge with its fit, and its MTF."""
    with saved_figure(path, figsize=(10, 4)) as figure:
        profile, mtf = figure.subplots(1, 2)
        near = np.abs(edge.distance_mm - edge.radius_mm) < 6 * edge.fwhm_mm
        profile.plot(edge.distance_mm[near], edge.profile[near], ".", markersize=3, label="measured")
        profile.plot(edge.distance_mm[near], edge.fitted[near], label=f"fit, FWHM {edge.fwhm_mm:.3g} mm")
        profile.set(xlabel="distance from the centre, mm", ylabel="attenuation, 1/mm")
        profile.legend()
        mtf.plot(edge.frequency_per_mm, edge.mtf)
        mtf.set(xlabel=FREQUENCY, ylabel="MTF", ylim=(0, None))
        mtf.grid()
        figure.suptitle(plain(title))


def plot_noise(path: Path, noise: Noise, grid: Grid, title: str) -> None:
    """The noise power spectrum, in the plane and averaged over direction."""
    with saved_figure(path, figsize=(10, 4)) as figure:
        plane, radial = figure.subplots(1, 2)
        top, right = (0.5 / size for size in grid.voxel_mm[1:])
        figure.colorbar(
            plane.imshow(noise.power_2d, origin="lower", extent=(-right, right, -top, top)), label=POWER
        )
        plane.set(xlabel=f"x {FREQUENCY}", ylabel=f"y {FREQUENCY}")
        radial.plot(noise.frequency_per_mm, noise.power)
        radial.set(xlabel=FREQUENCY, ylabel=POWER, ylim=(0, None))
        radial.grid()
        figure.suptitle(f"{plain(title)}: variance {noise.variance:.3g} per mm²")


def plot_quality(
    path: Path, shells: ShellCorrelation, image: Array, grid: Grid, noise: Array, cells: Grid, title: str
) -> None:
    """A volume's middle slice, the map of its noise there, and the Fourier shell correlation of its data."""
    with saved_figure(path, figsize=(14, 4.2)) as figure:
        left, middle, right = figure.subplots(1, 3)
        shown = show_slice(left, image, grid.bounds_mm(2), grid.bounds_mm(1), grey_window(image))
        figure.colorbar(shown, label="attenuation, 1/mm")
        section = noise[len(noise) // 2]
        shown = show_slice(
            middle, section, cells.bounds_mm(2), cells.bounds_mm(1), (0, grey_window(section)[1])
        )
        shown.set_cmap("viridis")
        figure.colorbar(shown, label="standard deviation, 1/mm")
        left.set(xlabel="x, mm", ylabel="y, mm", title="The middle slice")
        middle.set(xlabel="x, mm", ylabel="y, mm", title="Its noise, which is not its error")
        right.plot(shells.frequency_per_mm, shells.correlation, ".-")
        right.axhline(THRESHOLD, color="k", linestyle=":")
        limit = shells.limit_per_mm
        reach = f"periods down to {1 / limit:.3g} mm" if limit else "no detail"
        right.set(
            xlabel=FREQUENCY,
            ylabel="correlation of the even and the odd views",
            xlim=(0, shells.nyquist_per_mm),
            title=f"The data support {reach}",
        )
        right.grid()
        figure.suptitle(plain(title))


def plot_comparison(path: Path, images: Sequence[tuple[str, Array]], grid: Grid) -> None:
    """Slices side by side, the reference first, with their differences from it below."""
    reference = images[0][1]
    window = grey_window(reference)
    span = window[1] - window[0]
    window, limits = (window[0] - 0.1 * span, window[1] + 0.1 * span), (-span / 2, span / 2)
    across, up = grid.bounds_mm(2), grid.bounds_mm(1)
    aspect = float(np.clip((up[1] - up[0]) / (across[1] - across[0]), 0.4, 1.5))
    with saved_figure(path, figsize=(1 + 3.4 * len(images), 0.9 + 6.6 * aspect)) as figure:
        panels = figure.subplots(2, len(images), sharex=True, sharey=True, squeeze=False)
        for (above, below), (label, image) in zip(panels.T, images, strict=True):
            shown = show_slice(above, image, across, up, window)
            above.set_title(plain(label))
            if image is reference:
                below.axis("off")
                above.set(xlabel="x, mm", ylabel="y, mm")
                above.tick_params(labelbottom=True)
            else:
                difference = show_slice(below, image - reference, across, up, limits)
                below.set_xlabel("x, mm")
        figure.colorbar(shown, ax=panels[0], label="attenuation, 1/mm", shrink=0.8)
        figure.colorbar(difference, ax=panels[1], label="less the reference, 1/mm", shrink=0.8)


def draw_tradeoff(axes: Axes, scores: Sequence[Score], matched: Mapping[str, Score]) -> None:
    """Variance against edge width for each method, with the matched points boxed."""
    for method in dict.fromkeys(score.method for score in scores):
        curve = sorted((score.fwhm_mm, score.variance) for score in scores if score.method == method)
        style, size = ("o-", 4) if method in SWEPT_METHODS else ("*", 11)
        axes.semilogy(*zip(*curve, strict=True), style, color=COLOURS[method], markersize=size, label=method)
    for score in matched.values():
        axes.plot(
            score.fwhm_mm, score.variance, "s", color=COLOURS[score.method], markersize=9, fillstyle="none"
        )
    axes.set(xlabel="edge FWHM, mm", ylabel="variance, 1/mm²")
    axes.grid()


def plot_tradeoff(
    path: Path,
    scores: Sequence[Score],
    matched: Mapping[str, Score],
    solved: Mapping[str, PointResult],
    title: str,
) -> None:
    """The trade-off curves, and the MTF and noise spectrum of any matched points that were solved."""
    with saved_figure(path, figsize=(13 if solved else 6, 4.2)) as figure:
        panels = figure.subplots(1, 3 if solved else 1, squeeze=False)[0]
        draw_tradeoff(panels[0], scores, matched)
        panels[0].legend()
        for name, point in solved.items():
            label = f"{point.score.method}, {name.replace('_', '-')}"
            style = {
                "color": COLOURS[point.score.method],
                "linestyle": "--" if name == "resolution_matched" else "-",
            }
            panels[1].plot(point.edge.frequency_per_mm, point.edge.mtf, label=label, **style)
            panels[2].semilogy(point.noise.frequency_per_mm[1:], point.noise.power[1:], **style)
        if solved:
            panels[1].set(xlabel=FREQUENCY, ylabel="MTF", ylim=(0, 1.3))
            panels[1].legend()
            highest = max(point.noise.power.max() for point in solved.values())
            panels[2].set(xlabel=FREQUENCY, ylabel=POWER, ylim=(highest * 1e-4, highest * 2))
            panels[1].grid()
            panels[2].grid()
        figure.suptitle(plain(title))
