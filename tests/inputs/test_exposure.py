"""A beam that is not what the flats show, or that varies by view and by pixel."""

import h5py
import numpy as np
import pytest

import cbct_mbir
from tests import oracle
from tests.rods import ACROSS, AIR, EXACT, TURN, Rod, assert_clean, body, rod_integrals

ROD, WIDE = Rod(), Rod(radius=18)
TIE = np.exp(-(ACROSS**2))
BEAMS = {
    "flats brighter": (1.0, 1 / 0.75),
    "flats far dimmer": (1.0, 0.4),
    "modulated, with flats": (1 - 0.6 * np.sin(TURN) ** 2, 1.0),
    "peaks, without flats": (1 + 2 * np.cos(TURN) ** 8, None),
    "bow-tie": (TIE * (1 + 0.15 * np.cos(2 * TURN)), TIE),
    "heel": (1 + 0.12 * ACROSS, None),
    "heel along the axis": (1 + 0.1 * np.linspace(-1, 1, 16)[:, None], None),
    "collimator": (np.where(np.abs(ACROSS) > 0.87, 0.03, 1.0), None),
    "thin collimator": (np.where(np.abs(ACROSS) > 0.87, 0.25, 1.0), None),
    "collimator, after open flats": (np.where(ACROSS > 0.87, 0.01, 1.0), 1.0),
}


@pytest.mark.parametrize(("beam", "in_flats"), BEAMS.values(), ids=BEAMS)
def test_the_air_in_the_frames_gives_the_true_attenuation(caplog, beam, in_flats):
    assert_clean(ROD.reconstruct(ROD.frames(beam), None if in_flats is None else ROD.flat(in_flats)))
    assert "WARNING" not in caplog.text


def test_flats_before_and_after_are_blended(tmp_path):
    def beam(time):
        return 1 + 0.05 * ((1 - time) * np.sin(9 * ACROSS) + time * np.sin(9 * ACROSS + 2))

    frames = np.concatenate([[ROD.flat(beam(0))], ROD.frames(beam(TURN / TURN.max())), [ROD.flat(beam(1))]])
    oracle.write_scan(tmp_path / "s.h5", frames, EXACT.degrees)
    with h5py.File(tmp_path / "s.h5", "a") as file:
        file["keys"] = np.pad(np.zeros(72), 1, constant_values=1)
    assert_clean(ROD.reconstruct(tmp_path / "s.h5", scan={"key_dataset": "keys"}))


def test_line_integrals_lose_their_offset():
    assert_clean(ROD.reconstruct(0.7 - np.log(ROD.frames() / AIR), scan={"values": "line_integrals"}))


def test_a_given_air_level_is_kept_and_doubted(caplog):
    assert ROD.reconstruct(ROD.frames(), scan={"air_level": 1.2 * AIR}).summary["air_level"] == 1.2 * AIR
    assert "Check scan.air_level" in caplog.text


@pytest.mark.parametrize("mu", [0.003, 0.04])
def test_an_object_that_fills_the_frame_is_not_taken_for_air(caplog, mu):
    frames = WIDE.frames(integrals=rod_integrals(EXACT, 2, 0, 18, mu))
    summary = WIDE.reconstruct(frames, WIDE.flat()).summary
    assert (summary["air_level"], summary["air_drift"]) == (pytest.approx(AIR), 0)
    assert "WARNING" not in caplog.text


def test_what_cannot_be_corrected_is_named(caplog):
    WIDE.reconstruct(WIDE.frames())
    assert "covers every pixel, and there are no flats" in caplog.text
    WIDE.reconstruct(WIDE.frames(1 - 0.4 * np.sin(TURN) ** 2), WIDE.flat())
    assert "as if the tube's output varied" in caplog.text
    ROD.reconstruct(ROD.frames(1 - 0.15 * ACROSS**2))
    assert "darker than the air further in" in caplog.text
    posts = sum(rod_integrals(EXACT, x, 0, 3, 0.15) for x in (-24, 24))
    ROD.reconstruct(ROD.frames(integrals=ROD.integrals + posts), ROD.flat())
    assert "outside the field of view crosses the frame" in caplog.text


@pytest.mark.parametrize("method", ["uncorrelated", "correlated", "one-stage"])
@pytest.mark.parametrize("by_view", [False, True])
def test_weights_follow_the_photons_of_each_view_and_pixel(method, by_view):
    """Half the rays are dim, and the bright half measures every line, so the dim ones must add no noise."""
    scan = Rod(shape=(1, 64), step=2.5, views=144, air=4e3)
    every_other = (np.arange(144) % 2)[:, None, None]
    beam = np.where(every_other, 0.12, 1.0) if by_view else np.interp(np.arange(64), [18, 26], [0.06, 1])
    config = scan.config(method=method, beta=1e3) | {"volume": {"shape": [1, 52, 52], "voxel_mm": 0.4}}
    config["system"]["photons_per_count"] = 1
    config["deblur"] = {"threshold": 0.1}
    even, uneven = (
        cbct_mbir.reconstruct(scan.frames(each), config, flat=scan.flat(1.0 if by_view else each))
        for each in (1.0, beam)
    )
    assert body(uneven).mean() == pytest.approx(1, abs=0.02)
    assert body(uneven).std() < 1.45 * body(even).std()
