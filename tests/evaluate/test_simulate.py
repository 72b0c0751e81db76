import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.geometry import Grid
from cbct_mbir.io.configs.phantoms import phantom_shapes
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.settings.simulation import Shape, SimulationSettings
from cbct_mbir.simulate.phantom import Phantom
from tests import oracle
from tests.builders import native, relative_error, scanner_of
from tests.scans import EXACT, SPHERES

BALLS = [
    {"shape": "ellipsoid", "center_mm": (z, y, x), "size_mm": (2 * r,) * 3, "attenuation_per_mm": mu}
    for x, y, z, r, mu in SPHERES
]


def simulated(system=None, **settings):
    simulation = {"phantom": BALLS, "detector_shape": EXACT.shape, "views": 48, **settings}
    return cbct_mbir.simulate_scan(
        {"geometry": EXACT.config(), "system": system or {}, "simulation": simulation}
    ).frames


def test_mean_and_noise_follow_the_oracles_chain():
    system = {"detector_blur_fwhm_mm": 1.7, "source_blur_fwhm_mm": (1.9, 2.4), "readout_noise_photons": 30}
    mean, noisy = oracle.detect(oracle.line_integrals(EXACT, SPHERES), EXACT.pixel, 1.7, (1.9, 2.4), 1e5, 30)
    assert relative_error(simulated(system, noise=False), mean) < 1e-4
    ours, theirs = ((frames - mean)[:, 2:-2, 2:-2] for frames in (simulated(system), noisy))
    for statistic in (np.var, lambda noise: np.mean(noise[..., 1:] * noise[..., :-1])):
        assert statistic(ours) == pytest.approx(statistic(theirs), rel=0.07)


def test_a_reversed_scan_is_not_reversed_again():
    geometry = {**EXACT.config(), "direction": "reversed"}
    scan = cbct_mbir.simulate_scan({"geometry": geometry, "simulation": {"phantom": BALLS, "views": 4}})
    assert (scan.config["geometry"]["angles_deg"][1], scan.config["geometry"]["direction"]) == (
        -90,
        "as-given",
    )


def test_a_seed_repeats_and_few_photons_are_counted():
    np.testing.assert_array_equal(simulated(seed=3), simulated(seed=3))
    assert not np.array_equal(simulated(seed=3), simulated(seed=4))
    few = simulated(acquisition="air", photons=2)
    assert np.mean(np.abs(few) < 0.01) == pytest.approx(np.exp(-2), rel=0.05)


@pytest.mark.parametrize("kind", ["box", "cylinder", "ellipsoid"])
@pytest.mark.parametrize("trabeculae", [None, {"spacing_mm": 0.6, "fill": 0.3}])
def test_the_truth_projects_to_the_scan(kind, trabeculae):
    shape = Shape(
        shape=kind,
        center_mm=(0.4, 1, -2),
        size_mm=(6, 8, 13),
        angle_deg=25,
        attenuation_per_mm=0.1,
        trabeculae=trabeculae,
    )
    grid, scanner, backend = (
        Grid(shape=(40, 80, 96), voxel_mm=(0.2, 0.2, 0.2)),
        scanner_of(EXACT),
        CpuBackend(),
    )
    phantom = Phantom([shape], scanner, grid, 3)
    truth = phantom.truth()
    volume = 6 * 8 * 13 * {"box": 1, "cylinder": np.pi / 4, "ellipsoid": np.pi / 6}[kind]
    assert truth.sum() * 0.2**3 == pytest.approx(
        0.1 * volume * (0.3 if trabeculae else 1), rel=0.1 if trabeculae else 0.01
    )
    projected = backend.projector(Plan(scanner=scanner, grid=grid)).forward(native(truth))
    assert relative_error(phantom.line_integrals(slice(None), backend), projected) < 0.04


def test_the_extremity_has_the_papers_attenuations():
    scanner = scanner_of(oracle.Scanner(600.0, 1200.0, (1, 8), (1, 1), np.zeros(1)))
    grid = Grid(shape=(1, 1000, 1000), voxel_mm=(0.1, 0.1, 0.1))
    truth = Phantom(phantom_shapes(SimulationSettings(phantom="extremity")), scanner, grid, 1).truth()
    np.testing.assert_allclose(np.unique(truth.round(5)), [0, 0.01875, 0.0215, 0.03, 0.06044], atol=1e-6)


def rod_frames(*materials, **simulation):
    """Concentric rods 20 and 8 mm across, of 0.05 and a further 0.1 per mm, seen without blur or noise."""
    rods = [
        {"shape": "cylinder", "size_mm": [99, size, size], "attenuation_per_mm": mu, "material": material}
        for (size, mu), material in zip(((20, 0.05), (8, 0.1)), materials, strict=False)
    ]
    settings = {
        "phantom": rods,
        "detector_shape": [9, 129],
        "views": 4,
        "noise": False,
        "photons": 1,
        **simulation,
    }
    geometry = {"source_to_axis_mm": 300, "source_to_detector_mm": 600, "pixel_mm": 0.4}
    return cbct_mbir.simulate_scan({"geometry": geometry, "simulation": settings}).frames


def test_each_material_follows_its_own_table():
    frames = rod_frames("water", "steel", spectrum={"kev": [40, 80], "shares": [3, 1]})
    soft, hard = (np.exp(-1.0 * a / 0.2059 - 0.8 * b / 1.205) for a, b in ((0.2683, 3.629), (0.1837, 0.5952)))
    assert frames[0, 4, 64] == pytest.approx(0.75 * soft + 0.25 * hard, rel=1e-3)
    assert rod_frames("water", "steel", spectrum={"kev": [60], "shares": [1]}) == pytest.approx(
        rod_frames("water", "steel"), rel=1e-5
    )


def test_a_tube_hardens_with_its_voltage_and_its_filter():
    tubes = [{"kvp": 60}, {"kvp": 120}, {"kvp": 120, "aluminium_mm": 20}]
    passed = [rod_frames("water", "bone", spectrum=tube)[0, 4, 64] for tube in tubes]
    assert passed[0] < passed[1] < np.exp(-1.8) < passed[2]


def test_scatter_has_its_ratio_in_the_middle_of_the_shadow():
    primary, total = rod_frames("water"), rod_frames("water", scatter=0.4)
    assert total[0, 4, 64] / primary[0, 4, 64] == pytest.approx(1.4, abs=0.01)
    assert 1 < total[0, 4, 0] < 1 + 0.2 * primary[0, 4, 64]


def test_gain_errors_are_the_same_in_every_view_and_in_the_flats():
    gains = rod_frames("water", gain_error=0.02) / rod_frames("water")
    assert gains.std() == pytest.approx(0.02, rel=0.1)
    assert rod_frames(acquisition="air", gain_error=0.02, seed=5) == pytest.approx(gains, rel=1e-5)
