"""What the defaults gain over FDK, with nothing tuned: python -m experiments.gains OUT [PART FOLDER]

`cylinder FOLDER` takes the folder of its scan.h5, and `pepper FOLDER` that of slab-high-dose.h5 and
slab-low-dose.h5. docs/explanations/results.md says where those come from. With no part, the scans are
simulated.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

import cbct_mbir
from cbct_mbir.physics.constants import SIGMA_PER_FWHM
from experiments.commands import CONFIGS, report
from tests import cylinder as tube

METHODS = {
    "`wiener-fdk`": {"method": "wiener-fdk"},
    "The paper's": {"penalty": "quadratic"},
    "`huber`": {"penalty": "huber"},
    "`learned-fdk`": {"method": "learned-fdk"},
    "`learned`": {"penalty": "learned"},
}
LINEAR = ("`wiener-fdk`", "The paper's")  # only these have one edge width
BLURS_MM = {"Both": (0.34, 0.70), "Detector only": (0.77, 0.0), "None": (0.0, 0.0)}
SMOOTHINGS = np.arange(0, 5, 0.1)  # standard deviations, in voxels
DISC = (0, 0, 10)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def _simulated_rows(blur: str, photons: float) -> list[list[object]]:
    """A row of the table of errors, and one of the table of edge widths and noise."""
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
    results = {name: measured(settings) for name, settings in METHODS.items()}
    errors = [_rms(image - truth) / least for image, *_ in results.values()]
    sharpness = [
        ratio for name in LINEAR for ratio in (results[name][1] / fdk_edge, results[name][2] / fdk_noise)
    ]
    return [
        [blur, f"{photons:,.0f}", *(f"{ratio:.2f}" for ratio in ratios)] for ratios in (errors, sharpness)
    ]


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
    errors, sharpness = zip(*(_simulated_rows(*case) for case in cases), strict=True)
    report(out / "errors.md", ["Blur", "Photons", *METHODS], list(errors))
    headings = [f"{name}: {figure}" for name in LINEAR for figure in ("edge", "noise")]
    report(out / "sharpness.md", ["Blur", "Photons", *headings], list(sharpness))


def _detail(difference: np.ndarray) -> np.ndarray:
    """Without shading, in which two scans differ for other reasons than the method."""
    return difference - ndimage.gaussian_filter(difference, (0, 8, 8))


def _blurred_as_fdk(volume: cbct_mbir.Volume) -> np.ndarray:
    """The volume with the scanner's blur that its method undid, and the blur of FDK's interpolation."""
    geometry = volume.config["geometry"]
    widths = [np.mean(volume.summary[f"{part}_blur_fwhm_mm"] or 0) for part in ("source", "detector")]
    at_detector = np.hypot(np.hypot(*widths) * SIGMA_PER_FWHM, np.mean(geometry["pixel_mm"]) / 6**0.5)
    at_axis = at_detector * geometry["source_to_axis_mm"] / geometry["source_to_detector_mm"]
    spectrum = fft.fftn(np.pad(volume.values, 8, "symmetric"))
    return fft.ifftn(ndimage.fourier_gaussian(spectrum, at_axis / volume.voxel_mm[2])).real[8:-8, 8:-8, 8:-8]


def _errors_against(
    reference: np.ndarray, variance: float, inside: np.ndarray, made: Callable[[dict], cbct_mbir.Volume]
) -> list[float]:
    """Each method's error over the best smoothed FDK's, against FDK of other photons, less its variance."""

    def error(volume: np.ndarray) -> float:
        return float(np.sqrt(_rms(_detail(volume - reference)[3:-3, inside]) ** 2 - variance))

    fdk = made({"method": "fdk"}).values
    least = min(error(ndimage.gaussian_filter(fdk, sigma)) for sigma in SMOOTHINGS[:26])
    errors, network = [], None
    for settings in METHODS.values():
        volume = made(settings | {"network": network})
        network = volume.config["reconstruction"].get("network")
        errors.append(error(_blurred_as_fdk(volume)) / least)
    return errors


def cylinder(out: Path, folder: Path) -> None:
    def volume(slices: int, settings: dict[str, str]) -> np.ndarray:
        config = {"geometry": tube.KNOWN, "volume": tube.slab(slices), "reconstruction": settings}
        return cbct_mbir.reconstruct(folder / "scan.h5", config, auto=True).values

    thick = volume(24, {"method": "fdk"})
    marks, fdk = tube.Landmarks(thick), thick[11:13]
    rows = []
    for name in (*LINEAR, "`huber`"):
        slab = volume(2, METHODS[name])
        rows.append(
            [name, *(float(measure(slab) / measure(fdk)) for measure in (marks.edge_mm, marks.noise))]
        )
    report(out / "cylinder.md", ["Method", "Edge width over FDK's", "Noise over FDK's"], rows)

    job = {"geometry": tube.KNOWN, "volume": tube.slab(24), "reconstruction": {"method": "wiener-fdk"}}
    found = cbct_mbir.reconstruct(folder / "scan.h5", job, auto=True).config

    def half(first: int, settings: dict) -> cbct_mbir.Volume:
        scan = found["scan"] | {"views": [first, 360], "view_step": 2}
        config = found | {"scan": scan, "deblur": {}, "reconstruction": settings}
        return cbct_mbir.reconstruct(folder / "scan.h5", config)

    even, odd = (half(first, {"method": "fdk"}).values for first in (0, 1))
    inside = tube.RADIUS < 29
    errors = _errors_against(odd, _rms(_detail(even - odd)[3:-3, inside]) ** 2 / 2, inside, partial(half, 0))
    report(out / "cylinder-errors.md", ["Scan", *METHODS], [["The cylinder", *errors]])


def pepper(out: Path, folder: Path) -> None:
    """Compare the pepper at the low dose with ramp FDK of the high dose, whose noise is independent."""
    side = 560
    inside = np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.48 * side

    def volume(dose: str, settings: dict) -> cbct_mbir.Volume:
        turn = {"start": -3.9 if dose == "low" else 0, "step": 1}  # the pepper was turned between scans
        geometry = {
            "source_to_axis_mm": 410.66,
            "source_to_detector_mm": 553.74,
            "pixel_mm": 0.2,
            "angles_deg": turn,
        }
        config = {"geometry": geometry, "volume": {"shape": [16, side, side]}, "reconstruction": settings}
        return cbct_mbir.reconstruct(folder / f"slab-{dose}-dose.h5", config, auto=True)

    reference = volume("high", {"method": "fdk"})
    noise = cbct_mbir.evaluate.quality(reference, folder / "slab-high-dose.h5").curves["noise_map"]
    variance = _rms(noise[:, inside[2::4, 2::4]]) ** 2
    errors = _errors_against(reference.values, variance, inside, partial(volume, "low"))
    report(out / "pepper.md", ["Scan", *METHODS], [["The pepper", *errors]])


if __name__ == "__main__":
    results = Path(sys.argv[1], "gains")
    results.mkdir(parents=True, exist_ok=True)
    if len(sys.argv) == 2:
        simulated(results)
    else:
        {"cylinder": cylinder, "pepper": pepper}[sys.argv[2]](results, Path(sys.argv[3]))
