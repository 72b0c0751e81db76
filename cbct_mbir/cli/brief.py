"""The summary of a reconstruction that people read: what was made, what was estimated, and what to check."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.settings.reconstruction import ReconstructionSettings, method_name

WIDTH, MOST_WARNINGS = 100, 4
# The phrase for each finding. A finding with nothing to correct is left out.
PHRASES = {
    "axis_column": "axis at column {:.2f}",
    "tilt_deg": "tilt {:.2f} degrees",
    "central_row": "central row {:.1f}",
    "slant_deg": "slant {:.1f} degrees",
    "direction": "direction {}",
    "turn_deg": "a turn of {:.1f} degrees",
    "views": "frames that stood still",
    "shifts_rms_px": "shifts of {:.1f} pixels RMS",
    "motion_rms_mm": "motion of {:.2g} mm RMS",
    "air_level": "air {:.5g}",
    "photons_per_count": "{:.3g} photons a count",
    "detector_blur_fwhm_mm": "detector blur {:.3g} mm",
    "source_blur_fwhm_mm": "source blur {:.3g} mm",
    "focal_spot_fwhm_mm": "focal spot {:.3g} mm",
    "beam_hardening": "hardening",
    "aluminium_mm": "a filter of {:.2g} mm of aluminium",
    "effective_kev": "where the denser material lies",
    "scatter": "scatter",
    "suppress_rings": "rings",
}


def _made(summary: Mapping[str, Any], output: Path) -> Iterator[str]:
    shape = " x ".join(map(str, summary["shape"]))
    sizes = [f"{size:.4g}" for size in summary["voxel_mm"]]
    voxel = sizes[0] if len(set(sizes)) == 1 else " x ".join(sizes)
    yield f"{output}: {shape} voxels (z, y, x) of {voxel} mm"
    state = "converged" if summary["converged"] else "not converged"
    solve = f", {state} after {summary['iterations']} iterations" if summary["iterations"] else ""
    slabs = f" in {summary['slabs']} slabs" * (summary["slabs"] > 1)
    method, seconds = method_name(summary), summary["seconds"]
    yield f"method {method} on {summary['backend']}{slabs}{solve}, in {seconds:.0f} s"


def _findings(summary: Mapping[str, Any], source: str) -> Iterator[str]:
    """A phrase for each finding from this source."""
    for key, phrase in PHRASES.items():
        finding = summary["findings"].get(key)
        if finding and finding["source"] == source and (value := finding["value"]) and value != [1]:
            yield phrase.format(value if isinstance(value, str) else np.mean(value))


def _wrapped(phrases: Iterable[str]) -> list[str]:
    text = ", ".join(phrase.replace(" ", "\xa0") for phrase in phrases)  # keeps each phrase on one line
    return [line.replace("\xa0", " ") for line in textwrap.wrap(text, WIDTH, break_on_hyphens=False)]


def brief(
    summary: Mapping[str, Any], asked: ReconstructionSettings, output: Path, picture: Path
) -> Iterator[str]:
    """The lines of the summary. Warnings are cut short: they were printed whole, perhaps hours before."""
    checks = [
        textwrap.shorten(text.split(". ")[0], WIDTH, placeholder=" ...") for text in summary["warnings"]
    ]
    if len(checks) > MOST_WARNINGS:
        checks[MOST_WARNINGS:] = [f"and {len(checks) - MOST_WARNINGS} more warnings above"]
    estimates = list(_findings(summary, "estimated"))
    if summary.get("resolution_mm") and not (asked.beta or asked.resolution_mm):
        where = " at faint edges" * ("huber_threshold_per_mm" in summary)  # strong ones are sharper
        estimates.append(f"resolution {summary['resolution_mm']:.3g} mm{where}")
    parts = {
        "Made": list(_made(summary, output)),
        "Reused": _wrapped(_findings(summary, "calibration")),
        "Estimated": _wrapped(estimates or ["nothing"]),
        "Check": [
            *checks,
            f"the slices{' and what the network took away,' * summary['learned']} in {picture}",
        ],
    }
    for heading, lines in parts.items():
        for index, line in enumerate(lines):
            yield f"{'' if index else heading + ':':11}{line}"
