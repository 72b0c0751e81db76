"""Figures 5 to 8, from the sweeps: python -m experiments.extremity (matched OUT SIZE | scenarios OUT)"""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
from scipy import interpolate

from cbct_mbir.io.resume.sweep_points import load_point
from cbct_mbir.io.volumes import read_volume
from cbct_mbir.metrics.regions import crop
from cbct_mbir.metrics.tradeoff import Score
from cbct_mbir.plots.quality import draw_tradeoff
from cbct_mbir.plots.style import saved_figure, show_slice
from experiments.commands import report

# The centre and half size, in mm, of the bone and of the line pairs.
VIEWS = {
    "full": (((0, 6, -6), (0, 9, 9)), ((0, -24.5, 18), (0, 5, 5))),
    "quick": (((0, 2, -5), (0, 5, 5)), ((0, -6.5, 0), (0, 2.5, 2.5))),
}
TITLES = {
    "noise_matched": "uncorrelated, same noise",
    "reference": "correlated",
    "resolution_matched": "uncorrelated, same width",
}
FIGURES = {7: "abcde", 8: "fdg"}


def matched(out: Path, size: str) -> None:
    bone, line_pairs = VIEWS[size]
    shutil.copy(out / "extremity/d-tradeoff.png", out / "figure-5.png")
    stored = read_volume(out / "extremity/d-noisy.h5")
    truth, grid = stored.values, stored.grid
    with h5py.File(out / "extremity/d-tradeoff.h5") as file:
        points = {
            title: load_point(file[f"matched/{name}"])
            for name, title in TITLES.items()
            if name in file["matched"]
        }
    with saved_figure(out / "figure-6.png", figsize=(11, 8.4)) as figure:
        panels = figure.subplots(3, len(points) + 1)
        for column, title in zip(panels.T, ["truth", *points], strict=True):
            image = points[title].image if title in points else truth
            rows = [
                (image, bone, (0.01, 0.065)),
                (image, line_pairs, (0.015, 0.034)),
                (image - truth, bone, (-0.015, 0.015)),
            ]
            for axes, (values, region, window) in zip(column, rows, strict=True):
                part, box = crop(values, grid, *region)
                shown = show_slice(axes, part[0], box.bounds_mm(2), box.bounds_mm(1), window)
                axes.set(xticks=[], yticks=[])
                if title == "truth":
                    figure.colorbar(shown, ax=axes, location="left", label="1/mm", shrink=0.8)
            score = points[title].score if title in points else None
            column[0].set_title(
                f"{title}\n{score.fwhm_mm:.2f} mm, variance {score.variance:.1e}" if score else title
            )
        panels[2, 0].set_xlabel("this row: less the truth")
    rows = [
        [title, point.score.beta, point.score.fwhm_mm, point.score.variance, point.edge.mtf.max()]
        for title, point in points.items()
    ]
    report(out / "figures-5-6.md", ["Point", "beta", "FWHM, mm", "Variance", "Peak MTF"], rows)


def _row(name: str, summary: dict) -> list[object]:
    scores = [Score(**point) for point in summary["points"]]
    curves = {
        method: [score for score in scores if score.method == method]
        for method in {score.method for score in scores}
    }

    along = np.log(sorted((score.fwhm_mm, score.variance) for score in curves["uncorrelated"]))
    uncorrelated = interpolate.make_interp_spline(*along.T, k=1)  # deblurred FDK lies past its end

    def over_uncorrelated(method: str) -> list[float]:
        return [
            score.variance / float(np.exp(uncorrelated(np.log(score.fwhm_mm)))) for score in curves[method]
        ]

    widths = [summary["matched"].get(key, {}).get("fwhm_mm") for key in ("reference", "noise_matched")]
    ratios = [max(over_uncorrelated(method)) for method in ("correlated", "fdk", "deblurred-fdk")]
    return [name, *widths, summary["width_reduction"], summary["variance_ratio"], *ratios]


def scenarios(out: Path) -> None:
    summaries = {}
    for name in sorted(set("".join(FIGURES.values()))):
        with h5py.File(out / f"extremity/{name}-tradeoff.h5") as file:
            summaries[name] = json.loads(file.attrs["summary"])
    for number, names in FIGURES.items():
        with saved_figure(out / f"figure-{number}.png", figsize=(0.8 + 2.7 * len(names), 3.8)) as figure:
            panels = figure.subplots(1, len(names), sharex=True, sharey=True)
            for axes, name in zip(panels, names, strict=True):
                draw_tradeoff(axes, [Score(**point) for point in summaries[name]["points"]], {})
                axes.set_title(f"scenario {name}")
                axes.label_outer()
            panels[0].legend()
    header = ["Scenario", "Correlated, mm", "Uncorrelated, mm", "Narrower by", "Variance ratio"]
    header += [
        f"{method} over uncorrelated variance" for method in ("Worst correlated", "FDK", "Deblurred FDK")
    ]
    report(out / "figures-7-8.md", header, [_row(*item) for item in summaries.items()])


if __name__ == "__main__":
    {"matched": matched, "scenarios": scenarios}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
