"""Beam hardening and scatter: found from the scan, and put where the statistics stay right."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from tests.builders import relative_error, scan_of
from tests.polychromatic import BODY, BONES, EXACT, MU, PLASTIC, SHARES, Ball

BOTH = {"beam_hardening": "auto", "scatter": "auto"}
THIN = MU * SHARES @ PLASTIC  # the attenuation that the unhardened beam sees


@cache
def uncorrected(ball):
    return ball.reconstruct().values


@pytest.mark.parametrize(
    ("ball", "scan", "level"),
    [
        (Ball(), {"beam_hardening": "auto"}, THIN),
        (Ball(), BOTH, THIN),
        (Ball(hardens=False, scatter=0.5), {"scatter": "auto"}, MU),
        (Ball(hardens=False, scatter=0.5), {"scatter": 0.5}, MU),
        (Ball(hardens=False, scatter=0.5), BOTH, MU),
        (Ball(scatter=0.3), BOTH, THIN),
        (Ball(scatter=0.3), {"beam_hardening": "auto", "scatter": 0.3}, THIN),
        (Ball(scatter=0.3, bones=BONES), BOTH, None),
    ],
)
def test_cupping_is_taken_out_in_cone_beam(ball, scan, level):
    before, after = uncorrected(ball), ball.reconstruct(scan).values
    assert ball.cupping(before) > 0.08
    assert abs(ball.cupping(after)) < 0.02
    if level:
        assert ball.plastic(after)[0].mean() == pytest.approx(level, rel=0.06)


def cut_off(frames, config):
    config["geometry"]["axis_column"] -= 24
    return frames[..., 24:-24]


def offset(frames, config):
    config["geometry"]["axis_column"] -= 36
    return frames[..., 36:]


def arc(degrees):
    def shortened(frames, config):
        config["geometry"]["angles_deg"] = EXACT.degrees[: degrees // 3].tolist()
        return frames[: degrees // 3]

    return shortened


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda frames, config: frames, "flat within"),
        (offset, "flat within"),
        (arc(210), "flat within"),
        (arc(150), "an arc is missing"),
        (cut_off, "runs past the detector"),
    ],
)
def test_a_clean_scan_is_left_as_it_is(caplog, change, said):
    ball = Ball(hardens=False, bones=BONES)
    config = ball.config()
    frames = change(ball.frames, config)
    with caplog.at_level(logging.INFO, "cbct_mbir"):
        plain, judged = (
            cbct_mbir.reconstruct(frames, config | {"scan": config["scan"] | keys}, backend="cpu")
            for keys in ({}, BOTH)
        )
    assert np.array_equal(judged.values, plain.values)
    assert said in caplog.text


def test_with_nothing_uniform_it_changes_nothing_and_says_so(caplog):
    places = np.random.default_rng(0).uniform(-9, 9, (40, 2))
    ball = Ball(body=tuple((x, y, 0, 0.8, 0.3) for x, y in places))
    with caplog.at_level(logging.INFO, "cbct_mbir"):
        judged = ball.reconstruct(BOTH)
    assert "Cannot tell the beam's hardening or the scatter" in caplog.text
    assert np.array_equal(judged.values, ball.reconstruct().values)
    assert judged.summary["beam_hardening"] is None


def test_cropping_a_column_more_hardly_moves_the_level():
    ball = Ball(scatter=0.3)
    volumes = [ball.reconstruct(BOTH | {"columns": [crop, 112 - crop]}) for crop in range(7, 14, 2)]
    levels = [volume.values[:, 40:44, 60:66].mean() for volume in volumes]
    assert np.abs(np.diff(levels)).max() < 0.1 * THIN
    assert np.abs(np.subtract(levels, THIN)).max() < (THIN - uncorrected(ball)[:, 40:44, 60:66].mean()) / 2


def test_what_one_scan_shows_corrects_another():
    first, second = Ball(scatter=0.3), Ball(scatter=0.3, body=((-1, 0.7, 0, 13.0, MU), *BODY[2:]), seed=1)
    found = cbct_mbir.characterize.scan(first.frames, first.config()).config["scan"]
    assert second.cupping(second.reconstruct().values) > 0.15
    assert abs(second.cupping(second.reconstruct(found).values)) < 0.02


def test_the_stored_config_repeats_the_estimate():
    ball = Ball(scatter=0.3)
    volume = ball.reconstruct(BOTH)
    assert "auto" not in volume.config["scan"].values()
    assert np.array_equal(
        cbct_mbir.reconstruct(ball.frames, volume.config, backend="cpu").values, volume.values
    )


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_the_noise_of_the_scatter_and_the_slope_are_in_the_weights(method):
    """With the right weights, the data term at the truth is half the number of readings."""
    rng, shape, photons = np.random.default_rng(0), (60, 1, 64), 3e4
    truth = 2.5 * np.broadcast_to(np.sin(np.linspace(0, np.pi, 64)) ** 2, shape)
    primary = photons * np.exp(-(np.sqrt(1 + 1.2 * truth) - 1) / 0.6)  # which l + 0.3 l^2 undoes
    scatter = np.full(shape, 0.4 * photons, np.float32)
    exact = replace(EXACT, shape=shape[1:], degrees=np.arange(60) * 6.0)
    counted = rng.poisson(primary + scatter).astype(np.float32)
    scan = scan_of(exact, counted, photons, reconstruction={"method": method})
    readings = Readings(
        photons=counted - scatter, air_photons=photons, scatter=scatter, hardening=Hardening((1, 0.3))
    )
    model = NoiseModel(scan, PhotonLevels.measure(readings, SINGLE_PROCESS))
    term = model.data_term(scan.scanner, readings, SINGLE_PROCESS)
    term.start(truth.astype(np.float32))
    assert 2 * term.value / truth.size == pytest.approx(1, abs=0.07)

    gradient = term.gradient().copy()
    change = gradient / np.float32(100 * gradient.std())
    slope = np.vdot(gradient, change)
    assert term.along(change).slope == pytest.approx(slope, rel=1e-4)
    assert (term.value_at(0.5) - term.value_at(-0.5)) == pytest.approx(slope, rel=2e-3)


def test_a_solve_explains_corrected_data_down_to_their_noise():
    ball = Ball(scatter=1.0, air=3e3)
    found = replace(ball, air=2e5).reconstruct(BOTH).config["scan"] | {"air_level": ball.air}
    volume = ball.reconstruct(found, method="one-stage")
    assert volume.summary["converged"] and volume.summary["misfit"] == pytest.approx(1, abs=0.25)
    assert abs(ball.cupping(volume.values)) < 0.03


def test_deblurring_first_keeps_the_weights():
    ball = Ball(scatter=0.5)
    config = ball.config(BOTH, method="correlated", tolerance=0, max_iterations=4)
    direct = cbct_mbir.reconstruct(ball.frames, config, backend="cpu")
    sharp = cbct_mbir.deblur(ball.frames, config)
    staged = cbct_mbir.reconstruct(sharp, backend="cpu")
    assert staged.summary["beta"] == pytest.approx(direct.summary["beta"], rel=0.03)
    assert relative_error(staged.values, direct.values) < 1e-3
    with pytest.raises(cbct_mbir.InputError, match="hardening, scatter"):
        cbct_mbir.reconstruct(sharp, {"scan": {"scatter": 0.1}})


@pytest.mark.parametrize(
    "hardening",
    [Hardening((1, 0.3)), Hardening((0.8, 0.1, 0.05), 3.0), Hardening((1, 0.06, -0.006)), Hardening((0, 1))],
)
def test_a_polynomial_has_its_slope_and_its_inverse(hardening):
    measured = np.linspace(0.2, 7, 500, dtype=np.float32)
    corrected = hardening.corrected(measured)
    assert hardening.slope(measured)[1:-1] == pytest.approx(np.gradient(corrected, measured)[1:-1], rel=0.01)
    back, slope = hardening.measured_with_slope(corrected)
    assert back == pytest.approx(measured, abs=1e-4)
    assert slope * hardening.slope(measured) == pytest.approx(1, abs=0.03)


def test_beyond_its_limit_a_polynomial_goes_on_straight():
    assert Hardening((1, 0, 0.5), 2.0).corrected(np.array([-0.1, 1, 2, 4])) == pytest.approx(
        [-0.1, 1.5, 6, 20]
    )
