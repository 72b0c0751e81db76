"""The measured pepper at low dose, against itself at high dose: python -m experiments.pepper OUT FOLDER

FOLDER holds slab-high-dose.h5 and slab-low-dose.h5: the middle 48 rows, at 0.2 mm, of the scans by Keijo
Korhonen, Ville Suokas and Bobby Huggins (University of Helsinki, 2021).
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize

from cbct_mbir.io.volumes import read_volume
from experiments.commands import make, report, setting

GEOMETRY = setting(
    "geometry", source_to_axis_mm=410.66, source_to_detector_mm=553.74, pixel_mm=0.2, axis_column=279.45
)
SLAB = setting("volume", shape=[2, 380, 380])  # inside the field of view
TURNED = setting("geometry", angles_deg={"start": -3.9, "step": 1})  # between the two scans
WIDTHS_MM = (0.35, 0.5)
METHODS = {
    "uncorrelated": {"method": "uncorrelated"},
    "correlated": {"method": "correlated"},
    "one-stage": {"method": "one-stage"},
    "one-stage, Huber": {"method": "one-stage", "penalty": "huber"},
}


def smoothing_of(volume: Path, reference: Path) -> float:
    """The FWHM in mm of the Gaussian that best turns the reference into this volume."""
    (values, grid), sharp = read_volume(volume), read_volume(reference)[0]

    def misfit(sigma: float) -> float:
        return float((values - ndimage.gaussian_filter(sharp, (0, sigma, sigma))).std())

    return float(2.355 * grid.voxel_mm[2] * optimize.minimize_scalar(misfit, bounds=(0.1, 4)).x)


def smoothed_to(volume: Path, reference: Path, extra_mm: float) -> float:
    """The RMSE of the volume once a Gaussian has added this much blur."""
    (values, grid), sharp = read_volume(volume), read_volume(reference)[0]
    sigma = extra_mm / 2.355 / grid.voxel_mm[2]
    return float(np.sqrt(np.mean((ndimage.gaussian_filter(values, (0, sigma, sigma)) - sharp) ** 2)))


def main(out: Path, scans: Path) -> None:
    folder, low = out / "pepper", scans / "slab-low-dose.h5"
    reference = folder / "reference.h5"
    make(
        reference,
        "reconstruct",
        scans / "slab-high-dose.h5",
        *GEOMETRY,
        *SLAB,
        *setting("reconstruction", method="fdk"),
    )
    print(make(folder / "noise.h5", "characterize", "noise", low, *GEOMETRY))
    choices = {f"fdk, {window}": {"method": "fdk", "window": window} for window in ("ramp", "hann")}
    choices |= {
        f"{name}, {mm} mm": {**values, "resolution_mm": mm}
        for mm in WIDTHS_MM
        for name, values in METHODS.items()
    }
    job = [
        "reconstruct",
        low,
        *GEOMETRY,
        *TURNED,
        *SLAB,
        "-c",
        folder / "noise.yaml",
        *setting("reconstruction", tolerance=0.01),
    ]
    volumes = [folder / f"low-{index}.h5" for index in range(len(choices))]
    for path, values in zip(volumes, choices.values(), strict=True):
        make(path, *job, *setting("reconstruction", **values))
    scores = make(folder / "scores.h5", "evaluate", "compare", *volumes, reference)["volumes"]
    rows = [
        [name, smoothing_of(path, reference), score["rmse"]]
        for name, path, score in zip(choices, volumes, scores, strict=True)
    ]
    blurs = {name: blur for name, blur, _ in rows}
    for mm in WIDTHS_MM:
        target = blurs[f"correlated, {mm} mm"]
        extra = np.sqrt(max(target**2 - blurs["fdk, hann"] ** 2, 0))
        rows.append(
            [f"fdk, hann, smoothed to match {mm} mm", target, smoothed_to(volumes[1], reference, extra)]
        )
    report(out / "pepper.md", ["Method", "Blur past the reference, mm", "RMSE, 1/mm"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
