"""Figure 9, on a simulated bench: python -m experiments.bench_characterization OUT"""

import sys
from pathlib import Path

import h5py

from cbct_mbir.plots.calibration import draw_detector_mtf, draw_spot, draw_spot_mtf, draw_spot_profiles
from cbct_mbir.plots.style import saved_figure
from cbct_mbir.test_objects.spot import SpotProfile
from experiments.commands import CONFIGS, make, report, setting

BENCH = ("-c", CONFIGS / "bench/geometry.yaml", "-c", CONFIGS / "bench/hidden.yaml")
PINHOLE_MAGNIFICATION = 14
ANGLES = {"transaxial": 3, "diagonal": 43, "axial": 93}


def characterize(folder: Path) -> dict[str, dict]:
    def frames(name: str, **values: object) -> Path:
        make(
            folder / f"{name}-frames.h5",
            "simulate",
            *BENCH,
            *setting("simulation", detector_shape=[128, 128], **values),
        )
        return folder / f"{name}-frames.h5"

    edges = [
        frames(name, acquisition="edge", edge={"place": "axis", "angle_deg": angle})
        for name, angle in ANGLES.items()
    ]
    pinhole = frames("pinhole", acquisition="pinhole", pinhole_magnification=PINHOLE_MAGNIFICATION)
    return {
        "detector": make(folder / "detector.h5", "characterize", "edge", frames("face", acquisition="edge")),
        "edges": make(
            folder / "edges.h5", "characterize", "edge", *edges, "--detector", folder / "detector.h5"
        ),
        "pinhole": make(
            folder / "pinhole.h5",
            "characterize",
            "pinhole",
            pinhole,
            "--magnification",
            PINHOLE_MAGNIFICATION,
        ),
    }


def _profiles(file: h5py.File) -> dict[str, SpotProfile]:
    return {
        name: SpotProfile(file[name]["frequency_per_mm"][()], file[name]["transfer"][()]) for name in ANGLES
    }


def main(out: Path) -> None:
    folder = out / "bench"
    found = characterize(folder)
    with saved_figure(out / "figure-9.png", figsize=(12, 7)) as figure:
        panels = figure.subplots(2, 3).ravel()
        with h5py.File(folder / "detector.h5") as file:
            curves = (file[name][()] for name in ("frequency_per_mm", "mtf", "fit"))
            draw_detector_mtf(panels[0], *curves, file.attrs["detector_blur_fwhm_mm"])
        with h5py.File(folder / "pinhole.h5") as file:
            draw_spot(panels[1], file["spot"][()], (0.388 / PINHOLE_MAGNIFICATION,) * 2)
            draw_spot_mtf(panels[2], file["mtf_2d"][()], file["axial/frequency_per_mm"][-1])
            draw_spot_profiles(panels[3], _profiles(file), with_fits=False)
        with h5py.File(folder / "edges.h5") as file:
            draw_spot_profiles(panels[4], _profiles(file), with_fits=False)
            draw_spot_profiles(panels[5], _profiles(file))
        panels[5].set_xlim(0, 1)
        titles = [
            "detector",
            "pinhole image",
            "its MTF",
            "its profiles",
            "from edges at the axis",
            "main lobes, fitted",
        ]
        for axes, letter, title in zip(panels, "abcdef", titles, strict=True):
            axes.set_title(f"({letter}) {title}")
    rows = [
        ["Scintillator FWHM", found["detector"]["detector_blur_fwhm_mm"], ""],
        ["Spot size, pinhole", *found["pinhole"]["spot_size_mm"]],
        ["Gaussian fit, pinhole", *found["pinhole"]["focal_spot_fwhm_mm"]],
        ["Gaussian fit, edges", *found["edges"]["focal_spot_fwhm_mm"]],
    ]
    report(out / "figure-9.md", ["In mm", "Axial", "Transaxial"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
