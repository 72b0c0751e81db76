"""A batch runs every scan that it can, once, and reports on all of them."""

import csv
import shutil
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.io.claim import claimed
from cbct_mbir.jobs.batch import run
from cbct_mbir.jobs.batch.entries import batch_entries
from tests import oracle
from tests.scans import EXACT, command_line, small_frames, small_job, write_config

ODD = '=SUM(1) <b>"&{{7*7}}'
JOB = ("-c", "job.yaml", "-o", "out")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "PROGRAM", command_line())
    write_config(Path("job.yaml"), reconstruction={"method": "fdk"})


def write_scan(name, roll=0):
    oracle.write_scan(name, np.roll(small_frames(), roll, axis=2), EXACT.degrees)
    return name


def table():
    return list(csv.DictReader(Path("out/results.csv").read_text("utf-8-sig").splitlines()))


def verdicts():
    return [row["verdict"] for row in table()]


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path("out/index.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def never_runs(monkeypatch):
    monkeypatch.setattr(run, "PROGRAM", [sys.executable, "-c", "raise SystemExit('it ran')"])


def test_a_day_of_scans(cli, monkeypatch):
    scans = [write_scan(f"{ODD}.h5"), "-late.h5", write_scan("off centre.h5", roll=3)]
    line = ["batch", "--backend", "cpu", *JOB, "--", *scans]
    assert cli.invoke(*line).exit_code == 4
    rows, page = table(), Page()
    assert verdicts() == ["sound", "failed", "check"]
    assert (rows[0]["name"], rows[0]["shape"]) == (f"'{ODD}", "16 x 48 x 48")
    assert "does not exist" in rows[1]["messages"] and "axis_column" in rows[2]["messages"]
    assert "axis_column" in Path("out/off centre.log").read_text()
    assert [found["class"] for tag, found in page.tags if tag == "section"] == ["failed", "check", "sound"]
    assert ODD in page.text and "b" not in dict(page.tags)
    assert [found["src"][:5] for tag, found in page.tags if tag == "img"] == ["data:"] * 6
    alone = cbct_mbir.reconstruct(scans[0], cbct_mbir.read_config("job.yaml"), backend="cpu")
    np.testing.assert_array_equal(cbct_mbir.read_volume(f"out/{ODD}.h5").values, alone.values)

    logs = [Path(f"out/{name}.log").read_text() for name in (ODD, "off centre")]
    write_scan("-late.h5")
    assert cli.invoke("batch", "--strict", *line[1:]).exit_code == 3
    assert verdicts() == ["sound", "sound", "check"]
    assert logs == [Path(f"out/{name}.log").read_text() for name in (ODD, "off centre")]
    never_runs(monkeypatch)
    assert cli.invoke(*line).exit_code == 0


def test_a_volume_of_other_data_is_not_taken_for_done_and_not_replaced(cli):
    cli.summary("batch", write_scan("a.h5"), *JOB, "--format=tiff-slices")
    made = cbct_mbir.read_volume("out/a").values
    assert cli.invoke("batch", write_scan("a.h5", roll=1), *JOB, "--format=tiff-slices").exit_code == 4
    assert "other data" in table()[0]["messages"]
    np.testing.assert_array_equal(cbct_mbir.read_volume("out/a").values, made)
    shutil.rmtree("out/a")
    assert cli.invoke("batch", "a.h5", *JOB, "--format=tiff-slices").exit_code == 0


def test_shards_share_one_report_and_a_crash_stops_no_other_scan(cli, monkeypatch):
    monkeypatch.setattr(run, "PROGRAM", [sys.executable, "-c", "import os; os.kill(os.getpid(), 9)"])
    scans = [f"{index}.h5" for index in range(5)]
    assert cli.invoke("batch", *scans, *JOB, "--shard", 1, 2).exit_code == 4
    assert verdicts() == ["waiting", "failed", "waiting", "failed", "waiting"]
    assert "--memory" in table()[3]["messages"]
    cli.invoke("batch", *scans, *JOB, "--shard", 0, 2)
    assert verdicts() == ["failed"] * 5
    assert "below the count" in cli.refusal("batch", *scans, *JOB, "--shard", 2, 2)


def test_a_scan_that_another_batch_has_is_left_to_it(monkeypatch):
    Path("out/.batch").mkdir(parents=True)
    with claimed(batch_entries([Path("a.h5")], Path("out"), "h5")[0].record_path, force=True):
        other = subprocess.run(
            command_line("batch", "a.h5", *JOB), capture_output=True, text=True, check=True
        )
    assert "another job" in other.stderr and verdicts() == ["waiting"] and not Path("out/a.log").exists()


def test_a_signal_saves_the_solve_and_the_next_run_goes_on(cli):
    job = ["batch", *small_job(Path(), beta=2e4, tolerance=0, max_iterations=10**5)[1:-1], "out"]
    batch = subprocess.Popen(command_line(*job, "--checkpoint-every=0"), stderr=subprocess.DEVNULL)
    while not Path("out/scan.h5.checkpoint").exists():
        assert batch.poll() is None
        time.sleep(0.02)
    batch.terminate()
    assert batch.wait() == 128 + signal.SIGTERM and verdicts() == ["waiting"]
    assert "Interrupted" in Path("out/scan.log").read_text()
    cli.summary(*job, "--set=reconstruction.max_iterations=1")
    assert cbct_mbir.read_volume("out/scan.h5").summary["resumed_from"] >= 1


def test_what_all_scans_share_is_refused_once_and_nothing_is_replaced(cli, monkeypatch):
    never_runs(monkeypatch)
    assert "Did you mean" in cli.refusal("batch", "a.h5", *JOB, "--set=scan.bining=2")
    assert "output.bits" in cli.refusal("batch", "a.h5", *JOB, "--format=dicom", "--set=output.bits=8")
    assert "none.h5" in cli.refusal("batch", "a.h5", *JOB, "--calibration=none.h5")
    assert "one of the scans" in cli.refusal("batch", write_scan("a.h5"), "-o", ".", "--force")
    assert not Path("out").exists()
    Path("out").mkdir()
    Path("out/results.csv").write_text("my own")
    assert "--force" in cli.refusal("batch", "a.h5", *JOB)
    assert Path("out/results.csv").read_text() == "my own"


def test_names_differ_and_stay_short():
    Path("day 1.5/proj").mkdir(parents=True)
    names = {
        "a/x/scan.h5": "a_x_scan",
        "b/x/scan.h5": "b_x_scan",
        "c/Scan.h5": "c_Scan",
        "bone.h5": "bone_h5",
        "bone.tif": "bone_tif",
        "day 1.5": "day 1.5",
        "day 1.5/proj": "proj",
        "tooth.nii.gz": "tooth",
    }
    entries = batch_entries([*map(Path, names), Path("a/../bone.h5"), Path("out")], Path("out"), "nii.gz")
    assert [entry.volume for entry in entries] == [Path(f"out/{name}.nii.gz") for name in names.values()]


def test_a_scan_keeps_its_name_when_a_namesake_is_added():
    first, second = (Path(f"day{day}/scan.h5") for day in (1, 2))
    for path in (first, second, Path("out/.batch/other")):
        path.parent.mkdir(parents=True)
        path.touch()
    batch_entries([first], Path("out"), "h5")[0].save({"verdict": "sound"})
    assert [entry.name for entry in batch_entries([second, first], Path("out"), "tif")] == [
        "day2_scan",
        "scan",
    ]
    assert batch_entries([second], Path("out"), "h5")[0].name == "day2_scan"
