"""The Huber penalty at low dose, where its edges are what is slow to converge."""

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.runtime import threads
from tests.builders import relative_error

DISCS = [
    {"shape": "cylinder", "size_mm": [9, 11, 11], "attenuation_per_mm": 0.02},
    {"shape": "cylinder", "center_mm": [0, 0, -2], "size_mm": [9, 5, 5], "attenuation_per_mm": 0.06},
]


def solver(rows):
    scan = cbct_mbir.simulate_scan(
        {
            "geometry": {"source_to_axis_mm": 600, "source_to_detector_mm": 1200, "pixel_mm": 0.2},
            "system": {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7},
            "simulation": {"detector_shape": [rows, 128], "views": 120, "photons": 2e4, "phantom": DISCS},
        }
    )

    def solve(**settings):
        settings |= {"penalty": "huber", "huber_threshold_per_mm": 5e-4, "beta": 2e5}
        return cbct_mbir.reconstruct(scan.frames, {**scan.config, "reconstruction": settings}, backend="cpu")

    return solve


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_it_converges_in_tens_of_iterations_and_within_its_tolerance(method):
    solve = solver(rows=1)
    result, limit = solve(method=method), solve(method=method, tolerance=0, max_iterations=120)
    assert result.summary["converged"] and result.summary["iterations"] <= 50
    assert relative_error(result.values, limit.values) < 1e-3
    assert (np.diff(limit.history["cost"]) <= 0).all()


def test_the_directions_do_not_depend_on_how_the_volume_is_cut_up(monkeypatch):
    solve, volumes = solver(rows=4), []
    for elements in (1 << 30, 5000):
        monkeypatch.setattr(threads, "BLOCK_ELEMENTS", elements)
        volumes.append(solve(tolerance=0, max_iterations=4).values)
    assert relative_error(*volumes) < 1e-4
