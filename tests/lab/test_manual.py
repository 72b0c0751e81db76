"""The manual's links, and its tutorial and recipes, run as they are written."""

import csv
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import cbct_mbir
from cbct_mbir.jobs.batch import run
from tests import oracle
from tests.scans import EXACT, SPHERES, command_line, small_frames, small_job

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def follow(cli, *pages):
    """Write each page's configs, and run its commands and its Python. Returns the commands' summaries."""
    summaries = []
    for page in pages:
        for kind, block in BLOCK.findall((ROOT / "docs" / page).read_text()):
            if kind == "yaml":
                Path(block.split()[1]).write_text(block)
            if kind == "python":
                exec(block, {})
            for line in block.splitlines() if kind == "sh" else ():
                words = [
                    sorted(Path().glob(word)) if "*" in word else [word] for word in shlex.split(line)[1:]
                ]
                if "sbatch" not in line:
                    summaries.append(cli.summary(*(each for group in words for each in group)))
    return summaries


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    broken, listed = [], set()
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = (page.parent / name).resolve() if name else page
            listed |= {target} if page == PAGES[0] else set()
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []
    assert {page.resolve() for page in PAGES[1:]} <= listed


def test_the_tutorial_finds_the_practice_scanner(cli):
    described, first_look, solved = follow(cli, "tutorial.md")
    assert len(described["missing"]) == 4
    assert (first_look["method"], solved["penalty"]) == ("fdk", "huber")
    assert solved["verdict"] == "sound" and solved["shape"] == [16, 166, 166]
    found = {key: finding["value"] for key, finding in solved["findings"].items()}
    assert found["axis_column"] == pytest.approx(82.5, abs=0.1)
    assert found["detector_blur_fwhm_mm"] == pytest.approx(0.5, rel=0.05)
    assert found["focal_spot_fwhm_mm"] == pytest.approx(0.9, rel=0.12)
    assert solved["gain_error"] == pytest.approx(0.01, rel=0.2)


def test_a_region_a_batch_and_a_repeat(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "PROGRAM", command_line())
    small_job(tmp_path, method="fdk")[3].rename("job.yaml")
    shutil.copy("scan.h5", "scan")
    Path("study").mkdir()
    for name, power in (("light", 0.5), ("dense", 1)):
        oracle.write_scan(f"study/{name}.h5", 3e4 * (small_frames() / 3e4) ** power, EXACT.degrees)

    follow(cli, *(f"recipes/{name}.md" for name in ("region", "batch", "repeat")))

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
