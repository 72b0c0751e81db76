"""Figures 10 and 11, on a simulated wrist: python -m experiments.wrist OUT full|quick"""

import math
import sys
from pathlib import Path

from experiments.commands import CONFIGS, cbct, make, report, setting

UNIFORM_MM = (0, -14, 8)  # soft tissue
UNIFORM_RADIUS_MM = 3
FIRST_TRY_MM = {"uncorrelated": 0.75, "correlated": 0.45}
BONE = ("--center-mm", 0, 3, -10, "--size-mm", 6, 22, 28)  # the end of the radius bone


def variance(volume: Path) -> float:
    region = ("--center-mm", *UNIFORM_MM, "--radius-mm", UNIFORM_RADIUS_MM, "--height-mm", 1.2)
    return float(cbct("evaluate", "noise", volume, *region)["variance"])


def matching_beta(scan: Path, method: str, target: float) -> float:
    """Find the beta at which `method` has the `target` variance.

    It uses the secant method on logarithms, in a small region, which is far cheaper than the whole volume.
    """
    region = setting("volume", shape=[8, 48, 48], center_mm=UNIFORM_MM)
    choice, tried = {"resolution_mm": FIRST_TRY_MM[method]}, []
    for trial in range(6):
        output = scan.with_name(f"trial-{method}-{trial}.h5")
        beta = make(
            output, "reconstruct", scan, *region, *setting("reconstruction", method=method, **choice)
        )["beta"]
        tried.append((math.log(beta), math.log(variance(output) / target)))
        slope = (tried[-1][1] - tried[-2][1]) / (tried[-1][0] - tried[-2][0]) if trial else -1.0
        choice = {"beta": float(f"{beta * math.exp(-tried[-1][1] / slope):.3g}")}
        if abs(tried[-1][1]) < 0.1:
            break
    return choice["beta"]


def main(out: Path, size: str) -> None:
    folder = out / "wrist"
    configs = [
        "-c",
        CONFIGS / "paper/wrist.yaml",
        *["-c", CONFIGS / "paper/wrist-quick.yaml"] * (size == "quick"),
    ]
    scan, small_spot, reference = (folder / f"{name}.h5" for name in ("scan", "small-spot", "reference"))
    make(scan, "simulate", *configs)
    make(small_spot, "simulate", *configs, "-c", CONFIGS / "paper/wrist-small-spot.yaml")
    make(reference, "reconstruct", small_spot, *setting("reconstruction", method="fdk"))

    volumes = {
        method: folder / f"{method}.h5" for method in ("fdk", "deblurred-fdk", "uncorrelated", "correlated")
    }
    summaries = {}
    for method, path in volumes.items():
        beta = (
            {} if method.endswith("fdk") else {"beta": matching_beta(scan, method, variance(volumes["fdk"]))}
        )
        summaries[method] = make(path, "reconstruct", scan, *setting("reconstruction", method=method, **beta))
    to_reference = make(out / "figures-10-11.h5", "evaluate", "compare", *volumes.values(), reference, *BONE)
    to_truth = make(folder / "to-truth.h5", "evaluate", "compare", *volumes.values(), scan, *BONE)
    rows = [
        [
            method,
            summary["beta"] or "",
            variance(volumes[method]),
            near["rmse"],
            true["rmse"],
            summary["iterations"],
        ]
        for (method, summary), near, true in zip(
            summaries.items(), to_reference["volumes"], to_truth["volumes"], strict=True
        )
    ]
    report(
        out / "wrist.md",
        ["Method", "beta", "Variance", "RMSE to reference", "RMSE to truth", "Iterations"],
        rows,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
