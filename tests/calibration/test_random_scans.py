"""`--auto` on objects drawn at random: sound scans are left alone, and faults are found.

`make faults` runs hundreds of them.
"""

import numpy as np
import pytest

import cbct_mbir
from tests.builders import relative_error
from tests.random_scans import ORBITS, RandomScan, error_in_place, jitter, restless

KNOWN_BLUR = {"system": {"detector_blur_fwhm_mm": 0.7, "focal_spot_fwhm_mm": 0}}  # their searches are slow


def automatic(scan, **geometry):
    volume = cbct_mbir.reconstruct(scan.frames, scan.config(**geometry) | KNOWN_BLUR, auto=True)
    return volume, {key: finding["value"] for key, finding in volume.summary["findings"].items()}


def truth(scan):
    return cbct_mbir.reconstruct(scan.frames, scan.true_config()).values


@pytest.mark.parametrize(
    ("kind", "orbit"),
    list(zip(("pipe", "crystal", "reeds", "washer", "sponge", "fruit", "gravel"), ORBITS, strict=True)),
)
def test_a_sound_scan_is_left_alone(kind, orbit):
    scan = RandomScan.of(len(kind + orbit), kind, orbit)
    volume, found = automatic(scan)
    assert relative_error(volume.values, truth(scan)) < 0.03
    changed = ("tilt_deg", "slant_deg", "turn_deg", "views", "shifts_rms_px", "motion_rms_mm", "scatter")
    assert not [key for key in changed if found[key]]
    assert (found["central_row"], found["direction"]) == (scan.row, "as-given")
    assert found["beam_hardening"] in (None, [1])
    assert volume.summary["verdict"] == "sound"


def source_blur_mm(scan):
    system = {"detector_blur_fwhm_mm": 0.7, "focal_spot_fwhm_mm": "auto"}
    config = scan.true_config() | {"system": system, "reconstruction": {"method": "fdk"}}
    return np.max(cbct_mbir.reconstruct(scan.frames, config).summary["source_blur_fwhm_mm"] or 0)


@pytest.mark.parametrize(
    ("seed", "kind", "views"),
    [(3, "pebble", 60), (3, "sandwich", 24), (2, "sandwich", 24), (10, "sandwich", 36), (1, "sandwich", 36)],
)
def test_a_bulge_a_corner_or_a_face_smeared_between_views_is_no_focal_spot(seed, kind, views):
    assert source_blur_mm(RandomScan(seed, kind, views=views)) == 0


@pytest.mark.parametrize(("kind", "views"), [("fruit", 40), ("sandwich", 90)])
def test_a_true_focal_spot_shows_on_a_curve_or_between_close_views(kind, views):
    assert source_blur_mm(RandomScan(1, kind, views=views, spot=2.0)) == pytest.approx(2.0, rel=0.15)


def test_a_helix_that_turns_the_other_way_keeps_its_axis():
    scan = RandomScan.of(8, "pebble", "helix", shape=(16, 64), views=96, is_reversed=True)
    summary = cbct_mbir.reconstruct(scan.frames, scan.config(axis_column="auto", direction="auto")).summary
    assert summary["findings"]["direction"]["value"] == "reversed"
    assert summary["axis_column"] == pytest.approx(scan.axis, abs=0.1)


def test_an_end_at_which_a_flat_object_changes_slowly_is_not_taken_to_stand():
    scan = RandomScan(9, "sandwich", shape=(4, 64), views=60, standing=(0, 4))
    assert automatic(scan)[1]["views"] == [0, 56]


def test_a_short_scan_tells_its_tilt_and_its_direction():
    scan = RandomScan.of(1, "gravel", "short scan", tilt=-2.3, is_reversed=True)
    volume, found = automatic(scan)
    assert (found["tilt_deg"], found["direction"]) == (pytest.approx(scan.tilt, abs=0.1), "reversed")
    assert relative_error(volume.values, truth(scan)) < 0.05


def test_the_slant_and_the_central_row_are_found_together():
    scan = RandomScan.of(2, "gravel", "wide cone", shape=(30, 72), views=60, slant=7.0, row_offset=-9.0)
    _, found = automatic(scan)
    assert found["slant_deg"] == pytest.approx(scan.slant, abs=0.7)
    assert found["central_row"] == pytest.approx(scan.row, abs=0.7)
    assert found["axis_column"] == pytest.approx(scan.axis, abs=0.1)


@pytest.mark.parametrize(("ratio", "standing"), [(0.96, (0, 0)), (1.0, (5, 0))])
def test_wrong_angles_are_mended_with_a_warning_and_the_config_repeats_it(ratio, standing):
    scan = RandomScan(4, "crystal", shape=(16, 72), views=72, turn_ratio=ratio, standing=standing)
    volume, found = automatic(scan)
    assert found["turn_deg"] == pytest.approx(360 * ratio, abs=0.5)
    assert found["views"] == ([5, 72] if any(standing) else None)
    assert "geometry.angles_deg" in volume.summary["warnings"][0]
    assert relative_error(volume.values, truth(scan)) < 0.05
    assert relative_error(cbct_mbir.reconstruct(scan.frames, volume.config).values, volume.values) < 1e-3


def test_a_stated_turn_is_believed():
    scan = RandomScan(4, "crystal", shape=(16, 72), views=72, turn_ratio=0.96)
    config = scan.config(turn_deg=360, axis_column="auto", slant_deg="auto")
    assert cbct_mbir.reconstruct(scan.frames, config).summary["findings"]["turn_deg"]["value"] == 360


def test_hardening_shows_in_the_views_of_an_object_with_no_uniform_part():
    scan = RandomScan(5, "sandwich", shape=(8, 72), hardening=0.3)
    _, found = automatic(scan)
    assert (
        relative_error(
            *(
                cbct_mbir.reconstruct(
                    scan.frames, scan.true_config() | {"scan": {"beam_hardening": each}}
                ).values
                for each in (found["beam_hardening"], [1, 0.3])
            )
        )
        < 0.06
    )


@pytest.mark.parametrize(
    "scan",
    [RandomScan(473, "pipe", views=48, shape=(8, 72), photons=1e5), RandomScan.of(1, "sponge", "truncated")],
)
def test_a_bend_with_which_the_views_agree_less_well_is_no_hardening(scan):
    config = scan.true_config() | {"scan": {"beam_hardening": "auto"}}
    findings = cbct_mbir.reconstruct(scan.frames, config).summary["findings"]
    assert findings["beam_hardening"]["value"] in (None, [1])


def test_a_jerk_is_found_plotted_and_stored(tmp_path):
    still = RandomScan(6, "gravel", shape=(20, 56), views=60, axis_offset=0.0)
    scan = still.but(motion=restless(np.random.default_rng(6), still.views, jerks=True))
    config = scan.config(direction="as-given", central_row=scan.row, slant_deg=0) | KNOWN_BLUR
    report = cbct_mbir.characterize.scan(scan.frames, config)
    steps = np.diff(report.curves["motion"], axis=0).sum(axis=0)
    assert steps == pytest.approx(np.diff(scan.motion, axis=0).sum(axis=0), rel=0.25)
    report.write(tmp_path / "moved.h5")
    mended = cbct_mbir.reconstruct(scan.frames, config, calibration=tmp_path / "moved.h5").values
    spoilt = cbct_mbir.reconstruct(scan.frames, scan.config(axis_column=scan.axis)).values
    assert error_in_place(mended, truth(scan)) < error_in_place(spoilt, truth(scan)) / 5
    assert (tmp_path / "moved.png").stat().st_size
    assert report.summary["axis_column"] == pytest.approx(scan.axis, abs=0.5)
    later = cbct_mbir.reconstruct(still.frames, config, calibration=tmp_path / "moved.h5").summary
    assert (later["axis_column"], later["tilt_deg"]) == pytest.approx((scan.axis, 0), abs=0.05)


def test_the_keys_place_each_view_as_the_scanner_did():
    rng = np.random.default_rng(7)
    scan = RandomScan(7, "pipe", views=12, slant=-9.0, row_offset=3.0, turn_ratio=1.07, standing=(2, 1))
    scan = scan.but(shifts=jitter(rng, 12, 1.0), motion=restless(rng, 12, jerks=False))
    geometry = {
        "axis_column": scan.axis,
        "central_row": scan.row,
        "slant_deg": scan.slant,
        "turn_deg": 360 * 1.07,
    }
    for tables in (np.s_[:], np.s_[2:11]):  # for all the frames, or for those that are kept
        config = scan.config(**geometry, shifts_px=scan.shifts[tables], motion=scan.motion[tables])
        config["scan"] |= {"views": [2, 11]}
        deblurred = cbct_mbir.deblur(scan.frames, config)
        assert deblurred.config["geometry"]["vectors"] == pytest.approx(
            scan.vectors[2:11].reshape(-1, 12), abs=1e-6
        )


@pytest.mark.parametrize(
    ("section", "values", "said"),
    [
        ("scan", {"views": [3, 13]}, "scan.views is"),
        ("geometry", {"motion": np.zeros((11, 6))}, "lists 11 views"),
        ("geometry", {"motion": np.tile([0, 0, 900.0, 0, 0, 0], (12, 1))}, "shifts the object by 900 mm"),
        ("geometry", {"motion": np.tile([0, 0, 0, 40.0, 0, 0], (12, 1))}, "leans the object"),
    ],
)
def test_impossible_values_of_the_keys_are_named(section, values, said):
    scan = RandomScan(7, "pipe", views=12, shape=(4, 72))
    config = scan.config()
    with pytest.raises(cbct_mbir.InputError, match=said):
        cbct_mbir.reconstruct(scan.frames, config | {section: config[section] | values})
