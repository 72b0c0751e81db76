"""The axis and direction where the orbit's plane shows little, and the true cause where nothing does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import cbct_mbir
from tests import oracle
from tests.builders import relative_error
from tests.rods import BEADS, EXACT, Rod, rod_integrals

AUTO = {"axis_column": "auto"}
SCANS = {
    "half-fan": Rod(radius=18, shape=(8, 64), shift=(0, -23.2), step=3, views=120),
    "source above the detector": Rod(shift=(-30, 2.3)),
}


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
@pytest.mark.parametrize("axis", ["auto", None])
def test_the_axis_is_found_and_used(scan, axis):
    config = scan.config({"axis_column": axis}) | {"volume": {}}
    found = cbct_mbir.reconstruct(scan.frames(), config, flat=scan.flat()).summary["axis_column"]
    assert found == pytest.approx(scan.exact.centre[1], abs=0.2)


def test_an_object_below_the_middle_row_and_cropped_rows():
    scan = Rod(shape=(40, 64), shift=(0, -3.4))
    low = oracle.line_integrals(scan.exact, [(x, y, -4.5, r, abs(mu)) for x, y, _, r, mu in BEADS], 2)
    for frames, rows in ((scan.frames(integrals=low), None), (scan.frames(), [0, 8])):
        config = scan.config(AUTO, {"rows": rows}) | {"volume": {}}
        assert cbct_mbir.reconstruct(frames, config).summary["axis_column"] == pytest.approx(28.1, abs=0.2)


def test_a_bare_half_turn_in_a_parallel_beam():
    exact = replace(EXACT, sad=1e5, sdd=1e5, pixel=(0.4, 0.4), degrees=np.arange(90) * 2.0, shift=(0, 2.3))
    frames = 1e4 * np.exp(-oracle.line_integrals(exact, BEADS, 2) - rod_integrals(exact, 0.8, 0, 8, 0.04))
    geometry = {**exact.config(), "angles_deg": exact.degrees}
    assert cbct_mbir.characterize.geometry(frames, {"geometry": geometry}).summary[
        "axis_column"
    ] == pytest.approx(33.8, abs=0.2)


def test_a_refusal_names_the_true_cause():
    scan, shuffled = Rod(), np.random.default_rng(0).permutation(72)
    beads = scan.frames(integrals=5 * oracle.line_integrals(EXACT, BEADS, 1))
    cases = [
        (scan.frames()[:20], EXACT.degrees[:20], "less than half a turn"),
        (scan.frames(integrals=0 * scan.integrals), EXACT.degrees, "too little contrast"),
        (np.roll(beads, 9, axis=2) * beads[shuffled] / scan.air, EXACT.degrees, "match at no column"),
    ]
    for frames, degrees, cause in cases:
        with pytest.raises(cbct_mbir.InputError, match=cause):
            scan.reconstruct(frames, geometry={**AUTO, "angles_deg": degrees})


def test_a_horizontal_axis_is_pointed_out(caplog):
    scan = Rod(shape=(40, 64))
    config = scan.config({"axis_column": None, "central_row": None})
    cbct_mbir.reconstruct(scan.frames().transpose(0, 2, 1), config)
    assert "scan.rotation_axis" in caplog.text


@pytest.mark.parametrize("rows", [[18, 22], [20, 21]])
def test_the_tilt_is_removed_before_rows_are_cropped(rows):
    scan = Rod(shape=(41, 64))
    beads = oracle.line_integrals(scan.exact, [(9, 0, 0, 1.2, 0.1), (-3, -8, 0, 1.2, 0.1)], 2)
    frames = oracle.detect(beads, (0.8, 0.8), 1.2, 1.2, 1e4)[0]
    volume = {"volume": {"shape": [1, 60, 60], "voxel_mm": 0.4, "center_mm": [0, 0, 0]}}
    level = cbct_mbir.reconstruct(frames, scan.config() | volume).values
    tilted = ndimage.rotate(frames, -4, (1, 2), reshape=False, mode="nearest")
    cropped = cbct_mbir.reconstruct(tilted, scan.config({"tilt_deg": 4}, {"rows": rows}) | volume).values
    assert relative_error(cropped, level) < 0.03
