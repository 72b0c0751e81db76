"""Error on a textured limb, and the contrast that its faint features keep: python -m experiments.texture OUT

The limb is the demo's, with lesions in its soft tissue and cracks through its cortex. A twin scan without
them has the same noise and takes the same settings and network, so the difference of the two volumes is what
the features keep.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import ndimage

import cbct_mbir
from experiments.commands import CONFIGS, cbct, report

# Photons a pixel, views, and whether the scan has the paper's blur.
CASES = ((1e5, 300, True), (4e3, 300, True), (4e3, 300, False), (1e5, 60, True))
METHODS = {
    "`wiener-fdk`": {"method": "wiener-fdk"},
    "The paper's": {},
    "`huber`": {"penalty": "huber"},
    "`learned-fdk`": {"method": "learned-fdk"},
    "`learned`": {"penalty": "learned"},
}
LIMB = yaml.safe_load((Path(cbct_mbir.__file__).parent / "phantoms/demo.yaml").read_text())
LESIONS = [  # 0.8 mm across, of 100 HU
    {"shape": "ellipsoid", "center_mm": [z, y, x], "size_mm": [0.8] * 3, "attenuation_per_mm": 0.002}
    for z in (-0.7, 0.7)
    for y, x in ((-7.5, 0), (-7, -4), (-1, 5), (-1.5, 8.5), (7.5, 2.5))
]
CRACKS = [  # 0.07 mm wide, and filled with tissue
    {
        "shape": "box",
        "center_mm": [0, y, x],
        "size_mm": [2, 0.07, 0.8],
        "angle_deg": angle,
        "attenuation_per_mm": -0.039,
    }
    for y, x, angle in ((1, 1.5, 12), (1, -8.5, -20), (6.5, -3.5, 75), (-4.5, -3.5, 100))
]


def _simulated(config: dict[str, Any], shapes: list[dict[str, Any]], path: Path) -> np.ndarray:
    """Write the scan of these shapes, and return its truth."""
    settings = path.with_suffix(".yaml")
    settings.write_text(yaml.safe_dump(config | {"simulation": config["simulation"] | {"phantom": shapes}}))
    cbct("simulate", "-c", settings, "-o", path, "--force")
    return cbct_mbir.read_volume(path).values


def _measured(out: Path, photons: float, views: int, is_blurred: bool) -> dict[str, list[float]]:
    """For each method: its error over the best smoothed FDK's, and what lesions and cracks keep."""
    config = yaml.safe_load((CONFIGS / "demo.yaml").read_text())
    config["simulation"] |= {"photons": photons, "views": views, "detector_shape": [40, 208], "seed": 7}
    config["volume"]["shape"][0] = 24
    if not is_blurred:
        config["system"] |= {"detector_blur_fwhm_mm": 0, "source_blur_fwhm_mm": 0}
    scans = out / "scan.h5", out / "twin.h5"
    truth, plain = _simulated(config, LIMB + LESIONS + CRACKS, scans[0]), _simulated(config, LIMB, scans[1])
    added = truth - plain
    features = added > 0.3 * 0.002, added < -0.15 * 0.039
    inside = ndimage.binary_dilation(truth > 0.01, iterations=3)

    def error(volume: np.ndarray) -> float:
        return float(np.sqrt(np.mean((volume - truth)[inside] ** 2, dtype=float)))

    def pair(settings: dict[str, Any]) -> tuple[cbct_mbir.Volume, np.ndarray]:
        volume = cbct_mbir.reconstruct(scans[0], {"reconstruction": settings})
        return volume, cbct_mbir.reconstruct(
            scans[1], {"reconstruction": volume.config["reconstruction"]}
        ).values

    def figures(volume: np.ndarray, twin: np.ndarray) -> list[float]:
        return [
            error(volume),
            *(float((volume - twin)[part].mean() / added[part].mean()) for part in features),
        ]

    fdk, twin = pair({"method": "fdk"})
    sigma = min(np.arange(0, 2.5, 0.05), key=lambda sigma: error(ndimage.gaussian_filter(fdk.values, sigma)))
    results = {
        "Smoothed FDK": figures(*(ndimage.gaussian_filter(each, sigma) for each in (fdk.values, twin)))
    }
    network = None
    for name, settings in METHODS.items():
        volume, twin = pair(settings | {"network": network})
        results[name], network = figures(volume.values, twin), volume.config["reconstruction"].get("network")
    return {name: [error / results["Smoothed FDK"][0], *kept] for name, (error, *kept) in results.items()}


def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    cases = [(case, _measured(out, *case)) for case in CASES]
    for index, name in enumerate(("error", "lesions", "cracks")):
        rows = [
            ["The paper's" if is_blurred else "None", f"{photons:,.0f}", views]
            + [f"{figures[index]:.2f}" for figures in results.values()]
            for (photons, views, is_blurred), results in cases
        ]
        report(out / f"{name}.md", ["Blur", "Photons", "Views", *cases[0][1]], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1], "texture"))
