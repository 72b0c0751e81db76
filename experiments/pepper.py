"""The measured pepper: python -m experiments.pepper OUT FOLDER [PART...]

FOLDER holds the scans by Keijo Korhonen, Ville Suokas and Bobby Huggins (University of Helsinki, 2021):
high-dose.h5 at 0.4 mm, and slab-high-dose.h5 and slab-low-dose.h5, which are the middle 48 rows at 0.2 mm.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize

from cbct_mbir.io.writers import read_volume
from experiments.commands import make, report, setting
from experiments.search import BETAS, HUBER_THRESHOLDS, WINDOWS, best_of

DISTANCES = setting("geometry", source_to_axis_mm=410.66, source_to_detector_mm=553.74)
COARSE = DISTANCES + setting("geometry", pixel_mm=0.4, axis_column=139.45)
FINE = DISTANCES + setting("geometry", pixel_mm=0.2, axis_column=279.45)
MIDDLE = setting("volume", shape=[2, 380, 380])  # inside the field of view
TURNED = setting("geometry", angles_deg={"start": -3.9, "step": 1})  # between the two scans
FDK = setting("reconstruction", method="fdk")
WIDTHS_MM = (0.35, 0.5)


def calibrated(folder: Path, scan: Path, geometry: list[str]) -> list[object]:
    """The arguments for this scan, with the gain and blur of its own air."""
    noise = folder / f"{scan.stem}-noise.h5"
    make(noise, "characterize", "noise", scan, *geometry)
    return [scan, *geometry, "-c", noise.with_suffix(".yaml")]


def whole(folder: Path, scans: Path) -> None:
    rows = []
    for name, geometry in (("high-dose", COARSE), ("slab-high-dose", FINE), ("slab-low-dose", FINE)):
        job = calibrated(folder, scans / f"{name}.h5", geometry)
        paths = folder / f"{name}-correlated.h5", folder / f"{name}-fdk.h5"
        summary = make(paths[0], "reconstruct", *job)
        make(paths[1], "reconstruct", *job, *FDK, *setting("reconstruction", window="hann"))
        solved, fdk = (read.values[len(read.values) // 2].ravel() for read in map(read_volume, paths))
        agreement = float(np.corrcoef(solved, fdk)[0, 1]), float(solved.mean() / fdk.mean())
        rows.append([name, summary["shape"], summary["converged"], summary["iterations"], *agreement])
    header = ["Scan", "Voxels", "Converged", "Iterations", "Correlation with FDK", "Mean over FDK's"]
    report(folder / "whole.md", header, rows)


def _low_and_reference(folder: Path, scans: Path) -> tuple[list[object], Path]:
    reference = folder / "reference.h5"
    make(reference, "reconstruct", scans / "slab-high-dose.h5", *FINE, *MIDDLE, *FDK)
    low = calibrated(folder, scans / "slab-low-dose.h5", FINE)
    return [*low, *TURNED, *MIDDLE, *setting("reconstruction", tolerance=0.01)], reference


def matched(folder: Path, scans: Path) -> None:
    """Resolution is the FWHM of the Gaussian that best turns the reference into the volume."""
    job, reference = _low_and_reference(folder, scans)
    stored = read_volume(reference)
    sharp, grid = stored.values, stored.grid

    def blurred(volume: np.ndarray, fwhm_mm: float) -> np.ndarray:
        return ndimage.gaussian_filter(volume, fwhm_mm / 2.355 / grid.voxel_mm[2], axes=(1, 2))

    def blur_of(volume: np.ndarray) -> float:
        return optimize.minimize_scalar(lambda mm: (volume - blurred(sharp, mm)).std(), bounds=(0.05, 1.5)).x

    def solved(name: str, **values: object) -> np.ndarray:
        make(folder / f"{name}.h5", "reconstruct", *job, *setting("reconstruction", **values))
        return read_volume(folder / f"{name}.h5").values

    hann, rows = solved("hann", method="fdk", window="hann"), []
    for mm in WIDTHS_MM:
        volumes = {
            method: solved(f"{method}-{mm}", method=method, resolution_mm=mm)
            for method in ("uncorrelated", "correlated")
        }
        goal = blur_of(volumes["correlated"])
        extra = optimize.brentq(lambda more, goal=goal: blur_of(blurred(hann, more)) - goal, 0, 1.5)
        for name, volume in {"fdk, smoothed": blurred(hann, extra), **volumes}.items():
            rows.append([name, float(blur_of(volume)), float(np.sqrt(np.mean((volume - sharp) ** 2)))])
    report(folder / "matched.md", ["Method", "Blur past the reference, mm", "RMSE, 1/mm"], rows)


def best(folder: Path, scans: Path) -> None:
    job, reference = _low_and_reference(folder, scans)
    betas = {"reconstruction.beta": (BETAS, 2e4)}
    huber = betas | {"reconstruction.huber_threshold_per_mm": (HUBER_THRESHOLDS, 1e-3)}
    searches = {
        "fdk": (FDK, WINDOWS),
        "correlated": ([], betas),
        "one-stage": (setting("reconstruction", method="one-stage"), betas),
        "one-stage-huber": (setting("reconstruction", method="one-stage", penalty="huber"), huber),
    }
    found = {
        name: best_of(folder / f"best-{name}", [*job, *choice], ladders, [reference])
        for name, (choice, ladders) in searches.items()
    }
    make(folder / "best.h5", "evaluate", "compare", *(each["volume"] for each in found.values()), reference)
    rows = [[name, each["setting"], each["rmse"], each["ssim"]] for name, each in found.items()]
    report(folder / "best.md", ["Method", "Best setting", "RMSE, 1/mm", "SSIM"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (whole, matched, best)}
    for name in sys.argv[3:] or parts:
        parts[name](Path(sys.argv[1]) / "pepper", Path(sys.argv[2]))
