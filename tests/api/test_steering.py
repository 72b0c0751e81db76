"""A caller's own starting volume, denoiser and callback, against dense solutions and plain solves."""

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir import InputError, operators
from cbct_mbir.runtime.memory import capped
from tests import oracle
from tests.builders import dense, relative_error

SPHERES = [(0.3, 0, 0, 4, 0.04), (-1, 1.5, 0.5, 1.2, 0.03)]


def scan(rows, volume, **reconstruction):
    exact = oracle.Scanner(150.0, 300.0, (rows, 36), (0.9, 0.9), np.arange(0, 360, 9.0))
    frames = oracle.detect(oracle.line_integrals(exact, SPHERES, 2), exact.pixel, 0.6, 0.9, 2e4)[1]
    return frames, {
        "geometry": {**exact.config(), "angles_deg": exact.degrees},
        "scan": {"air_level": 2e4},
        "system": {"detector_blur_fwhm_mm": 0.6, "source_blur_fwhm_mm": 0.9, "photons_per_count": 1},
        "volume": volume,
        "reconstruction": {"beta": 3e4, **reconstruction},
    }


@pytest.mark.every_backend
@pytest.mark.parametrize(("rows", "shape"), [(1, [1, 13, 12]), (6, [3, 9, 10])])
def test_a_proximal_map_gives_the_minimum_of_its_objective(rows, shape, pytestconfig):
    settings = {"method": "correlated", "extend_grid": False, "tolerance": 1e-5, "max_iterations": 400}
    frames, config = scan(rows, {"shape": shape, "voxel_mm": 0.9}, **settings)
    rng = np.random.default_rng(rows)
    template, pull = rng.uniform(0, 0.04, shape), rng.uniform(0.3, 2, shape)
    volume = cbct_mbir.reconstruct(
        frames,
        config,
        prior=lambda v: (v + pull * template) / (1 + pull),
        backend=pytestconfig.getoption("backend"),
    )
    assert (volume.summary["penalty"], volume.summary["converged"]) == ("denoiser", True)

    sharp = cbct_mbir.deblur(frames, config)
    projector = operators.projector(sharp.config, frames.shape[1:], backend="cpu")
    weighting = operators.weighting(sharp.config, 2e4 * np.exp(-sharp.frames))
    normal = dense(lambda x: projector.T(weighting(projector(x))), tuple(shape))
    prior = volume.summary["rho"] * pull.ravel()
    right = projector.T(weighting(sharp.frames)).ravel() + prior * template.ravel()
    assert relative_error(volume.values.ravel(), np.linalg.solve(normal + np.diag(prior), right)) < 1e-3


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_the_functions_see_the_results_own_grid(method):
    """The grid is off centre, and reaches past the field of view."""
    frames, config = scan(
        12, {"shape": [3, 10, 26], "voxel_mm": 0.6, "center_mm": [0.4, 1, 2]}, method=method
    )
    plain, seen, denoised = cbct_mbir.reconstruct(frames, config), [], []

    def spoiling(values):
        seen.append(values.copy())
        values[...] = 9

    watched = cbct_mbir.reconstruct(frames, config, callback=spoiling)
    np.testing.assert_array_equal(watched.values, plain.values)
    np.testing.assert_array_equal(seen[-1], plain.values)
    assert len(seen) == plain.summary["iterations"]

    def knowing(values):
        denoised.append(values.shape)
        return plain.values

    pulled = cbct_mbir.reconstruct(frames, config, prior=knowing)
    assert set(denoised) == {plain.values.shape}
    assert relative_error(pulled.values, plain.values) < 0.03


def test_a_callback_may_stop_the_solve():
    frames, config = scan(1, {}, tolerance=1e-5)
    seen = []

    def third(values):
        seen.append(values)
        if len(seen) == 3:
            raise StopIteration

    volume = cbct_mbir.reconstruct(frames, config, callback=third)
    np.testing.assert_array_equal(volume.values, seen[2])
    assert [volume.summary[key] for key in ("iterations", "stopped", "converged")] == [3, True, False]
    assert not [text for text in volume.summary["warnings"] if "converged" in text]


def test_a_start_is_used_and_does_not_move_the_minimum():
    frames, config = scan(1, {"shape": [1, 24, 24], "voxel_mm": 0.45}, tolerance=1e-5, extend_grid=False)
    best = cbct_mbir.reconstruct(frames, config)
    coarse = cbct_mbir.reconstruct(frames, config | {"volume": {"shape": [1, 12, 8], "voxel_mm": 0.9}})
    wild = np.random.default_rng(0).uniform(0, 0.1, best.values.shape)
    first = {}
    for name, start in {"none": None, "best": best, "wild": wild, "coarse": coarse}.items():
        seen = []
        volume = cbct_mbir.reconstruct(frames, config, start=start, callback=seen.append)
        assert relative_error(volume.values, best.values) < 1e-3
        first[name] = relative_error(seen[0], best.values)
    assert 100 * first["best"] < first["none"] < min(first["wild"], first["coarse"])


@pytest.mark.parametrize(
    ("settings", "arguments", "cause"),
    [
        ({"method": "fdk"}, {"callback": print}, "fdk makes none"),
        ({"penalty": "huber"}, {"prior": np.copy}, "replaces the huber penalty"),
        ({"beta": 0}, {"prior": np.copy}, "no weight"),
        ({}, {"prior": np.zeros(3)}, "must be a function"),
        ({}, {"prior": np.squeeze}, r"\(1, 8, 8\), not float32 of shape \(8, 8\)"),
        ({}, {"prior": lambda values: None}, "not NoneType"),
        ({}, {"prior": lambda values: values + np.nan}, "NaN"),
        ({}, {"start": np.zeros((1, 8, 9))}, "`start` must be"),
    ],
)
def test_what_cannot_steer_a_solve_is_refused(settings, arguments, cause):
    with pytest.raises(InputError, match=cause):
        cbct_mbir.reconstruct(*scan(1, {"shape": [1, 8, 8]}, **settings), **arguments)


def test_a_steered_solve_is_never_cut_into_slabs():
    with capped(0.5), pytest.raises(InputError, match="memory"):
        cbct_mbir.reconstruct(*scan(24, {"shape": [200, 280, 280], "voxel_mm": 0.05}), callback=print)


@pytest.mark.parametrize(("factor", "warning"), [(2, "never settles"), (0, "overrules the data")])
def test_a_denoiser_that_does_harm_is_named(factor, warning):
    volume = cbct_mbir.reconstruct(*scan(1, {}, max_iterations=12), prior=lambda values: factor * values)
    assert warning in " ".join(volume.summary["warnings"])
