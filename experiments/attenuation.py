"""Measures what the corrections leave of beam hardening, scatter, rings and metal artefacts.

Usage: python -m experiments.attenuation OUT
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import cbct_mbir
from experiments.commands import CONFIGS, report

TUBE = {"kvp": 80}
CONFIG = cbct_mbir.read_config(CONFIGS / "attenuation.yaml")
Y, X = (np.mgrid[:220, :220] - 109.5) * 0.5
TO_BONES = np.minimum(np.hypot(Y - 18, X + 20) - 10, np.hypot(Y + 15, X - 25) - 6)
OUTWARD = np.hypot((Y - 1) / 45, (X - 2) / 50)
WATER, BONE = (OUTWARD < 0.93) & (TO_BONES > 3), np.hypot(Y - 18, X + 20) < 7


def scan_with(*shapes: dict[str, Any], **simulation: Any) -> cbct_mbir.Projections:
    phantom = [*CONFIG["simulation"]["phantom"], *shapes]
    return cbct_mbir.simulate_scan(
        CONFIG | {"simulation": CONFIG["simulation"] | {"phantom": phantom, **simulation}}
    )


def rod(size_mm: float, attenuation: float, material: str, y: float = 0, x: float = 0) -> dict[str, Any]:
    place = {"center_mm": [0, y, x], "size_mm": [400, size_mm, size_mm]}
    return {"shape": "cylinder", **place, "attenuation_per_mm": attenuation, "material": material}


def unhardened(material: str, attenuation: float, spectrum: dict[str, Any] | None) -> float:
    """The attenuation of a piece of this material that is too thin to harden the beam."""
    thin = [rod(100, attenuation * 1e-3, material)]
    frames = scan_with(phantom=thin, spectrum=spectrum, noise=False, photons=1, views=2).frames
    return float(-np.log(frames[0, 16, 120]) / 0.1)


def shading(out: Path) -> None:
    rows = []
    for name, spectrum, scatter in (
        ("Hardening", TUBE, 0),
        ("Scatter", None, 0.5),
        ("Both", TUBE, 0.5),
        ("Neither", None, 0),
    ):
        scan = scan_with(spectrum=spectrum, scatter=scatter)
        truths = unhardened("water", 0.0206, spectrum), unhardened("bone", 0.0604, spectrum)
        figures = []
        for keys in ({}, {"beam_hardening": "auto", "scatter": "auto"}):
            image = cbct_mbir.reconstruct(scan, {"scan": keys}).values.mean(axis=0)
            cupping = np.polyfit(OUTWARD[WATER] ** 2, image[WATER], 1)[0] / image[WATER].mean()
            errors = (
                image[part].mean() / truth - 1 for part, truth in zip((WATER, BONE), truths, strict=True)
            )
            figures.append([f"{100 * figure:.1f}%" for figure in (cupping, *errors)])
        rows.append([name, *map(" to ".join, zip(*figures, strict=True))])
    report(out / "shading.md", ["The scan has", "Cupping", "Water's error", "Bone's error"], rows)


def two_materials(out: Path) -> None:
    rows = []
    for name, tube, scatter in (
        ("The tube and its filter", TUBE | {"aluminium_mm": 2.5}, 0),
        ("The kVp alone", TUBE, 0),
        ("The tube and its filter, with scatter of 0.5 to be found", TUBE | {"aluminium_mm": 2.5}, 0.5),
        ("The kVp alone, with that scatter", TUBE, 0.5),
    ):
        keys = {"spectrum": tube, "materials": ["water", "bone"], "scatter": "auto"}
        volume = cbct_mbir.reconstruct(scan_with(spectrum=TUBE, scatter=scatter), {"scan": keys})
        image = volume.values.mean(axis=0)
        errors = (image[part].mean() / truth - 1 for part, truth in ((WATER, 0.0206), (BONE, 0.0604)))
        used = volume.config["scan"]["spectrum"]["aluminium_mm"]
        rows.append([name, used, *(f"{100 * error:.1f}%" for error in errors)])
    report(out / "two-materials.md", ["Given", "Aluminium, mm", "Water's error", "Bone's error"], rows)


def rings(out: Path) -> None:
    wire, on_axis, rows = rod(0.3, 0.948, "steel"), np.hypot(X, Y) < 0.5, []
    scans = scan_with(wire), scan_with(wire, gain_error=0.01)
    for name, settings in (("FDK", {"method": "fdk"}), ("The default", {})):
        clean = cbct_mbir.reconstruct(scans[0], {"reconstruction": settings})
        ringed, mended = (
            cbct_mbir.reconstruct(
                scans[1], clean.config | {"scan": clean.config["scan"] | {"suppress_rings": on}}
            ).values
            for on in (False, True)
        )
        fall = (ringed - clean.values)[:, WATER].std() / (mended - clean.values)[:, WATER].std()
        kept = (mended[:, on_axis].mean() - 0.0206) / (clean.values[:, on_axis].mean() - 0.0206)
        rows.append([name, f"{fall:.1f} times", f"{kept:.0%}"])
    report(out / "rings.md", ["Method", "Rings fall", "The wire keeps"], rows)


def metal(out: Path) -> None:
    places = ((-20, -15), (12, 22))
    scan, rows = scan_with(*(rod(4, 0.948, "steel", *place) for place in places), spectrum=TUBE), []
    gap = np.min([np.hypot(Y - y, X - x) - 2 for y, x in places], axis=0)
    zones = [WATER & (gap > near) & (gap < far) for near, far in ((1.5, 4), (4, 15), (15, 99))]
    for name, settings in (
        ("FDK", {"method": "fdk"}),
        ("`metal: false`", {"metal": False}),
        ("The default", {}),
        ("`huber`", {"penalty": "huber"}),
        ("`learned`", {"penalty": "learned"}),
    ):
        volume = cbct_mbir.reconstruct(scan, {"reconstruction": settings})
        # Errors are relative to the local level of the water, since the metal does not cause the cupping.
        sums, counts = (
            ndimage.gaussian_filter(each * zones[2], 30) for each in (volume.values.mean(axis=0), 1.0)
        )
        errors = (
            np.sqrt(np.mean((volume.values[:, zone] / (sums / counts)[zone] - 1) ** 2)) for zone in zones
        )
        rows.append([name, *(f"{100 * error:.1f}%" for error in errors), volume.summary["iterations"] or ""])
    report(out / "metal.md", ["Method", "1.5 to 4 mm", "4 to 15 mm", "Further", "Iterations"], rows)


if __name__ == "__main__":
    results = Path(sys.argv[1], "attenuation")
    results.mkdir(parents=True, exist_ok=True)
    for part in (shading, two_materials, rings, metal):
        part(results)
