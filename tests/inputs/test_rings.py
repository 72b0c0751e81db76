"""Pixels whose gain is off, in exact scans of a rod with beads in it and a wire on the axis."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.estimate.rings.gains import MARGIN_ROWS
from tests import oracle
from tests.rods import rod_integrals

MU = 0.06
FULL = oracle.Scanner(100.0, 200.0, (24, 128), (0.2, 0.2), np.arange(0, 360, 3.0))
ORBITS = {
    "full": FULL,
    "off centre": replace(FULL, shift=(0, 2.3)),
    "offset detector": replace(FULL, shape=(24, 88), shift=(0, -20.2)),
    "short": replace(FULL, degrees=FULL.degrees[:70]),
}
BEADS = ((-2, 1.6, 0, 1.3, 0.08), (2.4, -0.8, 0.3, 1.0, -0.03), (0.8, 2.8, 0, 0.35, 0.16))
RADIUS = np.hypot(*np.mgrid[:112, :112] - 55.5) * 0.1
INSIDE, WIRE = RADIUS < 4.4, RADIUS < 0.15


@cache
def frames(orbit, wire=0.0):
    exact = ORBITS[orbit]
    rods = rod_integrals(exact, 0.2, 0, 5.2, MU) + rod_integrals(exact, 0, 0, 0.15, wire)
    return oracle.detect(rods + oracle.line_integrals(exact, BEADS, 2), exact.pixel, 0.34, 0.5, 1e5)[1]


def gains(orbit, error=0.01):
    return 1 + error * np.random.default_rng(1).standard_normal(ORBITS[orbit].shape)


def volume(orbit, measured, rings=None, method="fdk", **options):
    exact = ORBITS[orbit]
    config = {
        "geometry": {**exact.config(), "angles_deg": exact.degrees, "tilt_deg": 0, "direction": "as-given"},
        "scan": {"air_level": 1e5, "suppress_rings": rings, "repair_pixels": False},
        "system": {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.5, "photons_per_count": 1},
        "volume": {"shape": [10, 112, 112], "voxel_mm": 0.1},
        "reconstruction": {"method": method, "resolution_mm": 0.25},
    }
    return cbct_mbir.reconstruct(measured, config, backend="cpu", **options)


@cache
def clean_with_wire(orbit, method):
    return volume(orbit, frames(orbit, wire=0.25), False, method)


def ring_amplitude(image, clean):
    return np.sqrt(np.mean((image.values - clean.values)[:, INSIDE] ** 2))


@pytest.mark.parametrize(("orbit", "method"), [*((orbit, "fdk") for orbit in ORBITS), ("full", "correlated")])
def test_rings_fall_five_times_and_a_wire_on_the_axis_stays(orbit, method):
    clean, measured = clean_with_wire(orbit, method), frames(orbit, wire=0.25) * gains(orbit)
    ringed, mended = (volume(orbit, measured, rings, method) for rings in (False, True))
    assert ring_amplitude(mended, clean) < ring_amplitude(ringed, clean) / 5
    assert mended.values[:, WIRE].mean() - MU == pytest.approx(clean.values[:, WIRE].mean() - MU, rel=0.1)
    assert mended.summary["gain_error"] == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("orbit", ORBITS)
def test_a_clean_scan_moves_by_under_a_hundredth(orbit):
    clean, judged = clean_with_wire(orbit, "fdk"), volume(orbit, frames(orbit, wire=0.25), "auto")
    assert ring_amplitude(judged, clean) < 0.01 * MU


def test_a_column_with_half_its_gain_and_a_blotch_go_too():
    response = np.ones(FULL.shape)
    response[:, 40] = 0.5
    response[:, 85:88] = 0.95
    clean = volume("full", frames("full"))
    ringed, mended = (volume("full", frames("full") * response, rings) for rings in (False, True))
    assert ring_amplitude(mended, clean) < ring_amplitude(ringed, clean) / 30


def test_auto_removes_rings_unless_told_not_to():
    measured = frames("full") * gains("full")
    assert volume("full", measured, auto=True).config["scan"]["suppress_rings"] is True
    assert volume("full", measured, rings=False, auto=True).summary["gain_error"] is None


@pytest.mark.parametrize("slices", [1, 40])
def test_the_gain_error_is_the_rms_over_all_the_rows_that_were_searched(slices):
    """In a short scan, one bad pixel leaves most rows with no error. One slice leaves some unsearched."""
    exact = oracle.Scanner(100.0, 200.0, (80, 48), (0.5, 0.5), np.arange(0, 210, 3.5))
    measured = np.random.default_rng(0).poisson(1e5, (60, *exact.shape)).astype(np.float32)
    measured[:, 40, 10] *= 0.9
    config = {
        "geometry": {**exact.config(), "angles_deg": exact.degrees},
        "scan": {"air_level": 1e5, "suppress_rings": True, "repair_pixels": False},
        "volume": {"shape": [slices, 8, 8], "voxel_mm": 0.25},
        "reconstruction": {"method": "fdk"},
    }
    searched = min(slices + 2 * MARGIN_ROWS, 80) * 48
    error = cbct_mbir.reconstruct(measured, config).summary["gain_error"]
    assert error == pytest.approx(-np.log(0.9) / np.sqrt(searched), rel=0.1)
