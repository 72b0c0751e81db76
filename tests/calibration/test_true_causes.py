"""Scans that look like one thing and are another: the result is right, or a warning names the cause."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import cbct_mbir
from tests import oracle, vendors
from tests.orbits import AIR, circle_vectors, detected, shifted, vector_integrals
from tests.rods import EXACT, MU, Rod, rod_integrals

THIN = replace(EXACT, shape=(4, 64))
FLAT = np.full(THIN.shape, 4e4)


def reconstruct(integrals, method="fdk", exact=THIN, auto=False, **geometry):
    config = {
        "geometry": {**exact.config(), "angles_deg": exact.degrees, **geometry},
        "system": {"detector_blur_fwhm_mm": 0.9},
        "volume": {"shape": [1, 40, 40], "voxel_mm": 0.4},
        "reconstruction": {"method": method, "tolerance": 0.02},
    }
    return cbct_mbir.reconstruct(
        oracle.detect(integrals, exact.pixel, 0.9, 0, 4e4)[1], config, flat=FLAT, auto=auto
    )


@pytest.mark.parametrize(("radius", "x", "method"), [(30, 0, "fdk"), (38, 5, "fdk"), (33, -4, "auto")])
def test_an_interior_scan_keeps_its_level_and_is_told_that_it_is_cut_off(radius, x, method):
    volume = reconstruct(rod_integrals(THIN, x, 2, radius, MU / 2), method)
    assert volume.values.mean() == pytest.approx(MU / 2, rel=0.1)
    (warning,) = volume.summary["warnings"]
    assert "cut off" in warning


def test_a_couch_that_covers_the_air_is_not_taken_for_a_weaker_tube():
    exact = replace(THIN, shift=(0, -22.3), degrees=np.arange(120) * 3.0)
    body = rod_integrals(exact, 0.5, 0, 14, MU) + oracle.line_integrals(exact, [(6, 3, 0, 2, MU)], 2)
    couch = sum(rod_integrals(exact, x, -16.5, 1, MU) for x in np.arange(-26, 26.1, 1.3))
    found = reconstruct(body + couch, exact=exact, axis_column="auto").summary
    assert found["axis_column"] == pytest.approx(exact.centre[1], abs=0.2)
    assert (found["air_level"], found["air_drift"]) == (pytest.approx(4e4, rel=1e-3), 0)


@pytest.mark.parametrize("is_table", [True, False])
def test_a_table_that_was_moved_aside_is_told_from_a_detector_that_was(is_table):
    degrees, rng = np.arange(120) * 3.0, np.random.default_rng(0)
    beads = [(0, 0, 0, 24, 0.02), *((*rng.uniform(-12, 12, 2), 0, 1.5, 0.08) for _ in range(6))]
    vectors = circle_vectors(degrees, 70, 140)
    if is_table:
        vectors[:, :2] += vectors[:, 2:3] * 10 / 0.8
    else:
        vectors = shifted(vectors, np.tile([0, -25.0], (120, 1)))
    geometry = {"source_to_axis_mm": 70, "source_to_detector_mm": 140, "pixel_mm": 0.8, "angles_deg": degrees}
    config = {
        "geometry": geometry | {"axis_column": "auto", "slant_deg": "auto"},
        "scan": {"air_level": AIR},
        "reconstruction": {"method": "fdk"},
    }
    found = cbct_mbir.reconstruct(detected(vector_integrals(vectors, (2, 96), beads)), config).summary[
        "findings"
    ]
    assert found["slant_deg"]["value"] == pytest.approx(-np.degrees(np.arctan(10 / 70)) * is_table, abs=0.2)


@pytest.mark.parametrize("is_from_the_top", [True, False])
def test_brukers_optical_axis_is_taken_in_the_sense_that_fits(tmp_path, is_from_the_top):
    scan = vendors.Exposure(4.0 * np.arange(90), sad=45, sdd=90, offset=(-1.5, 1.7))
    vendors.write_frames(tmp_path, "bead%04d.tif", scan.frames)
    keys = {
        "Number Of Files": 90,
        "Number Of Rows": vendors.SHAPE[0],
        "Number Of Columns": vendors.SHAPE[1],
        "Image Pixel Size (um)": scan.voxel_um,
        "Object to Source (mm)": scan.sad,
        "Camera to Source (mm)": scan.sdd,
        "Optical Axis (line)": 14 if is_from_the_top else 17,
        "Rotation Step (deg)": 4,
    }
    vendors.write_ini(tmp_path / "bead.log", {"Acquisition": keys})
    summary = cbct_mbir.reconstruct(tmp_path, {"reconstruction": {"method": "fdk"}}).summary
    assert [summary["findings"]["central_row"][key] for key in ("value", "source")] == [14, "file"]
    assert summary["verdict"] == "sound"


@pytest.mark.parametrize("stated", [{"values": "intensity"}, {"air_level": 4e4}])
def test_frames_that_look_inverted_are_taken_as_stated_with_a_warning(stated):
    rod = Rod()
    frames = (65535 - rod.frames()).round().astype("u2")
    warnings = rod.reconstruct(frames, scan=stated).summary["warnings"]
    assert "looks inverted" in warnings[0] and "taken as stated" in warnings[0]


@pytest.mark.parametrize("auto", [False, True])
def test_a_misfit_advises_auto_only_if_that_would_seek_something_new(caplog, auto):
    scrambled = replace(THIN, degrees=np.random.default_rng(0).permutation(THIN.degrees[::4]))
    beads = oracle.line_integrals(scrambled, [(5, 0, 0, 2, 0.2), (-3, 4, 0, 1.5, 0.2)], 2)
    exact = replace(THIN, degrees=THIN.degrees[::4])
    with caplog.at_level(logging.WARNING):
        summary = reconstruct(beads, "auto", exact, auto).summary
    assert summary["unexplained"] > 0.03 and "unexplained" in caplog.text
    assert ("--auto" in caplog.text) != auto
