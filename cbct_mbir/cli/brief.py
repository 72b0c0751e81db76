"""The summary of a reconstruction that people read: what was made, what was estimated, and what to check."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.settings import Config

WIDTH, MOST_WARNINGS = 100, 4


def _made(summary: Mapping[str, Any], output: Path) -> Iterator[str]:
    shape = " x ".join(map(str, summary["shape"]))
    sizes = [f"{size:.4g}" for size in summary["voxel_mm"]]
    voxel = sizes[0] if len(set(sizes)) == 1 else " x ".join(sizes)
    yield f"{output}: {shape} voxels (z, y, x) of {voxel} mm"
    state = "converged" if summary["converged"] else "not converged"
    solve = f", {state} after {summary['iterations']} iterations" if summary["iterations"] else ""
    slabs = f" in {summary['slabs']} slabs" * (summary["slabs"] > 1)
    yield f"method {summary['method']} on {summary['backend']}{slabs}{solve}, in {summary['seconds']:.0f} s"


def _estimates(summary: Mapping[str, Any], asked: Config, used: Config) -> Iterator[str]:
    def found(section: str, key: str) -> Any:
        """The value, if the run has put it in place of what was asked."""
        value = getattr(getattr(used, section), key)
        return None if value == getattr(getattr(asked, section), key) else value

    if (axis := found("geometry", "axis_column")) is not None:
        yield f"axis at column {axis:.2f}"
    if tilt := found("geometry", "tilt_deg"):
        yield f"tilt {tilt:.2f} degrees"
    if direction := found("geometry", "direction"):
        yield f"direction {direction}"
    if shifts := found("geometry", "shifts_px"):
        yield f"shifts up to {np.abs(shifts).max():.1f} pixels"
    if found("scan", "air_level") and used.scan.values != "line_integrals":
        yield f"air {used.scan.air_level:.5g}"
    if summary.get("gain_estimated"):
        yield f"{summary['photons_per_count']:.3g} photons a count"
    if blur := found("system", "detector_blur_fwhm_mm"):
        yield f"detector blur {np.mean(blur):.3g} mm"
    if found("system", "source_blur_fwhm_mm") or found("system", "focal_spot_fwhm_mm"):
        yield f"source blur {np.mean(summary['source_blur_fwhm_mm']):.3g} mm"
    for key, name in (("beam_hardening", "hardening"), ("scatter", "scatter"), ("suppress_rings", "rings")):
        if found("scan", key):
            yield name
    if summary.get("resolution_mm") and not (asked.reconstruction.beta or asked.reconstruction.resolution_mm):
        yield f"resolution {summary['resolution_mm']:.3g} mm"


def brief(
    summary: Mapping[str, Any],
    asked: Config,
    used: Config,
    output: Path,
    picture: Path,
    warnings: Sequence[str],
) -> Iterator[str]:
    """Its lines. The warnings have been printed whole already, perhaps hours before."""
    checks = [textwrap.shorten(text.split(". ")[0], WIDTH, placeholder=" ...") for text in warnings]
    if len(checks) > MOST_WARNINGS:
        checks[MOST_WARNINGS:] = [f"and {len(checks) - MOST_WARNINGS} more warnings above"]
    # No-break spaces keep each estimate on one line.
    estimates = ", ".join(each.replace(" ", "\xa0") for each in _estimates(summary, asked, used))
    parts = {
        "Made": list(_made(summary, output)),
        "Estimated": [
            line.replace("\xa0", " ")
            for line in textwrap.wrap(estimates or "nothing", WIDTH, break_on_hyphens=False)
        ],
        "Check": [*checks, f"the slices in {picture}"],
    }
    for heading, lines in parts.items():
        for index, line in enumerate(lines):
            yield f"{'' if index else heading + ':':11}{line}"
