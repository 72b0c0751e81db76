"""The Huber penalty at low dose, where its edges are what is slow to converge."""

import copy

import numpy as np
import pytest
from scipy import special

import cbct_mbir
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.objective.huber import HuberPenalty
from cbct_mbir.recon.objective.penalties import PerAxisHuberPenalty
from cbct_mbir.recon.problem import set_up
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner
from cbct_mbir.recon.solve.preconditioner import Preconditioner
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.recon.support.region import ObjectExtent
from cbct_mbir.runtime import threads
from cbct_mbir.runtime.array_ops import HOST
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from tests import dense_model, oracle
from tests.builders import Recorder, assert_never_rises, relative_error, scan_of
from tests.discs import Discs

DISCS = [
    {"shape": "cylinder", "size_mm": [9, 11, 11], "attenuation_per_mm": 0.02},
    {"shape": "cylinder", "center_mm": [0, 0, -2], "size_mm": [9, 5, 5], "attenuation_per_mm": 0.06},
]


def solver(rows, views=120):
    scan = cbct_mbir.simulate_scan(
        {
            "geometry": {"source_to_axis_mm": 600, "source_to_detector_mm": 1200, "pixel_mm": 0.2},
            "system": {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7},
            "simulation": {"detector_shape": [rows, 128], "views": views, "photons": 2e4, "phantom": DISCS},
        }
    )

    def solve(**settings):
        settings |= {"penalty": "huber", "huber_threshold_per_mm": 5e-4, "beta": 2e5}
        return cbct_mbir.reconstruct(scan.frames, {**scan.config, "reconstruction": settings}, backend="cpu")

    return solve


def leave_it_to_the_filter(monkeypatch):
    """The rival: each direction comes from the quadratic penalty's preconditioner, without the ADMM steps."""
    monkeypatch.setattr(HuberPreconditioner, "at", Preconditioner.at)


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_it_ends_within_its_tolerance_while_the_filter_alone_is_far_off(monkeypatch, method):
    """Rounding moves the count of iterations, so it is judged by what the rival does in as many."""
    solve = solver(rows=1)
    result = solve(method=method, tolerance=1e-3)
    assert result.summary["converged"]  # within the default max_iterations
    count = result.summary["iterations"]
    limit = solve(method=method, tolerance=0, max_iterations=2 * count)
    assert relative_error(result.values, limit.values) < 1e-3
    leave_it_to_the_filter(monkeypatch)
    rival = solve(method=method, tolerance=0, max_iterations=count)
    assert relative_error(rival.values, limit.values) > 1e-2


def edge_costs(penalty):
    """What a straight edge, a voxel wide, costs for each unit of its length, at several slants and places."""
    fine, costs = (np.arange(64 * 8) + 0.5) / 8 - 32, []
    inside = np.hypot(*np.meshgrid(*[np.arange(64) - 31.5] * 2))[..., None]
    for angle in np.radians(np.arange(0, 180, 15)):
        depth = fine[:, None] * np.cos(angle) + fine * np.sin(angle)
        # A band, faded out along its length, so that the grid's borders play no part.
        band = (np.abs(depth - 0.25) < 5.25).reshape(64, 8, 64, 8, 1).mean(axis=(1, 3))
        volume = np.float32(band * np.exp(-((inside / 20) ** 4)))
        costs.append(penalty.along(volume, volume)(0.0).value)
    return np.array(costs)


def test_an_edge_costs_about_the_same_at_every_slant():
    isotropic, per_axis = (edge_costs(form(1.0, 1e-3)) for form in (HuberPenalty, PerAxisHuberPenalty))
    assert isotropic.max() / isotropic.min() < 1.08 and per_axis.max() / per_axis.min() > 1.3


def test_the_penalty_is_its_definition_however_the_volume_is_mirrored_or_turned(monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_ELEMENTS", 40)
    rng = np.random.default_rng(0)
    volume, direction = rng.standard_normal((2, 6, 5, 4), np.float32)
    differences, penalty = dense_model.neighbour_differences(volume.shape), HuberPenalty(2.0, 2.2)

    def exact(step):
        return dense_model.huber((volume + step * direction.astype(float)).ravel(), differences, 2.2)

    gradient = np.zeros_like(volume)
    penalty.add_gradient(volume, gradient)
    assert relative_error(gradient.ravel(), 2 * exact(0)[1]) < 1e-5
    assert np.vdot(gradient, direction) == pytest.approx((exact(1e-5)[0] - exact(-1e-5)[0]) / 1e-5, rel=1e-4)
    for _ in range(6):
        flips, order = tuple(np.flatnonzero(rng.random(3) < 0.5)), rng.permutation(3)
        parabola = penalty.along(
            *(np.flip(each, flips).transpose(order).copy() for each in (volume, direction))
        )(0.3)
        assert parabola.value == pytest.approx(2 * exact(0.3)[0], rel=1e-5)
        assert all(parabola.moved(step).value >= 2 * exact(0.3 + step)[0] for step in (-2, -0.1, 0.1, 2))


def test_a_config_stored_before_the_isotropic_form_keeps_the_other():
    scan = Discs()
    brief = {"penalty": "huber", "tolerance": 0, "max_iterations": 3}
    per_axis = scan.reconstruct(**brief, isotropic=False)
    older = copy.deepcopy(per_axis.config)
    del older["reconstruction"]["isotropic"]
    again, written = cbct_mbir.reconstruct(scan.frames, older), scan.reconstruct(**brief)
    assert (
        relative_error(again.values, per_axis.values) < 1e-5 < relative_error(written.values, per_axis.values)
    )
    assert [each.config["reconstruction"]["isotropic"] for each in (again, written)] == [False, True]


@pytest.mark.parametrize(
    ("auto", "settings", "penalty"),
    [
        (True, {}, "huber"),
        (True, {"non_negative": True}, "huber"),
        (False, {}, "quadratic"),
        (True, {"penalty": "quadratic"}, "quadratic"),
        (True, {"method": "correlated"}, "quadratic"),
        (True, {"resolution_mm": 0.5}, "quadratic"),
        (True, {"beta": 1e4}, "quadratic"),
    ],
    ids=str,
)
def test_auto_takes_huber_unless_another_image_is_asked_for(auto, settings, penalty):
    geometry = {"source_to_axis_mm": 600, "source_to_detector_mm": 1200, "pixel_mm": 0.8}
    simulation = {"detector_shape": [1, 40], "views": 36, "photons": 2e4, "phantom": DISCS}
    scan = cbct_mbir.simulate_scan({"geometry": geometry, "simulation": simulation})
    volume = cbct_mbir.reconstruct(scan, {"reconstruction": {**settings, "max_iterations": 1}}, auto=auto)
    assert volume.summary["penalty"] == volume.config["reconstruction"]["penalty"] == penalty


def test_the_directions_do_not_depend_on_how_the_volume_is_cut_up(monkeypatch):
    solve, volumes = solver(rows=4, views=40), []
    for elements in (1 << 30, 5000):
        monkeypatch.setattr(threads, "BLOCK_ELEMENTS", elements)
        volumes.append(solve(tolerance=0, max_iterations=4).values)
    assert relative_error(*volumes) < 1e-4


class StartingAt(Checkpointer):
    def __init__(self, volume):
        self.volume = volume

    def restore(self, shape):
        return SolverState.at(self.volume, HOST)


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_no_iteration_raises_the_objective(method):
    """Each volume is projected anew, and its penalty summed here, so the solver's own accounts play no
    part.
    """
    exact = oracle.Scanner(600.0, 1200.0, (1, 128), (0.2, 0.2), np.arange(0, 360, 3.0))
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 5.5, 0.02), (-2, 0, 0, 2.5, 0.06)])
    settings = {
        "penalty": "huber",
        "huber_threshold_per_mm": 5e-4,
        "beta": 2e5,
        "tolerance": 0,
        "max_iterations": 25,
    }
    scan = scan_of(
        exact,
        oracle.detect(integrals, exact.pixel, 0.34, 0.7, 2e4)[1],
        2e4,
        system={"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7},
        reconstruction={"method": method, **settings},
    )
    recorder = Recorder()
    result = reconstruct(scan, CpuBackend(), checkpointer=recorder)

    def cost(volume):
        extent = ObjectExtent.of(scan, result.grid, SINGLE_PROCESS)
        support = extent.support(scan.scanner, result.grid)
        problem = set_up(
            scan, support, extent.truncation, result.grid, CpuBackend(), SINGLE_PROCESS, StartingAt(volume)
        )
        padded = np.pad(volume[..., 0].astype(float), 1, "edge")
        squares = sum((np.roll(padded, way, axis) - padded) ** 2 for axis in (0, 1) for way in (1, -1))
        return (
            problem.solver.objective.data.value
            + 2e5 * special.huber(5e-4, np.sqrt(squares[1:-1, 1:-1] / 2)).sum()
        )

    costs = list(map(cost, recorder.volumes))
    assert_never_rises(costs, 1e-5)
    np.testing.assert_allclose(result.history["cost"], costs[1:], rtol=1e-4)


def small_cone_scan(**settings):
    exact = oracle.Scanner(300.0, 600.0, (12, 56), (0.6, 0.6), np.arange(0, 360, 5.0))
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 6.5, 0.02), (-2, 0, 0, 2.5, 0.06)])
    return scan_of(
        exact,
        oracle.detect(integrals, exact.pixel, 0.8, 1.6, 1e5)[1],
        1e5,
        system={"detector_blur_fwhm_mm": 0.8, "source_blur_fwhm_mm": 1.6},
        reconstruction={"penalty": "huber", **settings},
    )


def test_with_nothing_set_it_converges_in_three_dimensions_long_before_the_filter_alone(monkeypatch):
    result = reconstruct(small_cone_scan(), CpuBackend())
    assert result.summary["converged"]
    leave_it_to_the_filter(monkeypatch)
    rival = reconstruct(small_cone_scan(max_iterations=2 * result.summary["iterations"]), CpuBackend())
    assert not rival.summary["converged"] and rival.history["cost"][-1] > result.history["cost"][-1]
    assert relative_error(rival.volume, result.volume) > 3 * result.summary["tolerance"]


def test_a_solve_that_is_saved_amid_the_inner_steps_goes_on_alike(monkeypatch):
    scan, saved = small_cone_scan(tolerance=0, max_iterations=4), []

    class Saving(Checkpointer):
        def after_iteration(self, state):
            self.state = state

    class Resuming(Checkpointer):
        def restore(self, shape):
            return saved[1]

    refine, saving = HuberPreconditioner.at, Saving()

    def refine_and_save(*arguments):
        refined = refine(*arguments)
        if hasattr(saving, "state"):
            saved.append(copy.deepcopy(saving.state))
        return refined

    monkeypatch.setattr(HuberPreconditioner, "at", refine_and_save)
    unbroken = reconstruct(scan, CpuBackend(), checkpointer=saving)
    resumed = reconstruct(scan, CpuBackend(), checkpointer=Resuming())
    assert resumed.summary["resumed_from"] == 2
    assert relative_error(resumed.volume, unbroken.volume) < 1e-4
