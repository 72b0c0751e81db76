"""The findings, warnings and verdict that a script reads from a summary or a volume's record."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

import cbct_mbir
from tests import oracle
from tests.faulty_scanner import FaultyScanner
from tests.scans import AIR, EXACT, SPHERES, small_frames, small_job


def test_each_finding_names_its_source():
    scanner = FaultyScanner(views=60)
    carried = scanner.config(geometry={"tilt_deg": scanner.tilt_deg, "direction": "reversed"})
    scan = cbct_mbir.Projections(frames=scanner.frames(), config=carried)
    volume = cbct_mbir.reconstruct(scan, {"geometry": {"axis_column": "auto", "direction": "as-given"}})
    findings = volume.summary["findings"]
    sources = {"axis_column": "estimated", "tilt_deg": "file", "direction": "given", "scatter": "default"}
    assert {key: findings[key]["source"] for key in sources} == sources
    assert findings["axis_column"]["value"] == volume.config["geometry"]["axis_column"]
    assert findings["tilt_deg"] == {
        "value": scanner.tilt_deg,
        "uncertainty": None,
        "source": "file",
        "doubt": None,
    }


def test_what_the_scan_does_not_tell_is_a_default_with_its_doubt():
    frames = AIR * np.exp(-oracle.line_integrals(EXACT, SPHERES, 1))  # with no noise to tell the gain
    config = {
        "geometry": {**EXACT.config(), "angles_deg": EXACT.degrees},
        "reconstruction": {"method": "deblurred-fdk"},
    }
    volume = cbct_mbir.reconstruct(frames, config)
    gain = volume.summary["findings"]["photons_per_count"]
    assert (gain["source"], gain["doubt"]) == ("default", "there is too little noisy air")
    assert "photons_per_count" not in volume.config["system"]


def test_uncertainties_are_the_spread_that_noise_leaves():
    scanner = FaultyScanner(views=60)
    config = scanner.config(
        geometry={"axis_column": "auto", "tilt_deg": "auto"},
        volume={"shape": [1, 8, 8]},
        reconstruction={"method": "deblurred-fdk"},
    )
    runs = [
        cbct_mbir.reconstruct(scanner.frames(air=500, noise_seed=seed) / scanner.gains, config).summary[
            "findings"
        ]
        for seed in range(12)
    ]
    for key in ("axis_column", "tilt_deg", "photons_per_count"):
        values, errors = np.array([(run[key]["value"], run[key]["uncertainty"]) for run in runs]).T
        assert 0.5 < values.std(ddof=1) / errors.mean() < 2, key


def aborted():
    return small_frames()[:17], EXACT.degrees[:17]


def moved():
    later = oracle.line_integrals(EXACT, [(x + 1.5, y, z + 1, *rest) for x, y, z, *rest in SPHERES], 2)
    frames = small_frames()
    frames[24:] = oracle.detect(later, EXACT.pixel, 0.7, 0.9, AIR)[1][24:]
    return frames, EXACT.degrees


def lost_its_tube(first):
    frames = small_frames()
    frames[first:] = np.random.default_rng(0).normal(20, 2, frames[first:].shape).round()
    return frames, EXACT.degrees


@pytest.mark.parametrize(
    ("scan", "method"),
    [
        (aborted, "fdk"),
        (moved, "auto"),
        (lambda: lost_its_tube(40), "fdk"),
        (lambda: lost_its_tube(15), "fdk"),
    ],
    ids=["aborted", "moved", "tube lost late", "tube lost early"],
)
def test_a_spoilt_scan_is_written_with_a_verdict_that_strict_turns_into_exit_3(cli, tmp_path, scan, method):
    oracle.write_scan(tmp_path / "scan.h5", *scan())
    result = cli.invoke(*small_job(tmp_path, method=method), "--strict", "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["verdict"]) == (3, "check")
    printed = [
        line.removeprefix("Warning: ") for line in result.stderr.splitlines() if line.startswith("Warning")
    ]
    assert summary["warnings"] == printed
    assert cbct_mbir.read_volume(tmp_path / "volume.h5").summary["warnings"] == printed


def test_without_strict_a_doubtful_scan_still_exits_with_0(cli, tmp_path):
    oracle.write_scan(tmp_path / "scan.h5", *aborted())
    assert cli.summary(*small_job(tmp_path, method="fdk"))["verdict"] == "check"


@pytest.mark.parametrize("output", ["v.h5", "v.tif", "v.nii.gz", "v.nrrd", "v.mha"])
def test_a_sound_scan_is_sound_in_every_record(cli, tmp_path, output):
    summary = cli.summary(*small_job(tmp_path, output, method="fdk"), "--strict")
    assert (summary["verdict"], summary["warnings"]) == ("sound", [])
    record = cbct_mbir.read_volume(tmp_path / output).summary
    assert [record[key] for key in ("findings", "warnings", "verdict")] == [summary["findings"], [], "sound"]


def test_a_command_leaves_the_level_of_its_callers_log_alone(cli, tmp_path, caplog):
    """Otherwise later calls log their progress, but only on a machine that is slow enough to show any."""
    caplog.set_level(logging.ERROR, "cbct_mbir")
    assert "Back end" in cli.invoke(*small_job(tmp_path, method="fdk")).stderr
    assert logging.getLogger("cbct_mbir").level == logging.ERROR


def test_the_api_reports_warnings_with_the_log_silenced_and_forgets_them_after(caplog):
    caplog.set_level(logging.CRITICAL, "cbct_mbir")
    config = {
        "geometry": {**EXACT.config(), "angles_deg": EXACT.degrees},
        "reconstruction": {"method": "fdk"},
    }
    scan = cbct_mbir.Projections(frames=small_frames(), config=config)
    verdicts = [
        cbct_mbir.reconstruct(each).summary["verdict"]
        for each in (replace(scan, frames=lost_its_tube(45)[0]), scan)
    ]
    assert verdicts == ["check", "sound"]
