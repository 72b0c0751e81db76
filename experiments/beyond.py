"""Huber, the one-stage method and a varying spot: python -m experiments.beyond OUT [PART...]"""

import sys
from pathlib import Path

from experiments.commands import CONFIGS, cbct, make, report, setting
from experiments.search import best_of

DISCS = ("-c", CONFIGS / "beyond/discs.yaml")
HUBER = setting("reconstruction", method="one-stage", penalty="huber", tolerance=0.005)
RODS_MM = [(0, 0), (0, 19), (0, -19), (19, 0), (-19, 0)]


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


def low_dose(folder: Path) -> None:
    scan = folder / "discs-1000.h5"
    make(scan, "simulate", *DISCS, *setting("simulation", photons=1000))
    loose = setting("reconstruction", tolerance=0.005)
    searches = {
        "correlated": (
            loose,
            [
                setting("deblur", threshold=cut) + setting("reconstruction", beta=beta)
                for cut in (0.05, 0.3)
                for beta in (5e4, 1.5e5, 5e5)
            ],
        ),
        "one-stage": (
            loose + setting("reconstruction", method="one-stage"),
            [setting("reconstruction", beta=beta) for beta in (5e4, 1.5e5, 5e5)],
        ),
        "one-stage-huber": (
            HUBER,
            [setting("reconstruction", beta=beta, huber_threshold_per_mm=2e-4) for beta in (3e5, 1e6, 3e6)],
        ),
    }
    best = {
        name: best_of(folder / f"low-{name}", [scan, *job], choices, [scan])
        for name, (job, choices) in searches.items()
    }
    make(folder / "low-dose.h5", "evaluate", "compare", *(found["volume"] for found in best.values()), scan)
    rows = [[name, found["setting"], found["rmse"], found["iterations"]] for name, found in best.items()]
    report(folder / "low-dose.md", ["Method", "Best setting", "RMSE, 1/mm", "Iterations"], rows)


def wrist(folder: Path) -> None:
    """A slab through the radius, at the bench's voxel size."""
    region = setting("volume", shape=[4, 120, 150], center_mm=[0, 3, -10])
    rows = []
    for photons in (1e5, 1e4):
        scan = folder / f"wrist-{photons:.0f}.h5"
        acquisition = setting("simulation", detector_shape=[16, 420], views=360, photons=photons)
        make(scan, "simulate", "-c", CONFIGS / "paper/wrist.yaml", *region, *acquisition)
        betas = [photons**0.5 * factor for factor in (3, 12, 50)]
        searches = {
            "fdk": [
                setting("reconstruction", method="fdk", window=name)
                for name in ("ramp", "shepp-logan", "hann")
            ],
            "correlated": [setting("reconstruction", beta=round(beta)) for beta in betas],
            "one-stage-huber": [
                HUBER + setting("reconstruction", beta=round(3 * beta), huber_threshold_per_mm=2e-3)
                for beta in betas
            ],
        }
        for name, choices in searches.items():
            best = best_of(folder / f"{scan.stem}-{name}", [scan], choices, [scan])
            sizes = best["bone_thickness_mm"], best["reference_bone_thickness_mm"]
            rows.append([photons, name, best["setting"], best["rmse"], best["bone_dice"], *sizes])
    header = [
        "Photons",
        "Method",
        "Best setting",
        "RMSE, 1/mm",
        "Bone overlap",
        "Thickness, mm",
        "True thickness, mm",
    ]
    report(folder / "wrist.md", header, rows)


def varying_spot(folder: Path) -> None:
    rows = []
    for views in (360, 196):
        scan = folder / f"rods-{views}.h5"
        turn = setting("simulation", views=views) + setting("geometry", angles_deg={"step": 1})
        make(scan, "simulate", "-c", CONFIGS / "beyond/varying-spot.yaml", *turn)
        for name, model in (("fixed", setting("system", anode=None)), ("varying", [])):
            volume = folder / f"rods-{views}-{name}.h5"
            make(volume, "reconstruct", scan, *model)
            widths = [
                cbct("evaluate", "edge", volume, "--center-mm", 0, y, x, "--radius-mm", 2)["fwhm_mm"]
                for y, x in RODS_MM
            ]
            rows.append([views, name, min(widths), max(widths), f"{max(widths) / min(widths) - 1:.1%}"])
    report(
        folder / "varying-spot.md", ["Degrees", "Blur model", "Narrowest, mm", "Widest, mm", "Spread"], rows
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (full_dose, low_dose, wrist, varying_spot)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]) / "beyond")
