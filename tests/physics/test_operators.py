from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import Filter, VaryingSpot, source_blur
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.penalties import PerAxisHuberPenalty, QuadraticPenalty
from cbct_mbir.recon.objective.pwls import CorrelatedWeighting, thresholded_inverse
from cbct_mbir.recon.objective.weighting import UncorrelatedWeighting
from cbct_mbir.settings import SystemSettings
from tests import oracle
from tests.builders import adjoint_mismatch, dense, relative_error, scanner_of
from tests.dense_model import dense_weighting, graph_laplacian

CURVE = {"frequency_per_mm": [0, 0.5, 1, 2, 3], "values": [1, 0.6, 0, -0.2, 0.1]}
LOPSIDED = {"pixel_mm": 0.3, "values": [[1, 0, 0, 3], [0, 2, 0, 1], [0, 0, 1, 0]]}
SYSTEMS = {
    "gaussian": {"detector_blur_fwhm_mm": 0.5, "source_blur_fwhm_mm": (0.6, 0.9)},
    "curves": {
        "detector_mtf": {"frequency_per_mm": [0, 1, 3], "values": [1, 0.5, 0.1]},
        "focal_spot_mtf": {"axial": CURVE, "transaxial": CURVE},
    },
    "image": {"detector_blur_fwhm_mm": 0.3, "focal_spot_image": LOPSIDED},
}


def setup(frame, sdd=200.0, **system):
    scanner = scanner_of(oracle.Scanner(100.0, sdd, frame, (0.3, 0.25), np.array([0.0, 90.0])))
    return scanner, Blur.of(SystemSettings(**system), scanner)


def self_adjoint(weighting, photons):
    def apply(frames):
        return weighting.apply(frames, photons)

    return SimpleNamespace(forward=apply, adjoint=apply)


def varied_photons(shape, level):
    smooth = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(shape), (0, 2, 2))
    return (level * np.exp(smooth / smooth.std() * 0.6)).astype(np.float32)


@pytest.mark.parametrize("frame", [(1, 50), (13, 22), (2, 3)])
@pytest.mark.parametrize("system", SYSTEMS)
def test_every_blur_has_its_true_adjoint(frame, system):
    scanner, blur = setup(frame, **SYSTEMS[system])
    padding = PaddedFrame.around(scanner, blur.total)
    anodes = [{"angle_deg": 5, "side": side} for side in ("left", "top")]
    for operator in [
        *(Filter.of(scanner, transfer) for transfer in (blur.detector, blur.source, blur.total)),
        Filter(padding, thresholded_inverse(padding.sample(blur.total), 0.01)),
        *(source_blur(*setup(frame, anode=anode, **SYSTEMS[system])) for anode in anodes),
    ]:
        assert adjoint_mismatch(operator, scanner.frames_shape) < 1e-5


@pytest.mark.parametrize("tolerance", [None, 1e-5])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_weighting_is_symmetric(system, tolerance):
    scanner, blur = setup((13, 22), readout_noise_photons=5, **SYSTEMS[system])
    photons = varied_photons(scanner.frames_shape, 300)
    weighting = CorrelatedWeighting(scanner, blur, 0.01, photons.mean())
    weighting.covariance.tolerance = tolerance
    assert adjoint_mismatch(self_adjoint(weighting, photons), scanner.frames_shape) < 1e-5


@pytest.mark.parametrize("frame", [(1, 40), (5, 7)])
def test_the_weighting_is_equation_8(frame):
    scanner, blur = setup(frame, readout_noise_photons=5, **SYSTEMS["gaussian"])
    photons = varied_photons((1, *frame), 300)
    fast = CorrelatedWeighting(scanner, blur, 0.01, photons.mean())
    exact = dense_weighting(fast.padding, photons[0], 0.5, (0.6, 0.9), readout=5)

    def error(weighting):
        return relative_error(dense(lambda frames: weighting.apply(frames, photons), photons.shape), exact)

    shortcut = error(fast)
    assert (
        shortcut / 5 < fast.covariance.shortcut_error(fast.padding.extend(photons), fast.band) < shortcut * 5
    )
    fast.covariance.tolerance = 1e-6
    assert error(fast) < 1e-5 < shortcut
    assert error(CorrelatedWeighting(scanner, blur, 0.01, photons.mean(), plain_steps=200)) < 1e-4


def test_readout_noise_lowers_the_uncorrelated_weight():
    weights = UncorrelatedWeighting(3.0, 10.0).apply(np.ones(2), np.array([9.0, 1e6]))
    np.testing.assert_allclose(weights, [4.5, 1e6 - 9])


def test_gaussian_blur_matches_the_oracle_up_to_the_edges():
    scanner, blur = setup((20, 30), source_blur_fwhm_mm=(1.2, 0.9))
    frames = varied_photons(scanner.frames_shape, 1)
    expected = oracle.blur(frames, scanner.pixel_mm, (1.2, 0.9))
    assert relative_error(Filter.of(scanner, blur.source).forward(frames), expected) < 1e-5


def test_a_spot_at_the_source_scales_with_magnification():
    frequency = np.linspace(0, 2, 9)
    _, at_source = setup((4, 4), sdd=400.0, focal_spot_fwhm_mm=(0.2, 0.3))
    _, at_detector = setup((4, 4), sdd=400.0, source_blur_fwhm_mm=(0.6, 0.9))
    np.testing.assert_allclose(
        at_source.source(frequency, frequency), at_detector.source(frequency, frequency)
    )


def test_a_spot_image_is_what_a_pinhole_shows():
    spot = np.zeros((31, 31))
    spot[10, 15], spot[20, 5], spot[20, 25] = 2, 1, 1
    spot = ndimage.gaussian_filter(spot, 1.5)
    scanner, blur = setup((41, 41), focal_spot_image={"pixel_mm": (0.3, 0.25), "values": spot.tolist()})
    pinhole = np.zeros((1, 41, 41), np.float32)
    pinhole[0, 20, 20] = 1
    shown = Filter.of(scanner, blur.source).forward(pinhole)[0, 5:-5, 5:-5]
    assert relative_error(shown, spot / spot.sum()) < 0.05  # each sample is drawn as a square


@pytest.mark.parametrize(("side", "sign"), [("left", -1), ("right", 1)])
def test_the_spot_shortens_towards_the_anode(side, sign):
    scanner, blur = setup((1, 201), source_blur_fwhm_mm=2.0, anode={"angle_deg": 14, "side": side})
    for column in (30, 77, 100, 170):
        point = np.zeros((1, 1, 201), np.float32)
        point[..., column] = 1
        spread = VaryingSpot(scanner, blur, blur.system.anode).adjoint(point)[0, 0]
        near = slice(column - 25, column + 26)
        width = 2.3548 * 0.25 * np.sqrt(spread[near] @ np.arange(-25, 26) ** 2)
        ray, anode = np.arctan(sign * (column - 100) * 0.25 / 200), np.radians(14)
        # The track's length as seen along the ray, then drawn onto the detector.
        assert width == pytest.approx(2.0 * np.sin(anode - ray) / np.sin(anode) / np.cos(ray), rel=2e-3)


def test_an_anode_that_shades_the_detector_is_refused():
    with pytest.raises(InputError, match="angle_deg"):
        source_blur(*setup((1, 400), source_blur_fwhm_mm=1.0, anode={"angle_deg": 7, "side": "left"}))


@pytest.mark.parametrize("shape", [(7, 5, 4), (9, 6, 1), (1, 1, 3)])
def test_the_quadratic_penalty_is_the_graph_laplacian(shape, monkeypatch):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 40)  # several pieces, so that seams count
    volume, direction = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    x, d, matrix = volume.ravel(), direction.ravel(), 3 * graph_laplacian(shape)
    gradient = np.zeros(shape, np.float32)
    QuadraticPenalty(3.0).add_gradient(volume, gradient)
    assert relative_error(gradient.ravel(), matrix @ x) < 1e-6
    moved = x + 0.7 * d
    expected = (moved @ matrix @ moved / 2, d @ matrix @ moved, d @ matrix @ d)
    np.testing.assert_allclose(QuadraticPenalty(3.0).along(volume, direction)(0.7), expected, rtol=1e-5)


def test_huber_per_axis_matches_its_definition_and_finite_differences(monkeypatch):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 40)
    volume, direction = np.random.default_rng(0).standard_normal((2, 7, 5, 4), np.float32)

    def cost(step):
        x = volume.astype(float) + step * direction.astype(float)
        t = np.abs(np.concatenate([np.diff(x, axis=axis).ravel() for axis in range(3)]))
        return 2 * np.where(t < 0.8, t**2 / 2, 0.8 * (t - 0.4)).sum()

    penalty, gradient = PerAxisHuberPenalty(2.0, 0.8), np.zeros_like(volume)
    penalty.add_gradient(volume, gradient)
    assert np.vdot(gradient, direction) == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=1e-4)
    parabola = penalty.along(volume, direction)(0.3)
    assert parabola.value == pytest.approx(cost(0.3), rel=1e-5)
    assert all(parabola.moved(step).value >= cost(0.3 + step) for step in (-2, -0.1, 0.1, 2))
