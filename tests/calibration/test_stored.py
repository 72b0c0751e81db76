"""A stored calibration on its own scan, on other scans, and on scans that it does not suit."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import yaml

import cbct_mbir
from cbct_mbir import InputError
from cbct_mbir.calibration import Finding
from cbct_mbir.io.calibration import read_calibration, store_calibration
from tests import oracle
from tests.builders import relative_error
from tests.faulty_scanner import FaultyScanner
from tests.polychromatic import Ball
from tests.scans import volume_in

SCANNER = FaultyScanner()
FORMATS = Path(__file__).parents[1] / "formats" / "1"
QUICK = {
    "system": {"source_blur_fwhm_mm": 1.0},
    "scan": {"scatter": 0, "beam_hardening": [1]},
}  # fewer searches
SQUARE = {
    "central_row": (SCANNER.shape[0] - 1) / 2,
    "slant_deg": 0,
    "turn_deg": 360,
}  # and a smaller joint fit


@cache
def troubled_frames():
    """With all that belongs to one scan: jitter, drift, zingers and a blank frame."""
    frames, rng = SCANNER.frames(jitter=0.8, drift=0.1), np.random.default_rng(0)
    frames[tuple(rng.integers(0, frames.shape, (20, 3)).T)] *= 1.4
    frames[37] = 0
    return frames


def store(path, frames, config):
    with mock.patch("cbct_mbir.jobs.characterize_scan.plot_evidence"):
        cbct_mbir.characterize.scan(frames, config).write(path)
    return path


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return store(tmp_path_factory.mktemp("stored") / "scanner.h5", troubled_frames(), SCANNER.config())


def sources(volume, *keys):
    return [volume.summary["findings"][key]["source"] for key in keys]


def test_it_holds_the_scanners_true_faults(stored):
    calibration = read_calibration(stored)
    geometry, shifts = calibration.config.geometry, SCANNER.shifts(0, 0.8)
    assert geometry.axis_column == pytest.approx(SCANNER.axis + shifts[:, 1].mean(), abs=0.1)
    assert abs(geometry.tilt_deg - SCANNER.tilt_deg) < 3 * calibration.findings["tilt_deg"].uncertainty < 1
    assert calibration.frames.defects.blind["dead_or_hot"][SCANNER.dead].all()
    assert 37 not in calibration.frames.views
    true = np.linspace(1, 0.9, SCANNER.views)[calibration.frames.views]
    assert calibration.frames.drift == pytest.approx(true / np.median(true), abs=3e-3)
    assert calibration.gain_error == pytest.approx(0.01, rel=0.25)


@cache
def by_auto():
    return cbct_mbir.reconstruct(troubled_frames(), SCANNER.config(), auto=True)


@pytest.mark.parametrize("auto", [False, True])
def test_on_its_own_scan_it_is_auto_and_estimates_nothing(stored, forbid_estimates, auto):
    expected = by_auto()
    forbid_estimates()
    volume = cbct_mbir.reconstruct(troubled_frames(), SCANNER.config(), calibration=stored, auto=auto)
    assert relative_error(volume.values, expected.values) < 1e-5
    assert set(sources(volume, "axis_column", "shifts_rms_px", "air_level", "suppress_rings")) == {
        "calibration"
    }
    assert volume.summary["bad_pixels"] == expected.summary["bad_pixels"]
    assert (
        volume.summary["warnings"] == expected.summary["warnings"] == ["Left out 1 blank frames: views 37."]
    )


def test_hardening_and_scatter_are_kept_for_their_scan_and_found_afresh_for_another(
    tmp_path, forbid_estimates
):
    first, second = Ball(scatter=0.3), Ball(hardens=False)
    path = store(tmp_path / "scanner.h5", first.frames, first.config())
    other = cbct_mbir.reconstruct(second.frames, second.config(), calibration=path)
    assert sources(other, "beam_hardening", "scatter") == ["estimated", "estimated"]
    assert abs(second.cupping(other.values)) < 0.01
    expected = cbct_mbir.reconstruct(first.frames, first.config(), auto=True)
    forbid_estimates()
    volume = cbct_mbir.reconstruct(first.frames, first.config(), calibration=path)
    assert volume.summary["scatter"] > 0.1
    assert relative_error(volume.values, expected.values) < 1e-5


def test_another_scan_takes_what_is_the_scanners_and_no_more(stored):
    frames = SCANNER.frames(scene=1, air=2.5e4)
    volume = cbct_mbir.reconstruct(frames, SCANNER.config(), calibration=stored)
    scanners = "axis_column", "tilt_deg", "detector_blur_fwhm_mm", "photons_per_count", "suppress_rings"
    assert set(sources(volume, *scanners)) == {"calibration"}
    assert set(sources(volume, "air_level", "shifts_rms_px")) == {"estimated"}
    assert volume.summary["air_level"] == pytest.approx(2.5e4, rel=0.01)
    assert (volume.summary["findings"]["shifts_rms_px"]["value"] or 0) < 0.2
    assert (volume.summary["views"], volume.summary["verdict"]) == (SCANNER.views, "sound")
    # The same scan without gain errors, and with the true geometry, is the rival of both.
    true_geometry = SCANNER.config(geometry={"axis_column": SCANNER.axis, "tilt_deg": SCANNER.tilt_deg})
    ideal, ringed = (
        cbct_mbir.reconstruct(each, true_geometry).values for each in (frames / SCANNER.gains, frames)
    )
    assert relative_error(volume.values, ideal) < 0.6 * relative_error(ringed, ideal)


def test_what_is_given_wins_and_is_still_checked(stored):
    config = SCANNER.config(
        geometry={"axis_column": 40.0, "tilt_deg": "auto"}, scan={"suppress_rings": False}
    )
    volume = cbct_mbir.reconstruct(troubled_frames(), config, calibration=stored)
    assert sources(volume, "axis_column", "suppress_rings", "tilt_deg") == ["given", "given", "calibration"]
    assert (volume.summary["axis_column"], volume.summary["gain_error"]) == (pytest.approx(40, abs=0.3), None)
    assert any("but the data fit" in text for text in volume.summary["warnings"])


def test_it_wins_over_the_scans_own_file(stored):
    carried = SCANNER.config(geometry={"axis_column": 47.5, "tilt_deg": 0.0})
    scan = cbct_mbir.Projections(frames=SCANNER.frames(scene=1), config=carried)
    assert sources(cbct_mbir.reconstruct(scan), "axis_column", "tilt_deg") == ["file", "file"]
    volume = cbct_mbir.reconstruct(scan, calibration=stored)
    assert volume.summary["axis_column"] == pytest.approx(SCANNER.axis, abs=0.3)


def test_the_axis_is_found_afresh_at_other_distances(stored):
    config = SCANNER.config(geometry={"source_to_axis_mm": 160.0, **SQUARE}, **QUICK)
    volume = cbct_mbir.reconstruct(SCANNER.frames(scene=1), config, calibration=stored)
    assert sources(volume, "axis_column", "tilt_deg") == ["estimated", "calibration"]


@pytest.mark.parametrize("scan", [{"binning": 2}, {"rows": [6, 26], "columns": [4, 92], "binning": [1, 2]}])
def test_ring_gains_are_adapted_to_a_crop_or_a_binning(stored, tmp_path, scan):
    # With the true gains, on frames that are not turned, any error is the adaptation's.
    path = shutil.copy(stored, tmp_path / "true.h5")
    level = read_calibration(stored).with_findings({"tilt_deg": Finding(0.0)})
    with h5py.File(path, "r+") as file:
        del file["calibration"]
        store_calibration(file, replace(level, ring_gains=SCANNER.gains.astype("f4")))
    frames = SCANNER.frames(scene=1)
    config = SCANNER.config(scan={**scan, "air_level": 4e4, "scatter": 0, "beam_hardening": [1]})
    config["geometry"] |= {"shifts_px": np.zeros((SCANNER.views, 2)), **SQUARE}
    volume = cbct_mbir.reconstruct(frames, config, calibration=path)
    assert sources(volume, "suppress_rings") == ["calibration"]
    config["scan"]["suppress_rings"] = False
    ideal, ringed = (
        cbct_mbir.reconstruct(each, config, calibration=path).values
        for each in (frames / SCANNER.gains, frames)
    )
    assert relative_error(volume.values, ideal) < 0.3 * relative_error(ringed, ideal)


def test_ring_gains_that_cannot_be_adapted_are_found_afresh(stored, tmp_path, caplog):
    caplog.set_level("INFO", "cbct_mbir")
    config = SCANNER.config(geometry=SQUARE, **QUICK)
    binned = store(tmp_path / "binned.h5", SCANNER.frames(), {**config, "scan": {"binning": 2}})
    flat = np.full(SCANNER.shape, 4e4)
    for path, options, cause in (
        (binned, {}, "coarser scan.binning"),
        (stored, {"flat": flat}, "other flat fields"),
    ):
        volume = cbct_mbir.reconstruct(SCANNER.frames(scene=1), config, calibration=path, **options)
        assert sources(volume, "suppress_rings", "axis_column") == ["estimated", "calibration"]
        assert cause in caplog.text


def test_rows_that_were_not_searched_for_rings_are_not_taken_to_have_none(tmp_path):
    frames, config = (
        SCANNER.frames(),
        SCANNER.config(geometry={"tilt_deg": 0, **SQUARE}, system={"source_blur_fwhm_mm": 1}),
    )
    frames[:, :8] = 4e4  # rows with no gain errors
    path = store(tmp_path / "top.h5", frames, {**config, "scan": {"rows": [0, 6]}})
    assert read_calibration(path).ring_gains is None
    volume = cbct_mbir.reconstruct(frames, {**config, "scan": {"suppress_rings": True}}, calibration=path)
    assert volume.summary["gain_error"] > 0.005


def test_its_own_scan_gets_the_geometry_that_was_given_in_place_of_the_files(stored):
    carried = SCANNER.config(geometry={"source_to_axis_mm": 140, "angles_deg": {"step": 3.9}})
    own, other = (
        cbct_mbir.reconstruct(cbct_mbir.Projections(frames=frames, config=carried), calibration=stored)
        for frames in (troubled_frames(), SCANNER.frames(scene=1))
    )
    assert relative_error(own.values, by_auto().values) < 1e-5
    assert other.config["geometry"]["source_to_axis_mm"] == 140


def test_the_direction_is_found_afresh_if_the_angles_change_their_sign(tmp_path):
    backwards = SCANNER.config(geometry={"angles_deg": {"step": -4}}, **QUICK)
    path = store(tmp_path / "backwards.h5", SCANNER.frames(), backwards)
    assert read_calibration(path).config.geometry.direction == "reversed"
    for scene in (0, 1):
        volume = cbct_mbir.reconstruct(SCANNER.frames(scene), SCANNER.config(**QUICK), calibration=path)
        assert (volume.config["geometry"]["direction"], volume.summary["verdict"]) == ("as-given", "sound")


@pytest.mark.parametrize(
    ("section", "wrong", "right"),
    [
        ("geometry", {"axis_column": SCANNER.axis - 1.8}, {"axis_column": SCANNER.axis}),
        ("geometry", {"tilt_deg": 0}, {"tilt_deg": "auto"}),
        ("scan", {"repair_pixels": False}, {}),
    ],
)
def test_mending_a_wrong_setting_drops_the_estimates_that_it_spoilt(tmp_path, section, wrong, right):
    known = {**QUICK, "geometry": SQUARE}
    before, after = (
        SCANNER.config(**{**known, section: {**known[section], **each}}) for each in (wrong, right)
    )
    path = store(tmp_path / "spoilt.h5", SCANNER.frames(), before)
    volume = cbct_mbir.reconstruct(SCANNER.frames(), after, calibration=path)
    assert (
        relative_error(volume.values, cbct_mbir.reconstruct(SCANNER.frames(), after, auto=True).values) < 1e-3
    )


def test_auto_finds_a_value_again_on_another_scan(stored):
    moved = np.roll(SCANNER.frames(scene=1), -3, axis=2)
    (warning,) = cbct_mbir.reconstruct(moved, SCANNER.config(**QUICK), calibration=stored).summary["warnings"]
    assert "Set that, or auto" in warning
    config = SCANNER.config(geometry={"axis_column": "auto"}, **QUICK)
    volume = cbct_mbir.reconstruct(moved, config, calibration=stored)
    assert sources(volume, "axis_column", "tilt_deg") == ["estimated", "calibration"]
    assert volume.summary["axis_column"] == pytest.approx(SCANNER.axis - 3, abs=0.1)


def test_another_scans_own_angles_are_never_replaced_by_the_calibrations_orbit(stored, tmp_path):
    scan, calibration = tmp_path / "scan.h5", read_calibration(stored)
    oracle.write_scan(scan, SCANNER.frames(scene=1), np.arange(0, 360, 4.0))
    job = {key: values for key, values in SCANNER.config(**QUICK).items() if key != "geometry"}

    def with_orbit(**geometry):
        path = shutil.copy(stored, tmp_path / "orbit.h5")
        with h5py.File(path, "r+") as file:
            del file["calibration"]
            store_calibration(
                file, replace(calibration, stated=calibration.stated.updated("geometry", **geometry))
            )
        return cbct_mbir.reconstruct(scan, job, calibration=path)

    assert "is of a helix" in with_orbit(feed_mm_per_turn=5.0).summary["warnings"][0]
    vectors = calibration.stated.geometry.scanner(calibration.scan.shape).vectors.table()
    with pytest.raises(InputError, match=r"Missing settings: geometry\.source_to_axis_mm"):
        with_orbit(vectors=tuple(map(tuple, vectors.tolist())), source_to_axis_mm=None)


def test_a_dead_pixel_that_a_shadow_hides_is_known_from_the_calibration(stored):
    frames = SCANNER.frames(scene=1)
    frames[:, *SCANNER.dead] = 0.5 * frames[:, SCANNER.dead[0], SCANNER.dead[1] + 1]  # now only weak
    plain, calibrated = (
        cbct_mbir.reconstruct(frames, SCANNER.config(geometry=SQUARE, **QUICK), calibration=path)
        for path in (None, stored)
    )
    assert "dead_or_hot" not in plain.summary["bad_pixels"]
    assert calibrated.summary["bad_pixels"]["dead_or_hot"] == 3 * SCANNER.views


@pytest.mark.parametrize(
    ("cut", "sections", "named"),
    [
        (np.s_[:, ::2, ::2], {"geometry": {"pixel_mm": 1.0}}, "32 x 96 pixels, not 16 x 48"),
        (np.s_[:], {"geometry": {"pixel_mm": 0.4}}, "geometry.pixel_mm of 0.5 x 0.5, not 0.4 x 0.4"),
        (np.s_[:], {"scan": {"flip": "columns"}}, "scan.flip"),
    ],
)
def test_another_detector_is_refused_by_name(stored, cut, sections, named):
    with pytest.raises(InputError, match=r"scanner\.h5") as refusal:
        cbct_mbir.reconstruct(SCANNER.frames()[cut], SCANNER.config(**sections), calibration=stored)
    assert named in str(refusal.value)


def test_a_scan_that_was_edited_since_is_not_given_stale_repairs(stored):
    frames = troubled_frames().copy()
    frames[11] *= 0.9
    with pytest.raises(InputError, match="view 11 has changed"):
        cbct_mbir.reconstruct(frames, SCANNER.config(), calibration=stored)


def test_the_commands_need_no_config_beside_it(cli, stored, tmp_path, forbid_estimates):
    scan, fdk = tmp_path / "scan.npy", "--set=reconstruction.method=fdk"
    np.save(scan, troubled_frames())
    found = cbct_mbir.reconstruct(scan, SCANNER.config(), calibration=stored)
    expected = cbct_mbir.deblur(scan, {**found.config, "volume": {}})  # which finds the rings again
    forbid_estimates()
    result = cli.invoke("reconstruct", scan, "--calibration", stored, fdk, "-o", tmp_path / "v.h5")
    assert "Reused:    axis at column" in result.stdout
    assert "Estimated: nothing" in result.stdout
    cli.summary("deblur", scan, "--calibration", stored, "-o", tmp_path / "deblurred.h5")
    assert relative_error(cbct_mbir.read_scan(tmp_path / "deblurred.h5").frames, expected.frames) < 1e-4
    again = "reconstruct", tmp_path / "deblurred.h5", "--calibration", stored, "-o", tmp_path / "again.h5"
    assert "already corrected" in cli.refusal(*again)


def test_a_file_that_is_no_calibration_is_refused_and_none_is_replaced(cli, stored, tmp_path):
    oracle.write_scan(tmp_path / "scan.h5", SCANNER.frames(), np.arange(0, 360, 4.0))
    (tmp_path / "cut.h5").write_bytes(stored.read_bytes()[:20_000])
    job = "reconstruct", tmp_path / "scan.h5", "-o", tmp_path / "v.h5", "--calibration"
    for path in (tmp_path / "scan.h5", stored.with_suffix(".yaml")):
        assert "is no calibration" in cli.refusal(*job, path)
    assert "does not exist" in cli.refusal(*job, tmp_path / "absent.h5")
    assert "cut.h5" in cli.refusal(*job, tmp_path / "cut.h5")
    assert "--calibration" in cli.refusal(*job[:-1], "-c", stored)
    own = shutil.copy(stored, tmp_path / "v.h5")
    assert "input" in cli.refusal(*job, own, "--force")
    assert own.read_bytes() == stored.read_bytes()


@pytest.mark.parametrize("spoil", [np.transpose, np.negative, lambda gains: gains * np.nan])
def test_ring_gains_that_cannot_be_right_are_refused(stored, tmp_path, spoil):
    with h5py.File(path := shutil.copy(stored, tmp_path / "edited.h5"), "r+") as file:
        file["calibration/ring_gains"] = spoil(file.pop("calibration/ring_gains")[()])
    with pytest.raises(InputError, match=r"edited\.h5 is damaged"):
        cbct_mbir.reconstruct(troubled_frames(), calibration=path)


@pytest.mark.parametrize(
    "path", [FORMATS / "d386d94" / "scanner.h5", FORMATS / "calibration.h5"], ids=["settings", "whole"]
)
def test_the_calibrations_of_releases_still_serve(path):
    release = FORMATS / "d386d94"
    config = yaml.safe_load((release / "job.yaml").read_text())
    volume = cbct_mbir.reconstruct(release / "fan.h5", config, calibration=path)
    assert sources(volume, "axis_column") == ["calibration"]
    # That release took the scan's edges for rings. A file without their gains has them sought again.
    has_gains = read_calibration(path).ring_gains is not None
    assert volume.summary["gain_error"] > 0 if has_gains else volume.summary["gain_error"] == 0
    released = cbct_mbir.read_volume(release / "auto.h5").config
    plain = cbct_mbir.reconstruct(
        release / "fan.h5", released | {"scan": released["scan"] | {"suppress_rings": False}}
    )
    expected = volume_in(release / "auto.h5") if has_gains else plain.values
    assert relative_error(volume.values, expected) < 2e-3
