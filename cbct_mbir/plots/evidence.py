"""The picture of `characterize scan`: one panel for each thing that an estimate rests on."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from cbct_mbir.calibration.evidence import Evidence
from cbct_mbir.calibration.object_edges import ERF_SCALE
from cbct_mbir.calibration.source_blur import SourceBlurEstimate
from cbct_mbir.plots.calibration import draw_alignment, draw_noise_power
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array

PROFILE_BINS = 40


def _say(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, textwrap.fill(text, 40), ha="center", va="center", transform=axes.transAxes)


def _draw_frame(axes: Axes, frame: Array) -> None:
    if len(frame) == 1:
        axes.plot(frame[0])
        axes.set(xlabel="column", ylabel="transmission")
        return
    low, high = grey_window(frame)
    axes.figure.colorbar(axes.imshow(frame, "gray", vmin=low, vmax=high), label="transmission", shrink=0.7)
    axes.set(xlabel="column", ylabel="row")


def _draw_slice(axes: Axes, edges: SourceBlurEstimate) -> None:
    """The slice that gave the most edges, with their places."""
    heights = [stretch.height for stretch in edges.narrowest] or [len(edges.slices) // 2]
    height = int(np.bincount(heights).argmax())
    image = edges.slices[height]
    half = len(image) * edges.voxel_mm / 2
    show_slice(axes, image, (-half, half), (-half, half), grey_window(image))
    places = np.array([stretch.place for stretch in edges.narrowest if stretch.height == height]).reshape(
        -1, 2
    )
    y, x = ((places + 0.5) * edges.voxel_mm - half).T
    axes.plot(x, y, "o", color="C1", markerfacecolor="none")
    axes.set(xlabel="x, mm", ylabel="y, mm", title="An FDK slice, and the edges used in it")


def _draw_widths(axes: Axes, edges: SourceBlurEstimate) -> None:
    ranked = sorted(edges.stretches, key=lambda stretch: stretch.width)
    widths, errors = np.array([(stretch.width, stretch.error) for stretch in ranked]).T * edges.voxel_mm
    axes.errorbar(np.arange(len(ranked)) + 1, widths, errors, fmt=".", label="stretches of edge")
    if edges.edge_mm:
        axes.axhline(edges.edge_mm, color="C1", label=f"narrowest group, {edges.edge_mm:.3g} mm")
    axes.axhline(
        edges.detector_edge_mm,
        color="k",
        linestyle=":",
        label=f"detector alone, {edges.detector_edge_mm:.3g} mm",
    )
    axes.set(xlabel="rank", ylabel="edge width at the axis, mm", ylim=(0, None), title="Edge widths in FDK")
    axes.legend(loc="lower right")


def _draw_profile(axes: Axes, edges: SourceBlurEstimate, width_mm: float) -> None:
    distance = np.concatenate([stretch.distance for stretch in edges.narrowest]) * edges.voxel_mm
    response = np.concatenate([stretch.response for stretch in edges.narrowest])
    borders = np.linspace(-2 * width_mm, 2 * width_mm, PROFILE_BINS + 1)
    counts, places, sums = (np.histogram(distance, borders, weights=w)[0] for w in (None, distance, response))
    axes.plot(*(part[counts > 0] / counts[counts > 0] for part in (places, sums)), ".", label="measured")
    for width, style, label in ((width_mm, "C1", "fitted"), (edges.detector_edge_mm, "k:", "detector alone")):
        axes.plot(borders, (1 + special.erf(ERF_SCALE * borders / width)) / 2, style, label=label)
    axes.set(xlabel="distance from the edge, mm", ylabel="edge response")
    axes.legend()


def _draw_source_blur(panels: Array, edges: SourceBlurEstimate | None, spot_mm: float | None) -> None:
    image, widths, profile = panels
    if edges is None:
        for axes, text in zip(panels, ("", "The focal spot was given.", ""), strict=True):
            _say(axes, text)
        return
    _draw_slice(image, edges)
    if edges.stretches:
        _draw_widths(widths, edges)
    else:
        _say(widths, "No edge could be fitted.")
    if edges.fwhm_mm and edges.edge_mm:
        _draw_profile(profile, edges, edges.edge_mm)
        profile.set_title(f"Focal spot {spot_mm:g} mm" if spot_mm else f"Source blur {edges.fwhm_mm:.2g} mm")
    else:
        _say(profile, f"Cannot tell the focal spot: {edges.doubt}.")


def plot_evidence(
    path: Path,
    evidence: Evidence,
    summary: Mapping[str, Any],
    frame: Array,
    columns: Array,
    pixel_mm: tuple[float, float],
    title: str,
) -> None:
    """`frame` is a corrected view, and `columns` the stored ones at which the axis was tried."""
    with saved_figure(path, figsize=(14, 8.4)) as figure:
        (view, alignment, noise), below = figure.subplots(2, 3)
        _draw_frame(view, frame)
        view.set_title(f"The first view, with air at {summary['air_level']:.5g}")
        if evidence.alignment:
            draw_alignment(alignment, evidence.alignment, columns, summary["axis_column"] or np.nan)
        else:
            _say(alignment, "Opposite rays do not tell the axis.")
        direction = f"Direction {summary['direction']}" + ", not certain" * (not evidence.tells_direction)
        sharpness = evidence.sharpness and f"; reversed has {evidence.sharpness.ratio:.2f} of the detail"
        alignment.set_title(direction + (sharpness or ""))
        if evidence.noise:
            draw_noise_power(noise, evidence.noise, pixel_mm)
            noise.set_title("Noise in air")
        else:
            _say(
                noise,
                "The noise was not measured: gain and blur were given, or there is too little noisy air.",
            )
        _draw_source_blur(below, evidence.source_blur, summary["focal_spot_fwhm_mm"])
        figure.suptitle(plain(title))
