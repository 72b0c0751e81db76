"""What an ordinary scan shows of its scanner: `characterize scan`, `--auto` and each `auto` alone."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

import cbct_mbir
from tests import oracle
from tests.builders import relative_error
from tests.discs import TISSUE, Discs
from tests.scans import volume_in

DISTANCES = {"source_to_axis_mm": 100, "source_to_detector_mm": 200, "pixel_mm": 0.2}
TUBE = ((0.5, 0, 0, 6, 0.1), (0.5, 0, 0, 5.4, -0.1))


def spot_of(scan, frames=None):
    config = scan.config({"source_blur_fwhm_mm": "auto"})
    return cbct_mbir.characterize.scan(scan.frames if frames is None else frames, config).summary


@pytest.mark.parametrize(
    "scan",
    [
        Discs(),
        Discs(source=0.35, detector=0.2),
        Discs(source=1.2),
        Discs(photons=2e3),
        Discs(TUBE),
        Discs(rows=48),
    ],
    ids=["plain", "small", "large", "noisy", "thin wall", "sloping"],
)
def test_the_spot_is_found_from_the_objects_edges(scan):
    assert spot_of(scan)["source_blur_fwhm_mm"] == pytest.approx([scan.source] * 2, rel=0.12)


def test_the_sharpest_edges_decide():
    graded = tuple((0, 0, 0, radius, 0.01) for radius in np.linspace(5.3, 6.5, 10))
    assert spot_of(Discs(graded + TISSUE[1:]))["source_blur_fwhm_mm"][1] == pytest.approx(0.7, rel=0.15)


@pytest.mark.parametrize(
    ("scan", "doubt"),
    [
        (Discs(source=0), "as sharp as the detector allows"),
        (
            Discs(tuple((0, 0, 0, radius, 0.004) for radius in np.linspace(0.2, 7, 60))),
            "too few clear|too soft",
        ),
        (Discs(((0, 0, 0, 6, 0.002),), 1e3), "too few clear"),
    ],
    ids=["no spot", "no edges", "lost in noise"],
)
def test_it_says_when_it_cannot_tell(scan, doubt):
    summary = spot_of(scan)
    assert summary["source_blur_fwhm_mm"] is None
    assert any(words in summary["focal_spot_doubt"] for words in doubt.split("|"))


def test_one_step_finds_everything_and_its_yaml_repeats_auto(cli, drawing_cli, tmp_path):
    scan = Discs(columns=224, shift=3.3, photons=2e4)
    oracle.write_scan(tmp_path / "s.h5", scan.frames / 4, -scan.exact.degrees)
    (tmp_path / "job.yaml").write_text(yaml.safe_dump({"geometry": DISTANCES}))
    job = [tmp_path / "s.h5", "-c", tmp_path / "job.yaml"]
    found = drawing_cli.summary("characterize", "scan", *job, "-o", tmp_path / "scanner.h5")
    assert (found["axis_column"], found["direction"]) == (pytest.approx(114.8, abs=0.1), "reversed")
    assert found["air_level"] == pytest.approx(5e3, rel=0.005)
    truths = {"photons_per_count": 4, "detector_blur_fwhm_mm": 0.34, "focal_spot_fwhm_mm": 0.7}
    assert {key: found[key] for key in truths} == pytest.approx(truths, rel=0.12)
    assert (tmp_path / "scanner.png").stat().st_size

    automatic = cli.invoke("reconstruct", *job, "--auto", "-o", tmp_path / "auto.h5")
    assert automatic.exit_code == 0 and "Warning" not in automatic.stderr
    given = ["-c", tmp_path / "scanner.yaml", "--set=reconstruction.penalty=huber"]  # as --auto takes it
    cli.summary("reconstruct", *job, *given, "-o", tmp_path / "given.h5")
    assert relative_error(volume_in(tmp_path / "auto.h5"), volume_in(tmp_path / "given.h5")) < 1e-5


def test_auto_leaves_what_is_given():
    scan = Discs(columns=224)
    given = {"geometry": {**DISTANCES, "angles_deg": scan.exact.degrees, "axis_column": 111.0}}
    given |= {"system": {"source_blur_fwhm_mm": 0.5}, "reconstruction": {"method": "wiener-fdk"}}
    summary = cbct_mbir.reconstruct(scan.frames, given, auto=True).summary
    assert (summary["axis_column"], summary["source_blur_fwhm_mm"]) == (111, [0.5, 0.5])
    assert summary["detector_blur_fwhm_mm"] == pytest.approx(0.34, rel=0.1)


def test_auto_goes_on_without_what_the_scan_cannot_tell(caplog, tmp_path):
    scan = Discs()
    config = {
        "geometry": {**DISTANCES, "angles_deg": scan.exact.degrees[:40]},
        "reconstruction": {"method": "fdk"},
    }
    spot = {"system": {"source_blur_fwhm_mm": 0.7}}  # the search for it is slow here, and the report makes it
    assert cbct_mbir.reconstruct(scan.frames[:40], config | spot, auto=True).summary["axis_column"] == 79.5
    assert "Cannot tell geometry.axis_column" in caplog.text
    report = cbct_mbir.characterize.scan(scan.frames[:40], config)
    report.write(tmp_path / "r.h5")
    assert "axis_column" not in report.config.get("geometry", {})


@pytest.mark.parametrize("sign", [1, -1])
def test_structure_away_from_the_orbits_plane_tells_the_direction(sign):
    exact = oracle.Scanner(40.0, 80.0, (48, 96), (0.4, 0.4), np.arange(0, 360, 4.0))
    beads = [(5 * np.cos(k), 5 * np.sin(k), 2.6 * (-1) ** k, 0.9, 0.3) for k in range(5)]
    frames = oracle.detect(
        oracle.line_integrals(exact, [(0, 0, 0, 8, 0.03), *beads], 1), exact.pixel, 0, 0, 1e4
    )[1]
    geometry = {**exact.config(), "angles_deg": sign * exact.degrees}
    summary = cbct_mbir.characterize.geometry(frames, {"geometry": geometry}).summary
    assert (summary["direction"], summary["direction_is_certain"]) == (
        {1: "as-given", -1: "reversed"}[sign],
        True,
    )


def test_a_round_object_does_not_tell_the_direction_and_that_is_no_fault(caplog):
    scan = Discs(TISSUE[:1], 2e3)
    report = cbct_mbir.characterize.scan(scan.frames, scan.config())
    assert not report.summary["direction_is_certain"] and "direction" not in report.config["geometry"]
    assert "WARNING" not in caplog.text


def test_a_holder_that_sweeps_through_the_air_is_not_taken_for_drift():
    exact = replace(Discs().exact, shape=(12, 160))
    holder = (13, 0, 0, 0.9, 0.15)  # outside the field of view, so it crosses every column in a few views
    output = 1 + 0.03 * np.sin(np.radians(5 * exact.degrees))[:, None, None]
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 6, 0.05), holder], 1)
    frames = oracle.detect(integrals, exact.pixel, 0, 0, 1e4)[1] * output
    corrected = cbct_mbir.deblur(frames, {"geometry": {**exact.config(), "angles_deg": exact.degrees}}).frames
    assert np.ptp((corrected - integrals).mean(axis=(1, 2))) < 0.008


def test_auto_needs_a_scan():
    with pytest.raises(cbct_mbir.InputError, match="focal_spot_fwhm_mm is auto"):
        cbct_mbir.simulate_scan({"geometry": DISTANCES, "system": {"focal_spot_fwhm_mm": "auto"}})
