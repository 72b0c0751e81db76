"""Faults that users of CT software meet, each with the right behaviour."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests import oracle
from tests.builders import relative_error
from tests.scans import AIR, EXACT, SPHERES, small_frames

BOTH = pytest.mark.parametrize("method", ["fdk", "correlated"])
BALL = [(1.0, -0.5, 0, 7.0, 0.05)]


def exact_frames(exact, spheres=SPHERES):
    return AIR * np.exp(-oracle.line_integrals(exact, spheres, 2))


def middle(volume, half=4):
    z, y, x = (length // 2 for length in volume.shape)
    return volume[z, y - half : y + half, x - half : x + half]


def test_repeated_and_shuffled_views(bench, expected):
    order = np.append(np.random.default_rng(0).permutation(48), 0)
    degrees = EXACT.degrees[order] + 360 * (np.arange(49) == 48)
    outcome = bench.run(bench.write(small_frames()[order], degrees))
    assert relative_error(outcome.volume, expected) < 1e-4
    assert "Warning" not in outcome.log


@BOTH
@pytest.mark.parametrize(
    ("degrees", "sad", "sdd", "scale"),
    [
        (np.arange(0, 360, 4.0), 100, 120, 1),
        (np.arange(360.0), 100, 1000, 1),
        (np.arange(0, 360, 4.0), 6, 300, 0.004),
        (np.r_[0:120:2.0, 120:360:6.0], 100, 200, 1),
        (np.arange(22) * 360 / 22 + np.random.default_rng(1).uniform(-5, 5, 22), 100, 200, 1),
    ],
    ids=["90 views", "360 views", "2 um", "uneven", "22 jittered"],
)
def test_attenuation_does_not_depend_on_the_geometry(bench, method, degrees, sad, sdd, scale):
    exact = oracle.Scanner(sad, sdd, (6, 48), (0.5 * scale * sdd / sad,) * 2, degrees)
    ball = [(x * scale, y * scale, 0, r * scale, mu / scale) for x, y, _, r, mu in BALL]
    outcome = bench.run(
        exact_frames(exact, ball), exact, reconstruction={"method": method, "tolerance": 0.01}
    )
    assert middle(outcome.volume).mean() == pytest.approx(0.05 / scale, rel=0.01)
    assert "arc" not in outcome.log
    assert "data fit" not in outcome.log


def test_impossible_angles_and_distances_name_both_values(bench):
    assert "radians" in bench.refusal(bench.write(small_frames(), np.radians(EXACT.degrees)))
    assert "47 angles, but there are 48 views" in bench.refusal(
        bench.write(small_frames(), EXACT.degrees[1:])
    )
    swapped = bench.refusal(small_frames(), geometry={"source_to_axis_mm": 200, "source_to_detector_mm": 100})
    assert "(200)" in swapped
    assert "(100)" in swapped
    assert "off the detector" in bench.refusal(small_frames(), geometry={"axis_column": 60})
    assert "not finite" in bench.refusal(bench.write(small_frames(), EXACT.degrees * np.nan))


def test_a_wrong_direction_or_axis_gets_the_value_that_fits(bench, expected):
    backwards = bench.write(small_frames(), -EXACT.degrees)
    assert "a step of 7.5 degrees" in bench.run(backwards).log
    assert relative_error(bench.run(backwards, geometry={"direction": "reversed"}).volume, expected) < 1e-5
    log = bench.run(small_frames(), geometry={"axis_column": 27}).log
    assert float(re.search(r"the data fit ([\d.]+)\. ", log)[1]) == pytest.approx(23.5, abs=0.1)


def test_too_short_an_arc_is_named(bench):
    exact = replace(EXACT, degrees=np.arange(0, 150, 5.0))
    assert "an arc of 43.7 degrees is missing" in bench.run(exact_frames(exact), exact).log


@BOTH
def test_bad_readings_are_repaired_and_counted(bench, method):
    settings = {"reconstruction": {"method": method, "tolerance": 0.01}}
    clean, frames = bench.run(small_frames(), **settings), small_frames()
    frames[:, 4, 10], frames[:, 9, 40] = 0, 9 * AIR
    frames[3, 8, 22], frames[7, 2, 3], frames[9, 5, 5] = np.nan, np.inf, -np.inf
    outcome = bench.run(frames, **settings)
    assert outcome.summary["bad_pixels"] == {"invalid": 3, "dead_or_hot": 96}
    assert relative_error(outcome.volume, clean.volume) < 0.01


def test_faults_of_integer_frames_and_flats(bench, expected):
    frames, flat = small_frames() + 100, np.full((1, 16, 48), AIR + 100)
    frames[5, 3, 3], frames[6, 7, 8], flat[0, 12, 44] = 40, 65535, 100
    with h5py.File(path := bench.write(frames, dtype="u2"), "r+") as file:
        file["exchange/data_white"], file["exchange/data_dark"] = flat, np.full((1, 16, 48), 100)
    outcome = bench.run(path)
    assert outcome.summary["bad_pixels"] == {"below_dark": 1, "dead_or_hot": 1, "invalid": 48, "saturated": 1}
    assert relative_error(outcome.volume, expected) < 0.01


def test_sound_data_are_left_alone(bench):
    opaque = exact_frames(EXACT, [*SPHERES, (0, 5, 0, 1.5, 9.0)])
    starved = np.random.default_rng(0).poisson(opaque * 20 / AIR).astype(float)
    assert bench.run(opaque).summary["bad_pixels"] == {}
    summary = bench.run(starved, scan={"air_level": 20}).summary
    assert (summary["bad_pixels"], summary["air_drift"]) == ({}, 0)


@pytest.mark.parametrize("value", [0, np.nan, 500])
def test_a_blank_frame_is_left_out(bench, value):
    frames = small_frames()
    frames[16] = value
    outcome = bench.run(frames)
    assert "blank frames: views 16" in outcome.log
    without = bench.run(bench.write(np.delete(frames, 16, 0), np.delete(EXACT.degrees, 16)))
    assert relative_error(outcome.volume, without.volume) < 1e-5


def test_nothing_but_invalid_values_is_refused(bench):
    assert "no signal" in bench.refusal(small_frames() * np.nan)


def test_line_integrals_and_intensities_are_told_apart(bench, expected):
    integrals, as_integrals = -np.log(small_frames() / AIR), {"values": "line_integrals"}
    assert "scan.values" in bench.refusal(integrals)
    assert "scan.values" in bench.refusal(small_frames(), scan=as_integrals)
    # These could be line integrals, and what the user states is believed.
    queried = bench.run(small_frames() / AIR, scan=as_integrals).summary["warnings"][0]
    assert "looks like intensities" in queried and "taken as stated" in queried
    assert relative_error(bench.run(integrals, scan=as_integrals).volume, expected) < 1e-5


def test_a_collimators_shadow_is_not_taken_for_line_integrals(bench):
    frames = small_frames() / AIR
    frames[..., :2] = frames[..., -2:] = 0.01
    assert bench.run(frames, scan={"air_level": 1}).summary["views"] == 48


def test_the_air_level_and_its_drift_are_estimated(bench, expected):
    drift = 1 + 0.05 * np.sin(np.arange(48) * 0.7)[:, None, None]
    outcome = bench.run(small_frames() * drift, scan={"air_level": None})
    assert outcome.summary["air_level"] == pytest.approx(AIR, rel=0.03)
    assert outcome.summary["air_drift"] == pytest.approx(0.035, abs=0.003)
    assert relative_error(outcome.volume, expected) < 0.02


def test_cropping_binning_and_skipping_keep_the_object_in_place(bench):
    fine = oracle.Scanner(100.0, 200.0, (36, 100), (0.5, 0.5), np.arange(0, 360, 3.75), (-1.0, 0.0))
    grid = {"shape": [10, 36, 36], "voxel_mm": 0.5}
    chosen = {"rows": [1, 33], "columns": [2, 99], "binning": 2, "view_step": 2}
    settings = {"volume": grid, "reconstruction": {"method": "uncorrelated", "beta": 3e4}}
    outcome = bench.run(exact_frames(fine) / 4, fine, scan={**chosen, "air_level": AIR / 4}, **settings)
    assert outcome.summary["axis_column"] == 49.5
    by_hand = exact_frames(fine)[::2, 1:33, 2:98].reshape(48, 16, 2, 48, 2).mean((2, 4))
    assert relative_error(outcome.volume, bench.run(by_hand, **settings).volume) < 1e-3
    assert "scan.rows" in bench.refusal(small_frames(), scan={"rows": [3, 17]})


def test_rings_are_suppressed(bench):
    exact = replace(EXACT, shape=(4, 160), pixel=(0.3, 0.3), degrees=np.arange(0, 360, 3.0))
    frames, stripes = exact_frames(exact), np.ones(160)
    stripes[[60, 71, 85, 99]] = 1.02, 0.98, 1.03, 0.985
    clean = bench.run(frames, exact).volume
    errors = [
        relative_error(bench.run(frames * stripes, exact, scan={"suppress_rings": on}).volume, clean)
        for on in (False, True)
    ]
    assert errors[1] < errors[0] / 4


def test_a_polynomial_undoes_beam_hardening(bench):
    integrals = oracle.line_integrals(EXACT, BALL, 2)
    hardened = AIR * np.exp(-(np.sqrt(1 + 1.2 * integrals) - 1) / 0.6)
    outcome = bench.run(hardened, scan={"beam_hardening": [1, 0.3]})
    assert relative_error(outcome.volume, bench.run(AIR * np.exp(-integrals)).volume) < 1e-4
