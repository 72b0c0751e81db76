"""Drawn noise is like a scan's own, and independent of it."""

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.recon.noise_draws import with_drawn_noise
from cbct_mbir.recon.tuning.sample import FrameSample
from tests import oracle
from tests.builders import scan_of
from tests.discs import Discs

SYSTEM = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "readout_noise_photons": 1.9}


def drawn(exact, frames, seed, system=SYSTEM):
    """A draw of the noise of these frames, which have 10,000 photons in air, in photons."""
    scan = scan_of(exact, frames, 1e4, system=system)
    noisier = with_drawn_noise(scan, FrameSample.take(scan).noise, 1.0, seed)
    return 1e4 * noisier.transmission(slice(None)) - frames


def detected(seed):
    """Frames of a soft step, whose light is spread on a grid that is three times as fine as the pixels."""
    integrals = np.broadcast_to(0.6 + 0.6 * np.tanh(np.linspace(-6, 6, 3 * 96)), (30, 3 * 24, 3 * 96))
    fine = oracle.detect(integrals, (0.2 / 3,) * 2, 0.34, 0.7, 1e4 / 9, readout=1.9 / 3, seed=seed)[1]
    return fine.reshape(30, 24, 3, 96, 3).sum(axis=(2, 4))


def test_a_draw_has_the_variance_and_the_correlation_of_repeated_scans():
    exact = oracle.Scanner(100.0, 200.0, (24, 96), (0.2, 0.2), np.arange(0, 360, 12.0), (0.0, 0.0))
    first, second = detected(1), detected(2)
    true, draw = (first - second) / 2**0.5, drawn(exact, first, 0)
    for columns in (np.s_[3:30], np.s_[66:93]):  # in air, and behind the step
        one, other = true[:, 2:-2, columns], draw[:, 2:-2, columns]
        assert other.std() == pytest.approx(one.std(), rel=0.06)
        for axis in (1, 2):
            steps = [np.diff(each, axis=axis).std() / each.std() for each in (other, one)]
            assert steps[0] == pytest.approx(steps[1], rel=0.06)


@pytest.mark.parametrize("seed", [0, 1])
def test_no_draw_repeats_the_noise_of_a_simulated_scan(seed):
    geometry = {"source_to_axis_mm": 100, "source_to_detector_mm": 200, "pixel_mm": 0.2}
    simulation = {"phantom": [], "detector_shape": [1, 160], "views": 150, "photons": 1e4, "seed": seed}
    frames = cbct_mbir.simulate_scan({"geometry": geometry, "simulation": simulation}).frames
    for other in (0, 1):
        assert abs(np.corrcoef(frames.ravel(), drawn(Discs().exact, frames, other, {}).ravel())[0, 1]) < 0.05
