"""The picture of `characterize scan`: one panel for each thing that an estimate rests on."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy import special

from cbct_mbir.calibration import SPOT_WIDTH_KEYS, Calibration, Findings, evidence_of
from cbct_mbir.estimate.blur.focal_spot import SourceBlurEstimate
from cbct_mbir.estimate.blur.object_edges import ERF_SCALE
from cbct_mbir.estimate.shading.flattening import ShadingEstimate
from cbct_mbir.estimate.shading.uniform_regions import smoothed_slices
from cbct_mbir.plots.calibration import draw_alignment, draw_noise_power
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.settings.acquisition import SHADING_KEYS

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
    """Draw the slice that gave the most edges, and mark their places."""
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
    axes.locator_params(axis="x", nbins=5)  # a narrow edge has long labels
    axes.legend()


def _draw_source_blur(panels: Array, edges: SourceBlurEstimate | None, spot_mm: float | None) -> None:
    image, widths, profile = panels
    if edges is None:
        for axes, text in zip(panels, ("", "The focal spot was not sought.", ""), strict=True):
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


def _draw_shading(panels: Array, found: ShadingEstimate | None) -> None:
    image, profile = panels
    if found is None:
        _say(image, "Hardening and scatter were not sought.")
        profile.set_axis_off()
        return
    regions = found.regions
    is_judged = np.zeros(found.after.shape, bool) if regions is None else regions.labels > 0
    band = int(is_judged.sum(axis=(0, 1)).argmax())
    before, after = (smoothed_slices(images)[..., band] for images in (found.before, found.after))
    places = (np.arange(len(after)) - (len(after) - 1) / 2) * found.voxel_mm
    span = (places[0] - found.voxel_mm / 2, places[-1] + found.voxel_mm / 2)
    show_slice(image, after, span, span, grey_window(after))
    if is_judged.any():
        image.contour(places, places, is_judged[..., band], [0.5], colors="C1", linewidths=0.6)
    image.set(xlabel="x, mm", ylabel="y, mm", title="A slice, and the parts that should be flat")
    if not (found.lead > 1 or found.shows_flat):
        _say(profile, f"Cannot tell hardening or scatter: {found.doubt}.")
        return
    solid = is_judged[..., band] & (after > after[is_judged[..., band]].max() / 4)
    line = int(solid.sum(axis=1).argmax())
    for values, label in ((before, "as measured"), (after, "corrected")):
        profile.plot(places, values[line] / np.median(values[solid]), label=label)
    unevenness = "Uneven by {:.1%}, and then by {:.1%}".format(*found.shading)
    profile.set(
        xlabel=f"x, mm, at y = {places[line]:.3g}", ylabel="attenuation over the usual", title=unevenness
    )
    profile.set_ylim(-0.2, 1.6)
    profile.legend(loc="lower center")


def _draw_gains(axes: Axes, calibration: Calibration) -> None:
    if (gains := calibration.ring_gains) is None:
        was_sought = calibration.findings["suppress_rings"].was_sought
        _say(axes, "No pixel's gain stands out from the noise." if was_sought else "Rings were not sought.")
        return
    percent = 100 * (gains - 1)
    if len(gains) == 1:
        axes.plot(percent[0])
        axes.set(xlabel="column", ylabel="gain error, %")
    else:
        reach = max(float(np.percentile(np.abs(percent), 99)), 0.01)
        axes.figure.colorbar(axes.imshow(percent, "RdBu_r", vmin=-reach, vmax=reach), label="%", shrink=0.7)
        axes.set(xlabel="column", ylabel="row")
    axes.set_title("Each pixel's gain error")


def _draw_steadiness(figure: SubFigure, findings: Findings) -> None:
    """Plot each view's shift and the object's pose, or say that there is none."""
    shifts, motion, plots = findings["shifts_px"], findings["motion"], []
    if shifts.value:
        plots.append((shifts, np.array(shifts.value), ["rows", "columns"], "Each view's shift", "pixels"))
    if motion.value:
        poses = np.array(motion.value)
        plots.append((motion, poses[:, :3], ["along x", "along y", "along z"], "The object's shift", "mm"))
        plots.append(
            (motion, poses[:, 3:], ["about x", "about y", "about z"], "The object's turn", "degrees")
        )
    if not plots:
        doubt = shifts.doubt or motion.doubt
        said = (
            "The views show no jitter or motion."
            if shifts.was_sought
            else "Jitter and motion were not sought."
        )
        _say(figure.subplots(), f"Cannot tell jitter or motion: {doubt}." if doubt else said)
        return
    for axes, (finding, values, labels, title, unit) in zip(
        figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True
    ):
        axes.plot(values, ".-", linewidth=0.5, markersize=3, label=labels)
        axes.set(xlabel="view", ylabel=unit, title=title + ", as given" * (not finding.was_sought))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def plot_evidence(
    path: Path | IO[bytes],
    calibration: Calibration,
    summary: Mapping[str, Any],
    frame: Array,
    title: str,
) -> None:
    """Draw the evidence of a calibration's findings, beside its `summary` and one corrected `frame`."""
    findings, geometry = calibration.findings, calibration.config.geometry
    rays = evidence_of(findings, "axis_column")
    air = evidence_of(findings, "photons_per_count", "detector_blur_fwhm_mm")
    with saved_figure(path, figsize=(14, 15)) as figure:
        cells = figure.add_gridspec(2, height_ratios=(5, 1))
        above, last = (figure.add_subfigure(cells[index]) for index in range(2))
        (view, alignment, noise), below, bottom = above.subplots(3, 3)
        _draw_steadiness(last, findings)
        _draw_frame(view, frame)
        view.set_title(f"The first view, with air at {summary['air_level']:.5g}")
        if rays and len(rays.columns):
            draw_alignment(alignment, rays, summary["axis_column"] or np.nan)
        else:
            _say(alignment, "The axis is given view by view, or opposite rays do not tell it.")
        alignment.set_title(
            f"Direction {summary['direction']}" + ", not certain" * (not summary["direction_is_certain"])
        )
        if air:
            draw_noise_power(noise, air, geometry.pitch_mm())
            noise.set_title("Noise in air")
        else:
            _say(
                noise,
                "Gain and blur were not sought, or there is too little noisy air to measure them.",
            )
        _draw_source_blur(below, evidence_of(findings, *SPOT_WIDTH_KEYS), summary["focal_spot_fwhm_mm"])
        _draw_shading(bottom[:2], evidence_of(findings, *SHADING_KEYS))
        _draw_gains(bottom[2], calibration)
        figure.suptitle(plain(title))
