"""Tiny problems, against solves that share no solver code with the product."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, optimize

from cbct_mbir.geometry import Grid
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.deblur import deblurred
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from tests import oracle
from tests.builders import Recorder, assert_never_rises, dense, native, relative_error, scan_of
from tests.dense_model import (
    circulant,
    dense_weighting,
    gaussian_table,
    graph_laplacian,
    huber,
    neighbour_differences,
)

pytestmark = pytest.mark.every_backend

AIR, BETA, READOUT, DETECTOR, SOURCE = 2000.0, 3000.0, 4.0, 1.6, 2.2
CONE = oracle.Scanner(40.0, 80.0, (6, 14), (2.0, 2.0), np.arange(0, 360, 45.0), (0, 0.3)), (3, 7, 7)
FAN = oracle.Scanner(40.0, 80.0, (1, 24), (1.5, 1.5), np.arange(0, 360, 15.0)), (1, 10, 10)


class Tiny:
    def __init__(self, case):
        self.exact, self.shape = case
        integrals = oracle.line_integrals(self.exact, [(0.5, -0.3, 0, 1.4, 0.4), (-1.5, 1, 0, 1.0, 0.2)])
        self.measured = oracle.detect(integrals, self.exact.pixel, DETECTOR, SOURCE, AIR, READOUT)[1]
        scan, grid = self.scan(), Grid(shape=self.shape, voxel_mm=(1, 1, 1))
        self.projection = dense(
            CpuBackend().projector(Plan(scanner=scan.scanner, grid=grid)).forward, grid.native_shape
        )
        self.roughness = graph_laplacian(grid.native_shape)
        self.differences = neighbour_differences(grid.native_shape)
        self.padding = PaddedFrame.around(scan.scanner, scan.blur.total)
        self.sharp = AIR * np.maximum(deblurred(scan).transmission(slice(None)), np.exp(-8)).astype(float)
        self.integrals = -np.log(self.sharp / AIR).ravel()
        weights = [dense_weighting(self.padding, y, DETECTOR, SOURCE, READOUT) for y in self.sharp]
        self.weighting = linalg.block_diag(*weights)

    def scan(self, system=None, **settings):
        blur = {"detector_blur_fwhm_mm": DETECTOR, "source_blur_fwhm_mm": SOURCE}
        return scan_of(
            self.exact,
            self.measured,
            AIR,
            system={**blur, "readout_noise_photons": READOUT, **(system or {})},
            volume={"shape": self.shape, "voxel_mm": 1},
            deblur={"threshold": 0.01},
            reconstruction={
                "method": "correlated",
                "beta": BETA,
                "extend_grid": False,
                "tolerance": 1e-6,
                **settings,
            },
        )

    def cost(self, x, weighting=None, threshold=np.inf, isotropic=False):
        """Equation 10, or with a threshold Huber's form of it."""
        residual = self.projection @ x - self.integrals
        weighted = (self.weighting if weighting is None else weighting) @ residual
        return residual @ weighted / 2 + BETA * huber(x, self.differences, threshold, isotropic)[0]

    def solve(self, backend, cost=None, rounding=1e-7, **settings):
        """It also checks that no iteration raises `cost`, worked out afresh from each volume."""
        recorder = Recorder()
        result = reconstruct(self.scan(**settings), backend, checkpointer=recorder)
        assert_never_rises([(cost or self.cost)(x.ravel().astype(float)) for x in recorder.volumes], rounding)
        return native(result.volume).ravel(), result

    def normal_equations(self, weighting):
        back = self.projection.T @ weighting
        return back @ self.projection + BETA * self.roughness, back @ self.integrals


@pytest.fixture(scope="module")
def fan():
    return Tiny(FAN)


@pytest.fixture(scope="module", params=["cone", "fan"])
def tiny(request, fan):
    return fan if request.param == "fan" else Tiny(CONE)


def test_correlated_is_equation_12(tiny, backend):
    volume, result = tiny.solve(backend)
    assert relative_error(volume, np.linalg.solve(*tiny.normal_equations(tiny.weighting))) < 1e-4
    assert result.history["cost"][-1] == pytest.approx(tiny.cost(volume), rel=1e-4)


def test_uncorrelated_is_equation_12(tiny, backend):
    weights = np.diag((tiny.sharp**2 / (tiny.sharp + READOUT**2)).ravel())
    volume, _ = tiny.solve(backend, partial(tiny.cost, weighting=weights), method="uncorrelated")
    assert relative_error(volume, np.linalg.solve(*tiny.normal_equations(weights))) < 1e-4


def test_the_papers_nested_cg_runs_its_fixed_count_to_the_same_image(fan, backend):
    volume, result = fan.solve(backend, solver="nested-cg", max_iterations=60, tolerance=1e-2)
    assert result.summary["iterations"] == 60
    assert relative_error(volume, np.linalg.solve(*fan.normal_equations(fan.weighting))) < 1e-4


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_the_tolerance_bounds_the_error(tiny, backend, tolerance):
    volume, result = tiny.solve(backend, tolerance=tolerance)
    assert result.summary["converged"]
    assert relative_error(volume, np.linalg.solve(*tiny.normal_equations(tiny.weighting))) < tolerance


@pytest.mark.parametrize(
    ("penalty", "isotropic", "non_negative"),
    [("huber", True, False), ("huber", True, True), ("huber", False, False), ("quadratic", True, True)],
)
def test_huber_and_non_negativity_match_a_general_optimiser(tiny, backend, penalty, isotropic, non_negative):
    differences, threshold = tiny.differences, 0.02 if penalty == "huber" else np.inf
    hessian, right = tiny.normal_equations(tiny.weighting)
    hessian -= BETA * tiny.roughness

    def cost(x):
        value, gradient = huber(x, differences, threshold, isotropic)
        return x @ hessian @ x / 2 - right @ x + BETA * value, hessian @ x - right + BETA * gradient

    bounds = [(0 if non_negative else None, None)] * len(right)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(
        cost, np.zeros(len(right)), jac=True, bounds=bounds, options=options, method="L-BFGS-B"
    ).x
    volume, _ = tiny.solve(
        backend,
        partial(tiny.cost, threshold=threshold, isotropic=isotropic),
        penalty=penalty,
        isotropic=isotropic,
        huber_threshold_per_mm=0.02,
        non_negative=non_negative,
        max_iterations=200,
    )
    assert relative_error(volume, best) < 1e-3
    assert (volume.min() >= 0) == non_negative


def one_stage_fit(tiny, **changes):
    scan = tiny.scan(method="one-stage", **changes)
    readings = Readings(photons=tiny.measured.astype(np.float32), air_photons=AIR)
    noise = NoiseModel(scan, PhotonLevels.measure(readings, SINGLE_PROCESS))
    return noise.data_term(scan.scanner, readings, SINGLE_PROCESS)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model_blur": False},
        {"model_correlation": False},
        {"system": {"readout_noise_photons": 0}},
        {"system": {"anode": {"angle_deg": 20, "side": "left"}}},
    ],
)
def test_the_one_stage_gradient_agrees_with_finite_differences(tiny, changes):
    fit, rng = one_stage_fit(tiny, **changes), np.random.default_rng(0)
    fit.start(rng.random(tiny.measured.shape, np.float32))
    gradient = fit.gradient().copy()
    change = (rng.standard_normal(gradient.shape) + gradient / gradient.std()).astype(np.float32)
    slope = fit.along(change).slope
    assert slope == pytest.approx(np.vdot(gradient, change), rel=1e-5)
    assert slope == pytest.approx((fit.value_at(2e-3) - fit.value_at(-2e-3)) / 4e-3, rel=1e-3)


def test_one_stage_minimises_the_dense_objective(fan, backend):
    """Here K_Y is inverted on the bare detector; the product differs from that only at its two ends."""
    columns, padding = fan.exact.shape[1], fan.padding
    extension = dense(padding.extend, (1, 1, columns))
    spread = circulant(gaussian_table(padding, DETECTOR))[:columns]
    blur = spread @ circulant(gaussian_table(padding, SOURCE)) @ extension
    variance = one_stage_fit(fan).variance[:, 0]
    covariances = [(spread * (extension @ y)) @ spread.T + READOUT**2 * np.eye(columns) for y in variance]
    whiten = linalg.block_diag(*(np.linalg.inv(np.linalg.cholesky(k)) for k in covariances))
    rough = np.real(linalg.sqrtm(BETA * fan.roughness + 1e-9 * np.eye(100)))

    def residuals(x):
        mean = (AIR * np.exp(-fan.projection @ x)).reshape(-1, columns) @ blur.T
        return np.concatenate([whiten @ (fan.measured[:, 0] - mean).ravel(), rough @ x])

    best = optimize.least_squares(residuals, np.zeros(100)).x
    volume, _ = fan.solve(backend, lambda x: np.sum(residuals(x) ** 2) / 2, 1e-4, method="one-stage")
    assert relative_error(volume, best) < 2e-3
