"""When a solve stops by itself, and how soon it gets there."""

from dataclasses import replace

import numpy as np
import pytest

from cbct_mbir.physics.beam import Beam
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.solve.stopping import PRECISION, remaining_error, tolerance_for
from tests import oracle
from tests.builders import scan_of

BALLS = [(0, 0, 0, 7, 0.04), (-2, 1, 1, 2.5, 0.08)]


def noisy_scan(rows, air=3e3, seed=0, hardening=0.0, **settings):
    exact = oracle.Scanner(200.0, 400.0, (rows, 48), (0.8, 0.8), np.arange(0, 360, 6.0))
    integrals = oracle.line_integrals(exact, BALLS)
    photons = np.random.default_rng(seed).poisson(air * np.exp(hardening * integrals**2 - integrals))
    return scan_of(exact, photons, air, reconstruction=settings)


def solved(scan):
    return reconstruct(scan, CpuBackend())


@pytest.mark.parametrize(("rows", "penalty"), [(1, "quadratic"), (20, "quadratic"), (20, "huber")])
def test_the_default_leaves_about_a_tenth_of_the_noise(rows, penalty):
    result = solved(noisy_scan(rows, penalty=penalty))
    chosen = result.config.reconstruction
    same = {"penalty": penalty, "beta": chosen.beta, "huber_threshold_per_mm": chosen.huber_threshold_per_mm}
    fine, other = (solved(noisy_scan(rows, seed=seed, tolerance=2e-4, **same)) for seed in (0, 1))
    noise = np.linalg.norm(fine.volume - other.volume) / np.sqrt(2)
    assert result.summary["converged"] and result.summary["iterations"] < 0.6 * fine.summary["iterations"]
    assert np.linalg.norm(result.volume - fine.volume) < 0.15 * noise
    assert (
        result.summary["tolerance"] == chosen.tolerance > tolerance_for(0, 1)
        and fine.summary["tolerance"] == 2e-4
    )


def test_it_is_bounded_for_no_noise_for_nothing_but_noise_and_for_no_image():
    finest, *rising, coarsest = (tolerance_for(share * 0.02, 0.02) for share in (0, 0.01, 0.1, 10))
    assert PRECISION < finest < rising[0] < rising[1] < coarsest < 1  # within reach, and worth a solve
    assert finest == tolerance_for(1e-9, 0.02) == tolerance_for(1e-3, 0)
    assert coarsest == tolerance_for(0.02, 0.02)
    assert rising[1] == pytest.approx(10 * rising[0], rel=0.1)  # between the bounds, it follows the noise
    assert tolerance_for(0.1, 1) == rising[1]  # in any unit


@pytest.mark.parametrize("seed", range(5))
def test_a_stall_keeps_an_estimate_of_the_steps_that_it_did_not_take(seed):
    random = np.random.default_rng(seed)
    ratio, count = random.uniform(0.2, 0.8), random.integers(4, 30)
    steps = list(0.01 * ratio ** np.arange(count))
    not_taken = steps[-1] * ratio / (1 - ratio)
    assert max(not_taken, PRECISION) <= remaining_error([*steps, 0.0, 0.0]) <= remaining_error(steps)
    level = [steps[-1]] * 8
    assert remaining_error(level) == np.inf
    assert PRECISION <= remaining_error([*level, 0.0, 0.0]) < np.inf


def test_a_border_that_is_left_out_does_not_hold_up_the_solve():
    scan = noisy_scan(20, air=1e5, hardening=0.15, tolerance=3e-3, resolution_mm="nominal")
    trust = np.ones(scan.scanner.shape, np.float32)
    trust[-1] = 0.15
    whole, cut = solved(scan), solved(replace(scan, beam=Beam(trust=trust)))
    assert cut.summary["converged"] and cut.summary["iterations"] <= 1.4 * whole.summary["iterations"]
