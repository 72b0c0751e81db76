"""Exact scans of spheres must come back in the right place, at the right attenuation."""

from functools import cache

import numpy as np
import pytest

from cbct_mbir.errors import InputError
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.recon.support.region import extended_support
from tests import oracle
from tests.builders import relative_error, scan_of

pytestmark = pytest.mark.every_backend

METHODS = ["fdk", "deblurred-fdk", "uncorrelated", "correlated", "one-stage"]
SPHERES = [(4.3, -2.2, 1.6, 3.5, 0.02), (-4.1, 3.7, -1.9, 3.0, 0.05)]
BLUR = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": (0.8, 1.0), "readout_noise_photons": 2}


def mean_scan(exact, spheres):
    return oracle.detect(oracle.line_integrals(exact, spheres, 2), exact.pixel, 0.7, (0.8, 1.0))[0]


def solve(backend, exact, photons, method, volume=None, **settings):
    settings = {"method": method, "tolerance": 3e-3, **settings}
    return reconstruct(
        scan_of(exact, photons, system=BLUR, volume=volume or {}, reconstruction=settings), backend
    )


def positions(grid):
    return np.meshgrid(*map(grid.centres_mm, range(3)), indexing="ij")


@cache
def two_spheres(direction):
    exact = oracle.Scanner(
        150.0, 300.0, (30, 52), (1.0, 0.9), 7 + direction * np.arange(0, 360, 7.5), (0.7, -1.2)
    )
    return exact, mean_scan(exact, SPHERES)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("method", METHODS)
def test_spheres_come_back(backend, method, direction):
    volume = {"shape": (22, 34, 38), "voxel_mm": (0.55, 0.5, 0.5), "center_mm": (0.2, 0.4, -0.3)}
    result = solve(backend, *two_spheres(direction), method, volume)
    assert result.summary["converged"]
    z, y, x = positions(result.grid)
    for a, b, c, radius, mu in SPHERES:
        distance = np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)
        assert result.volume[distance < 0.6 * radius].mean() == pytest.approx(mu, rel=0.03)
        mass = result.volume * (distance < radius + 1.2)
        centroid = [(mass * axis).sum() / mass.sum() for axis in (z, y, x)]
        np.testing.assert_allclose(centroid, (c, b, a), atol=0.15 * 0.5)


def uniform(result, mu, radius=np.inf):
    """The worst voxel within the radius, relative to the true level."""
    return np.abs(result.volume[:, result.grid.radii_mm() < radius] / mu - 1).max()


@cache
def big_sphere(rows):
    exact = oracle.Scanner(150.0, 300.0, (rows, 64), (1.0, 1.0), np.arange(0, 360, 5.0))
    return exact, mean_scan(exact, [(0.5, -0.4, 0, 14, 0.02)])


@pytest.mark.parametrize("method", ["fdk", "correlated", "one-stage"])
@pytest.mark.parametrize(
    "volume",
    [
        {"shape": (6, 16, 16), "center_mm": (2, 3, -2)},
        {"shape": (1, 28, 28)},
        {"shape": (8, 20, 20), "voxel_mm": 0.2},
    ],
)
def test_an_object_larger_than_the_grid_leaves_no_halo(backend, method, volume):
    assert uniform(solve(backend, *big_sphere(40), method, volume), 0.02) < 0.03


@pytest.mark.parametrize("method", ["fdk", "correlated", "one-stage"])
def test_an_object_taller_than_the_detector_has_sound_end_slices(backend, method):
    assert uniform(solve(backend, *big_sphere(16), method), 0.02, radius=11) < 0.05


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_a_wide_blur_draws_nothing_in_from_past_the_detectors_ends(backend, method):
    exact = oracle.Scanner(600.0, 1200.0, (12, 64), (0.5, 0.5), np.arange(0, 360, 5.0))
    rod = np.repeat(oracle.line_integrals(exact, [(0, 0, 0, 6, 0.15)])[:, 6:7], 12, axis=1)
    photons = oracle.detect(rod, exact.pixel, 0.4, 1.2)[0]
    system = {"detector_blur_fwhm_mm": 0.4, "source_blur_fwhm_mm": 1.2}
    result = reconstruct(scan_of(exact, photons, system=system, reconstruction={"method": method}), backend)
    assert result.summary["converged"]
    assert uniform(result, 0.15, radius=4) < 0.03


@pytest.mark.parametrize("method", ["fdk", "correlated", "one-stage"])
@pytest.mark.parametrize("radius", [22, 30])
def test_an_object_wider_than_the_detector_leaves_no_halo(backend, method, radius):
    exact = oracle.Scanner(150.0, 300.0, (1, 80), (1.0, 1.0), np.arange(0, 360, 3.0))
    result = solve(backend, exact, mean_scan(exact, [(1, -0.5, 0, radius, 0.02)]), method)
    assert uniform(result, 0.02, radius=18.5) < 0.08


@pytest.mark.parametrize("method", ["fdk", "correlated", "one-stage"])
@pytest.mark.parametrize(
    ("degrees", "columns", "shift"),
    [
        (np.arange(0, 197, 1.5), 80, 0.3),
        (40 - np.arange(0, 197, 1.5), 80, -0.3),
        (np.arange(0, 360, 2.0), 52, 13),
    ],
    ids=["short", "short-reversed", "offset"],
)
def test_short_scans_and_offset_detectors_have_no_shading(backend, method, degrees, columns, shift):
    exact = oracle.Scanner(150.0, 300.0, (1, columns), (1.0, 1.0), degrees, (0, shift))
    result = solve(backend, exact, mean_scan(exact, [(1, -0.5, 0, 16, 0.02)]), method)
    assert uniform(result, 0.02, radius=12) < 0.03


def test_a_slab_agrees_with_the_whole_volume_and_solves_for_a_fraction_of_it(backend):
    exact = oracle.Scanner(150.0, 300.0, (80, 40), (0.5, 1.0), np.arange(0, 360, 10.0))
    photons = mean_scan(exact, [(2, -1, 1, 5, 0.02), (-3, 2, -2, 2, 0.03)])
    whole, slab = (solve(backend, exact, photons, "correlated", {"shape": (n, 30, 30)}) for n in (70, 4))
    assert relative_error(slab.volume, whole.volume[33:37]) < 0.01

    scanner = scan_of(oracle.Scanner(600.0, 1200.0, (800, 800), (0.2, 0.2), exact.degrees), photons).scanner
    sizes = []
    for shape in [(800, 800, 800), (10, 800, 800), (50, 50, 50)]:
        grid = requested_grid(
            scanner, whole.config.volume.model_copy(update={"shape": shape, "voxel_mm": 0.1})
        )
        sizes.append(np.prod(extended_support(scanner, grid, NO_TRUNCATION).working.shape))
    assert sizes[1] < sizes[0] / 30
    assert sizes[2] < sizes[0] / 1000


def test_windows_trade_sharpness_for_noise(backend):
    exact = oracle.Scanner(150.0, 300.0, (1, 80), (1.0, 1.0), np.arange(0, 360, 3.0))
    photons = oracle.detect(oracle.line_integrals(exact, [(0, 0, 0, 16, 0.02)]), exact.pixel, 0, 0, 1e6)[1]
    inside = [
        solve(backend, exact, photons, "fdk", {"shape": (1, 30, 30)}, window=window).volume
        for window in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    ]
    assert np.all(np.diff([volume.std() for volume in inside]) < 0)
    np.testing.assert_allclose([volume.mean() for volume in inside], 0.02, rtol=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_scan_of_nothing_gives_nothing(backend, method):
    exact = oracle.Scanner(150.0, 300.0, (4, 12), (1.0, 1.0), np.arange(0, 360, 30.0))
    result = solve(backend, exact, np.full((12, 4, 12), 1e6), method, max_iterations=6)
    assert np.abs(result.volume).max() < 1e-5


@pytest.mark.parametrize(
    ("volume", "message"),
    [({"center_mm": (90, 0, 0)}, "outside the field of view"), ({"center_mm": (0, 90, 0)}, "center_mm")],
)
def test_a_volume_that_no_ray_reaches_is_refused(backend, volume, message):
    with pytest.raises(InputError, match=message):
        solve(backend, *big_sphere(16), "correlated", volume)
