"""`cbct_mbir.operators`, against exact scans and dense matrices, and the manual's examples as they are
printed.
"""

import re
from pathlib import Path

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir import InputError, operators
from cbct_mbir.geometry import Grid
from cbct_mbir.jobs.simulate import simulate
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.settings import Config, SystemSettings
from tests import oracle
from tests.builders import dense, relative_error, scanner_of, voxelised
from tests.dense_model import dense_weighting, graph_laplacian

MANUAL = Path(__file__).parents[2] / "docs/reference/python.md"
SYSTEM = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": [0.8, 1.0], "readout_noise_photons": 4}


def described(frame, **sections):
    exact = oracle.Scanner(
        150.0, 300.0, frame, (1.0, 0.9), 7 - np.arange(0, 360, 30.0), (0.3 * (frame[0] > 1), -1.2)
    )
    return exact, {"geometry": {**exact.config(), "angles_deg": exact.degrees}, "system": SYSTEM, **sections}


def photons_for(exact):
    return 500 * np.exp(-oracle.line_integrals(exact, [(1, 0, 0, 4, 0.2)]))


@pytest.mark.parametrize("frame", [(1, 40), (9, 22)])
@pytest.mark.parametrize(
    "name", ["projector", "blur", "varying blur", "weighting", "diagonal weighting", "roughness"]
)
def test_every_operator_has_its_true_transpose(frame, name):
    exact, config = described(frame)
    anode = {**config, "system": {**SYSTEM, "anode": {"angle_deg": 12, "side": "left"}}}
    operator = {
        "projector": lambda: operators.projector(config, frame),
        "blur": lambda: operators.blur(config, frame),
        "varying blur": lambda: operators.blur(anode, frame),
        "weighting": lambda: operators.weighting(config, photons_for(exact)),
        "diagonal weighting": lambda: operators.weighting({**config, "system": {}}, photons_for(exact)),
        "roughness": lambda: operators.roughness((frame[0], 5, 7)),
    }[name]()
    rng = np.random.default_rng(0)
    x = rng.standard_normal(operator.input_shape, np.float32)
    kept, image = x.copy(), operator(x)
    y = image + image.std() * rng.standard_normal(operator.output_shape)
    assert np.vdot(x.astype(float), operator.T(y)) == pytest.approx(np.vdot(image, y), rel=1e-5)
    np.testing.assert_array_equal(x, kept)
    assert (operator.T.input_shape, operator.T.output_shape) == (operator.output_shape, operator.input_shape)
    np.testing.assert_array_equal(operator.as_scipy() @ x.ravel(), image.ravel())
    np.testing.assert_array_equal(operator.as_scipy().T @ y.ravel(), operator.T(y).ravel())


@pytest.mark.every_backend
def test_the_projector_gives_exact_chords_in_the_manuals_axes(pytestconfig):
    ball = [(3.3, -2.2, 1.2, 4.0, 0.02)]

    def error(parts):
        shape = tuple(parts * length for length in (36, 40, 44))
        grid = Grid(shape=shape, voxel_mm=(0.25 / parts,) * 3, center_mm=(1.0, -2.0, 3.0))
        exact, config = described((30, 52), volume=vars(grid))
        projector = operators.projector(config, exact.shape, backend=pytestconfig.getoption("backend"))
        return relative_error(projector(voxelised(grid, ball)), oracle.line_integrals(exact, ball, 8))

    # What is left is the voxels' own coarseness, so it shrinks with them.
    assert error(2) < min(error(1) / 2, 0.005)


def test_the_blur_is_both_blurs():
    exact, config = described((20, 30))
    frames = photons_for(exact)
    expected = oracle.blur(frames, exact.pixel, np.hypot(0.7, [0.8, 1.0]))
    assert relative_error(operators.blur(config, exact.shape)(frames), expected) < 1e-3


def test_the_weighting_is_equation_8_and_the_roughness_equation_11():
    exact, config = described((1, 30))
    photons = photons_for(exact)[:1]
    scanner = scanner_of(exact)
    padding = PaddedFrame.around(scanner, Blur.of(SystemSettings(**SYSTEM), scanner).total)
    weighting = operators.weighting(
        {**config, "geometry": {**config["geometry"], "angles_deg": [0]}}, photons
    )
    assert (
        relative_error(
            dense(weighting, photons.shape), dense_weighting(padding, photons[0], 0.7, (0.8, 1), 4)
        )
        < 1e-5
    )
    np.testing.assert_array_equal(
        dense(operators.roughness((2, 3, 4)), (2, 3, 4)), graph_laplacian((2, 3, 4))
    )


def test_a_step_of_angle_makes_a_full_turn():
    _, config = described((4, 8))
    config["geometry"]["angles_deg"] = {"step": -7.5}
    assert operators.projector(config, (4, 8)).output_shape == (48, 4, 8)


def test_what_an_operator_cannot_honour_is_refused():
    exact, config = described((4, 8))
    for changed, cause in [
        ({"scan": {"binning": 2}}, "scan.binning"),
        ({"geometry": {**config["geometry"], "tilt_deg": 0.5}}, "tilt_deg"),
        ({"geometry": {**config["geometry"], "axis_column": "auto"}}, "axis_column"),
        ({"geometry": exact.config()}, "angles_deg"),
    ]:
        with pytest.raises(InputError, match=cause):
            operators.projector({**config, **changed}, (4, 8))
    with pytest.raises(InputError, match="rows, columns"):
        operators.blur(config, (12, 4, 8))
    with pytest.raises(InputError, match="above zero"):
        operators.weighting(config, np.zeros((12, 4, 8)))
    with pytest.raises(InputError, match=r"\(2, 3, 4\)"):
        operators.roughness((2, 3, 4))(np.ones((4, 3, 2)))


def test_the_manuals_examples_run_and_its_solve_matches_reconstruct(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL):
        if "import torch" not in example:  # test_torch.py runs that one
            exec(example, names)
    truth = simulate(Config.model_validate(names["noisy"].config)).truth()[0]
    assert relative_error(names["mine"].values, truth) < 0.9 * relative_error(names["usual"].values, truth)
    assert len(names["steps"]) == names["mine"].summary["iterations"]
    settings = {"method": "correlated", "beta": names["beta"], "extend_grid": False, "tolerance": 1e-5}
    reference = cbct_mbir.reconstruct(names["scan"], {"reconstruction": settings})
    assert names["status"] == 0
    assert relative_error(names["mu"], reference.values) < 1e-4
