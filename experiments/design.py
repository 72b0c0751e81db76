"""Maps the gain over both blurs by `evaluate design`, and checks its predictions against reconstructions.

Usage: python -m experiments.design OUT (gain_map | agreement)
"""

import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np

import cbct_mbir
from cbct_mbir.plots.style import saved_figure
from experiments.commands import CONFIGS, report

DISC_MM, VARIANCE = (0, 0, 30), 6.9e-8  # the paper's
METHODS = ("fdk", "wiener-fdk", "correlated", "uncorrelated")
RANDOM_DESIGNS, REPEATS = 16, 4


def widths(blurs: list[tuple[float, float]]) -> np.ndarray:
    """The edge widths at the paper's noise, as [(detector, source) blur, (correlated, uncorrelated)]."""
    variations = [
        {
            "system": {"detector_blur_fwhm_mm": detector, "source_blur_fwhm_mm": source},
            "reconstruction": {"method": method},
        }
        for detector, source in blurs
        for method in ("correlated", "uncorrelated")
    ]
    config = cbct_mbir.read_config(CONFIGS / "paper/extremity.yaml")
    summary = cbct_mbir.evaluate.design(config, DISC_MM, variations=variations, variance=VARIANCE).summary
    return np.reshape([design["fwhm_mm"] for design in summary["designs"]], (-1, 2))


def gain_map(out: Path) -> None:
    steps = np.linspace(0, 1, 11)
    mapped = widths([(detector, source) for detector in steps for source in steps]).reshape(11, 11, 2)
    systems = {
        name: cbct_mbir.read_config(CONFIGS / f"paper/scenario-{name}.yaml")["system"] for name in "abcdefg"
    }
    blurs = [(each["detector_blur_fwhm_mm"], each["source_blur_fwhm_mm"]) for each in systems.values()]
    panels = {
        "Correlated is narrower than uncorrelated by, %": 100 * (1 - mapped[..., 0] / mapped[..., 1]),
        "The correlated method's edge, mm": mapped[..., 0],
    }
    with saved_figure(out / "gain-map.png", figsize=(10.5, 4.4)) as figure:
        for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            figure.colorbar(axes.contourf(steps, steps, values, levels=12))
            for name, (detector, source) in zip(systems, blurs, strict=True):
                mark = {"boxstyle": "circle", "facecolor": "w"}
                axes.text(source, detector, name, ha="center", va="center", bbox=mark)
            axes.set(title=title, xlabel="source blur, mm", ylabel="detector blur, mm", aspect=1)
        figure.suptitle(f"Predicted for the paper's disc, at a variance of {VARIANCE:g} per mm²")
    rows = [
        [name, *pair, f"{1 - pair[0] / pair[1]:.0%}"]
        for name, pair in zip(systems, widths(blurs), strict=True)
    ]
    report(out / "gain-map.md", ["Scenario", "Correlated, mm", "Uncorrelated, mm", "Narrower by"], rows)


def random_design(seed: int) -> tuple[dict[str, Any], tuple[float, float, float], float]:
    """A cone-beam scanner and a phantom, a place off the axis, and the radius of the rod there."""
    rng = np.random.default_rng(seed)
    magnification, pixel, turn = (
        rng.uniform(1.3, 2.5),
        0.25,
        rng.uniform(0, 2 * np.pi),
    )  # the pixel at the axis
    pitch, voxel = pixel * magnification, pixel * rng.choice([0.7, 1, 1, 1.4])
    height, reach = rng.choice([0, 0, 8, 16]), rng.uniform(0, 15)
    place, arc = (float(height), reach * np.sin(turn), reach * np.cos(turn)), rng.choice([360, 360, 215])
    config = {
        "geometry": {
            "source_to_axis_mm": 150,
            "source_to_detector_mm": 150 * magnification,
            "pixel_mm": pitch,
            "central_row": 17.5 + height / pixel + rng.choice([0, 0.5]),
            "angles_deg": {"step": 1.2},
        },
        "system": {
            "detector_blur_fwhm_mm": pitch * rng.uniform(0, 2),
            "source_blur_fwhm_mm": pitch * rng.uniform(0, 2.5),
            "readout_noise_photons": rng.uniform(0, 8),
        },
        "volume": {"shape": [3, *[round(16 / voxel)] * 2], "voxel_mm": voxel, "center_mm": place},
        "reconstruction": {"resolution_mm": max(pixel, voxel) * rng.uniform(1.6, 3), "tolerance": 3e-4},
        "simulation": {
            "detector_shape": [36, 220],
            "views": round(arc / 1.2),
            "photons": 10 ** rng.uniform(4.3, 6),
            "phantom": [
                {
                    "shape": "cylinder",
                    "size_mm": [400, 48, 52],
                    "attenuation_per_mm": rng.uniform(0.02, 0.04),
                },
                {"shape": "cylinder", "center_mm": place, "size_mm": [400, 7, 7], "attenuation_per_mm": 0.01},
            ],
        },
    }
    return config, place, 3.5


def agreement(out: Path) -> None:
    ratios = np.zeros((RANDOM_DESIGNS, len(METHODS), 2))
    for seed in range(RANDOM_DESIGNS):
        config, place, radius = random_design(seed)
        clean, *noisy = (
            cbct_mbir.simulate_scan(
                config | {"simulation": config["simulation"] | {"noise": n > 0, "seed": n}}
            )
            for n in range(REPEATS + 1)
        )
        variations = [{"reconstruction": {"method": method}} for method in METHODS]
        for index, design in enumerate(
            cbct_mbir.evaluate.design(config, place, variations=variations).summary["designs"]
        ):
            chosen = {"reconstruction": {"method": design["method"], "beta": design["beta"]}}
            chosen["deblur"] = {"threshold": design["deblur_threshold"]}
            sharp = cbct_mbir.reconstruct(clean, chosen)
            y, x = (
                sharp.origin_mm[a] + sharp.voxel_mm[a] * np.arange(sharp.values.shape[a]) - place[a]
                for a in (1, 2)
            )
            noise = [
                (cbct_mbir.reconstruct(scan, chosen).values - sharp.values)[
                    1, np.hypot(y[:, None], x) < radius
                ]
                for scan in noisy
            ]
            width = cbct_mbir.evaluate.edge(sharp, place, radius).summary["fwhm_mm"]
            ratios[seed, index] = design["fwhm_mm"] / width, design["variance"] / np.var(noise)
        print(seed, np.round(ratios[seed].T, 2).tolist(), file=sys.stderr)
    rows = [
        [method, *(f"{each.min() - 1:+.0%} to {each.max() - 1:+.0%}" for each in ratios[:, index].T)]
        for index, method in enumerate(METHODS)
    ]
    report(out / "agreement.md", ["Method", "Error in width", "Error in variance"], rows)


if __name__ == "__main__":
    logging.getLogger("cbct_mbir").setLevel(logging.ERROR)
    results = Path(sys.argv[1], "design")
    results.mkdir(parents=True, exist_ok=True)
    {"gain_map": gain_map, "agreement": agreement}[sys.argv[2]](results)
