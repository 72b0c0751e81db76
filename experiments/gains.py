"""What the defaults gain over FDK, with nothing tuned: python -m experiments.gains OUT [PART FOLDER]

`cylinder FOLDER` takes the folder of its scan.h5, and `pepper FOLDER` that of slab-high-dose.h5 and
slab-low-dose.h5. docs/gains.md says where those come from. With no part, the scans are simulated.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import cbct_mbir
from experiments.commands import CONFIGS, report
from tests import cylinder as tube

METHODS = {"`wiener-fdk`": {"method": "wiener-fdk"}, "The default": {}, "With `huber`": {"penalty": "huber"}}
BLURS_MM = {"Both": (0.34, 0.70), "Detector only": (0.77, 0.0), "None": (0.0, 0.0)}
SMOOTHINGS = np.arange(0, 5, 0.1)  # standard deviations, in voxels
DISC = (0, 0, 10)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def _simulated_row(blur: str, photons: float) -> list[object]:
    config = cbct_mbir.read_config(CONFIGS / "beyond/discs.yaml")
    config["system"] |= dict(
        zip(("detector_blur_fwhm_mm", "source_blur_fwhm_mm"), BLURS_MM[blur], strict=True)
    )
    scan, clean = (
        cbct_mbir.simulate_scan(
            config | {"simulation": config["simulation"] | {"photons": photons, "noise": noise}}
        )
        for noise in (True, False)
    )
    truth = true_discs(config)

    def measured(settings: dict[str, str]) -> tuple[np.ndarray, float, float]:
        """Return the image, its edge width and its noise.

        The edge is measured on the noise-free scan, with the settings that the noisy one chose.
        """
        noisy = cbct_mbir.reconstruct(scan, {"reconstruction": settings})
        edge = cbct_mbir.evaluate.edge(cbct_mbir.reconstruct(clean, noisy.config), DISC, 5).summary["fwhm_mm"]
        return noisy.values[0], edge, cbct_mbir.evaluate.noise(noisy, DISC, 2.5).summary["variance"] ** 0.5

    fdk, fdk_edge, fdk_noise = measured({"method": "fdk"})
    least = min(_rms(ndimage.gaussian_filter(fdk, sigma) - truth) for sigma in SMOOTHINGS)
    row: list[object] = [blur, f"{photons:,.0f}"]
    for settings in METHODS.values():
        image, edge, noise = measured(settings)
        ratios = [edge / fdk_edge, noise / fdk_noise] * ("penalty" not in settings) + [
            _rms(image - truth) / least
        ]
        row.append(", ".join(f"{ratio:.2f}" for ratio in ratios))
    return row


def true_discs(config: dict) -> np.ndarray:
    """Each voxel's mean attenuation, from 8 by 8 points in it."""
    side, voxel = config["volume"]["shape"][2], config["volume"]["voxel_mm"]
    y, x = (np.ogrid[: 8 * side, : 8 * side][axis] / 8 + 1 / 16 - side / 2 for axis in (0, 1))
    image = sum(
        np.float32(disc["attenuation_per_mm"])
        * (np.hypot(y * voxel, x * voxel - disc.get("center_mm", [0] * 3)[2]) < disc["size_mm"][2] / 2)
        for disc in config["simulation"]["phantom"]
    )
    return image.reshape(side, 8, side, 8).mean(axis=(1, 3))


def simulated(out: Path) -> None:
    cases = [
        ("Both", 1e6),
        ("Both", 1e4),
        ("Both", 1e3),
        ("Detector only", 1e6),
        ("None", 1e6),
        ("None", 1e4),
    ]
    report(out / "simulated.md", ["Blur", "Photons", *METHODS], [_simulated_row(*case) for case in cases])


def cylinder(out: Path, folder: Path) -> None:
    def volume(slices: int, settings: dict[str, str]) -> np.ndarray:
        config = {"geometry": tube.KNOWN, "volume": tube.slab(slices), "reconstruction": settings}
        return cbct_mbir.reconstruct(folder / "scan.h5", config, auto=True).values

    thick = volume(24, {"method": "fdk"})
    marks, fdk = tube.Landmarks(thick), thick[11:13]
    rows = []
    for name, settings in METHODS.items():
        slab = volume(2, settings)
        rows.append(
            [name, *(float(measure(slab) / measure(fdk)) for measure in (marks.edge_mm, marks.noise))]
        )
    report(out / "cylinder.md", ["Method", "Edge width over FDK's", "Noise over FDK's"], rows)


def pepper(out: Path, folder: Path) -> None:
    """Compare the pepper at each dose with ramp FDK of the other dose, whose noise is independent."""
    side = 560
    inside = np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.48 * side

    def volume(dose: str, slices: int, settings: dict[str, str]) -> np.ndarray:
        turn = {"start": -3.9 if dose == "low" else 0, "step": 1}  # the pepper was turned between scans
        geometry = {
            "source_to_axis_mm": 410.66,
            "source_to_detector_mm": 553.74,
            "pixel_mm": 0.2,
            "angles_deg": turn,
        }
        config = {"geometry": geometry, "volume": {"shape": [slices, side, side]}, "reconstruction": settings}
        return cbct_mbir.reconstruct(folder / f"slab-{dose}-dose.h5", config, auto=True).values

    def fine(difference: np.ndarray) -> np.ndarray:
        return difference - ndimage.gaussian_filter(difference, (0, 4, 4))

    fdk, rows = {dose: volume(dose, 12, {"method": "fdk"}) for dose in ("low", "high")}, []
    for dose, other in (("low", "high"), ("high", "low")):
        smoothed = {
            f"FDK, best smoothed {where}": [
                ndimage.gaussian_filter(fdk[dose], sigma, axes=axes)[5:7] for sigma in SMOOTHINGS[:20]
            ]
            for where, axes in (("in each slice", (1, 2)), ("in 3D", (0, 1, 2)))
        }
        solved = {name: [volume(dose, 2, METHODS[name])] for name in list(METHODS)[:2]}
        for name, slabs in (smoothed | solved).items():
            differences = [slab - fdk[other][5:7] for slab in slabs]
            parts: list[Callable[[np.ndarray], np.ndarray]] = [fine, np.asarray]
            errors = [min(_rms(part(each)[:, inside]) for each in differences) for part in parts]
            rows.append([dose, name, *(1000 * error for error in errors)])
    report(out / "pepper.md", ["Dose", "Method", "Fine detail, 1/m", "With shading, 1/m"], rows)


if __name__ == "__main__":
    results = Path(sys.argv[1], "gains")
    results.mkdir(parents=True, exist_ok=True)
    if len(sys.argv) == 2:
        simulated(results)
    else:
        {"cylinder": cylinder, "pepper": pepper}[sys.argv[2]](results, Path(sys.argv[3]))
