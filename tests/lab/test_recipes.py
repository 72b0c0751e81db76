"""The manual's recipes, run as they are written."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import tifffile

import cbct_mbir
from cbct_mbir.jobs.batch import run
from tests import oracle
from tests.scans import EXACT, SPHERES, command_line, small_frames, small_job

RECIPES = (Path(__file__).parents[2] / "docs/recipes.md").read_text()


def test_a_region_a_batch_and_a_repeat(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "PROGRAM", command_line())
    small_job(tmp_path, method="fdk")[3].rename("job.yaml")
    Path("study").mkdir()
    for name, power in (("light", 0.5), ("dense", 1)):
        oracle.write_scan(f"study/{name}.h5", 3e4 * (small_frames() / 3e4) ** power, EXACT.degrees)

    for kind, block in re.findall(r"```(\w+)\n(.*?)```", RECIPES, re.DOTALL):
        if kind == "yaml":
            Path(block.split()[1]).write_text(block)
        for line in block.splitlines() if kind == "sh" else ():
            cli.summary(
                *(
                    each
                    for word in shlex.split(line)[1:]
                    for each in (sorted(Path().glob(word)) if "*" in word else [word])
                )
            )

    region, core, again, other = map(
        cbct_mbir.read_volume, ("region.nrrd", "core.ome.zarr", "again.h5", "other.h5")
    )
    assert (region.values.shape, core.values.shape) == ((20, 40, 40), (4, 10, 10))
    assert abs(core.values[1:3, 3:7, 3:7].mean() / SPHERES[0][4] - 1) < 0.03
    np.testing.assert_array_equal(again.values, region.values)
    assert other.summary["method"] == "wiener-fdk" and other.origin_mm == again.origin_mm
    rows = list(csv.DictReader(Path("volumes/results.csv").read_text("utf-8-sig").splitlines()))
    assert [row["name"] for row in rows] == ["dense", "light"]
    dense, light = (tifffile.imread(f"volumes/{row['volume']}")[9, 19:22, 27:30].mean() for row in rows)
    np.testing.assert_allclose([dense, light], np.multiply([1, 0.5], 255 * SPHERES[0][4] / 0.08), rtol=0.04)
