"""Measures the gains from the Huber penalty, the one-stage method and models of a varying focal spot.

Usage: python -m experiments.beyond OUT [PART...]
"""

import itertools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.io.volumes import read_volume
from cbct_mbir.metrics.edge import measure_edge
from experiments.commands import CONFIGS, cbct, make, report, setting
from experiments.search import BETAS, HUBER_THRESHOLDS, RMSE, WINDOWS, Loss, best_of

DISCS = ("-c", CONFIGS / "beyond/discs.yaml")
RODS_MM = [(0, 0), (0, 19), (0, -19), (19, 0), (-19, 0)]
OUTER_RODS_MM = [(0, 45), (0, -45), (45, 0), (-45, 0)]


def full_dose(folder: Path) -> None:
    scan, rows = folder / "discs.h5", []
    make(scan, "simulate", *DISCS)
    for method in ("correlated", "one-stage"):
        summary = make(
            folder / f"{method}.h5", "reconstruct", scan, *setting("reconstruction", method=method, beta=3e5)
        )
        edge = cbct("evaluate", "edge", folder / f"{method}.h5", "--center-mm", 0, 0, 10, "--radius-mm", 5)
        rows.append([method, edge["fwhm_mm"], summary["iterations"], summary["seconds"]])
    report(folder / "full-dose.md", ["Method", "FWHM, mm", "Iterations", "Seconds"], rows)


def _bests(
    scan: Path, beta: float, huber_start: tuple[float, float], names: Iterable[str], loss: Loss = RMSE
) -> dict[str, dict[str, Any]]:
    """Find the best setting of each named method on this scan.

    The search starts from `beta` for the quadratic penalty, and from `huber_start`, a beta and a threshold,
    for Huber's.
    """
    betas = {"reconstruction.beta": (BETAS, beta)}
    huber = {
        "reconstruction.beta": (BETAS, huber_start[0]),
        "reconstruction.huber_threshold_per_mm": (HUBER_THRESHOLDS, huber_start[1]),
    }
    searches = {
        "fdk": ({"method": "fdk"}, WINDOWS),
        "correlated": ({"method": "correlated"}, betas | {"deblur.threshold": ([0.01, 0.1], 0.1)}),
        "one-stage": ({"method": "one-stage"}, betas),
        "one-stage-huber": ({"method": "one-stage", "penalty": "huber"}, huber),
    }
    return {
        name: best_of(
            scan.with_name(f"{scan.stem}-{name}"),
            [scan, *setting("reconstruction", tolerance=0.01, **searches[name][0])],
            searches[name][1],
            [scan],
            loss,
        )
        for name in names
    }


def low_dose(folder: Path) -> None:
    scan = folder / "discs-1000.h5"
    make(scan, "simulate", *DISCS, *setting("simulation", photons=1000))
    best = _bests(scan, 5e4, (1e6, 2e-4), ("correlated", "one-stage", "one-stage-huber"))
    make(folder / "low-dose.h5", "evaluate", "compare", *(found["volume"] for found in best.values()), scan)
    rows = [[name, found["setting"], found["rmse"], found["iterations"]] for name, found in best.items()]
    report(folder / "low-dose.md", ["Method", "Best setting", "RMSE, 1/mm", "Iterations"], rows)


def wrist(folder: Path) -> None:
    """Compare the methods on a slab through the wrist's radius, with the bench's voxels and pixels.

    Each method's setting is chosen for the best bone overlap.
    """
    region = setting("volume", shape=[4, 100, 120], center_mm=[0, 3, -10])
    rows = []
    for photons in (2e5, 2e4):
        scan = folder / f"wrist-{photons:.0f}.h5"
        acquisition = setting("simulation", detector_shape=[16, 420], views=360, photons=photons)
        make(scan, "simulate", "-c", CONFIGS / "paper/wrist.yaml", *region, *acquisition)
        best = _bests(
            scan,
            2e3,
            (5e3, 5e-3),
            ("fdk", "correlated", "one-stage-huber"),
            lambda found: 1 - found["bone_dice"],
        )
        volumes = [found["volume"] for found in best.values()]
        make(scan.with_stem(f"{scan.stem}-best"), "evaluate", "compare", *volumes, scan)
        keys = ("setting", "rmse", "bone_dice", "bone_thickness_mm", "reference_bone_thickness_mm")
        rows += [[f"{photons:.0f}", name, *map(found.get, keys)] for name, found in best.items()]
    header = ["Photons", "Method", "Best setting", "RMSE, 1/mm", "Bone overlap", "Thickness, mm", "True, mm"]
    report(folder / "wrist.md", header, rows)


def varying_spot(folder: Path) -> None:
    rows = []
    for views, mm in itertools.product((196, 360), (0.35, 0.25)):
        scan = folder / f"rods-{views}.h5"
        turn = setting("simulation", views=views) + setting("geometry", angles_deg={"step": 1})
        make(scan, "simulate", "-c", CONFIGS / "beyond/varying-spot.yaml", *turn)
        rows.append([views, mm])
        for name, model in (("fixed", setting("system", anode=None)), ("varying", [])):
            path = folder / f"rods-{views}-{mm}-{name}.h5"
            make(path, "reconstruct", scan, *model, *setting("reconstruction", resolution_mm=mm))
            stored = read_volume(path)
            volume, grid = stored.values, stored.grid
            widths = [measure_edge(volume, grid, (0, y, x), 2).fwhm_mm for y, x in RODS_MM]
            error = float(np.sqrt(np.mean((volume - read_volume(scan).values) ** 2)))
            rows[-1] += [f"{min(widths):.3f} to {max(widths):.3f}", error]
    header = ["Degrees", "Asked, mm", "One blur: widths", "RMSE", "Varying: widths", "RMSE"]
    report(folder / "varying-spot.md", header, rows)


def extended_source(folder: Path) -> None:
    """Compare one blur for all depths with the blur by depth, each at the beta that leaves it least error."""
    rows = []
    for name, changes in (
        ("0.5 mm", setting("system", focal_spot_fwhm_mm=0.5)),
        ("1.2 mm", []),
        (
            "1.2 mm, over 200 degrees",
            setting("simulation", views=400) + setting("geometry", angles_deg={"step": 0.5}),
        ),
        ("1.2 mm, at 10,000 photons", setting("simulation", photons=1e4)),
        ("2.4 mm", setting("system", focal_spot_fwhm_mm=2.4)),
        (
            "1.2 mm, at half the distances",
            setting("geometry", source_to_axis_mm=200, source_to_detector_mm=280),
        ),
    ):
        scan = folder / f"depth-{len(rows)}.h5"
        make(scan, "simulate", "-c", CONFIGS / "beyond/extended-source.yaml", *changes)
        usual, by_depth = (
            best_of(
                scan.with_name(f"{scan.stem}-{on}"),
                [scan, *setting("system", extended_source=on)],
                {"reconstruction.beta": (BETAS, 1e5)},
                [scan],
            )
            for on in (False, True)
        )
        gain, cost = 1 - by_depth["rmse"] / usual["rmse"], by_depth["seconds"] / usual["seconds"]
        edges = [
            max(measure_edge(stored.values, stored.grid, (0, y, x), 4).fwhm_mm for y, x in OUTER_RODS_MM)
            for stored in (read_volume(Path(found["volume"])) for found in (usual, by_depth))
        ]
        rows.append([name, *edges, usual["misfit"], by_depth["misfit"], f"{gain:.0%}", f"{cost:.1f}"])
    header = ["Spot", "Edge: one blur", "By depth", "Misfit: one blur", "By depth", "Less RMSE", "Time"]
    report(folder / "extended-source.md", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (full_dose, low_dose, wrist, varying_spot, extended_source)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]) / "beyond")
