"""Widths and variances from a separate implementation of the paper's equations."""

from functools import cache, partial

import numpy as np
import pytest

from cbct_mbir.projector.batch import run_batched
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from tests import oracle
from tests.builders import Recorder, relative_error, scan_of

EXACT = oracle.Scanner(600.0, 1200.0, (1, 900), (0.14, 0.14), np.arange(360.0))
TABLE = [
    ("d", "correlated", 3e5, 0.244, 7.5e-8),
    ("d", "correlated", 1e6, 0.290, 2.6e-8),
    ("d", "correlated", 3e6, 0.353, 9.5e-9),
    ("d", "uncorrelated", 3e6, 0.244, 1.2e-6),
    ("d", "uncorrelated", 1e7, 0.353, 1.7e-7),
    ("d", "uncorrelated", 3e7, 0.511, 2.4e-8),
    ("d", "fdk", None, 0.398, 4.6e-8),
    ("d", "deblurred-fdk", None, 0.145, 2.7e-5),
    ("a", "correlated", 1e6, 0.188, 4.4e-8),
    ("a", "uncorrelated", 1e6, 0.188, 4.6e-8),
    ("e", "correlated", 3e5, 0.258, 7.2e-8),
    ("e", "uncorrelated", 3e7, 0.511, 9.0e-8),
]
WIDTHS = [
    ("correlated", 0.22),
    ("correlated", 0.3),
    ("correlated", 0.6),
    ("uncorrelated", 0.3),
    ("one-stage", 0.3),
]
CLEAN, NOISY = 0, 1


@cache
def measurements(scenario):
    return oracle.detect(oracle.line_integrals(EXACT, oracle.DISCS), EXACT.pixel, *oracle.SCENARIOS[scenario])


def job(scenario, noise, side=500, **settings):
    detector, source = oracle.SCENARIOS[scenario]
    system = {"detector_blur_fwhm_mm": detector, "source_blur_fwhm_mm": source, "readout_noise_photons": 1.9}
    volume = {"shape": (1, side, side), "voxel_mm": 50 / side}
    scan = scan_of(
        EXACT, measurements(scenario)[noise], system=system, volume=volume, reconstruction=settings
    )
    return partial(reconstruct, scan)


def run_all(jobs):
    def named(key, backend):
        return key, jobs[key](backend).volume[0]

    return dict(run_batched([partial(named, key) for key in jobs], CpuBackend()))


@pytest.fixture(scope="module")
def recorder():
    return Recorder()


@pytest.fixture(scope="module")
def images(recorder):
    """All in one batch, in which eight cost as much as two alone. The longest goes first."""
    jobs = {
        "limit": partial(job("d", NOISY, beta=3e5, tolerance=0, max_iterations=25), checkpointer=recorder)
    }
    jobs |= {
        (*row[:3], noise): job(row[0], noise, method=row[1], beta=row[2]) for row in TABLE for noise in (0, 1)
    }
    jobs |= {(method, width): job("d", CLEAN, method=method, resolution_mm=width) for method, width in WIDTHS}
    jobs["one-stage"] = job("d", CLEAN, method="one-stage", beta=3e5)
    return run_all(jobs)


@pytest.mark.parametrize(("scenario", "method", "beta", "fwhm", "variance"), TABLE)
def test_the_reference_table(images, scenario, method, beta, fwhm, variance):
    assert oracle.disc_fwhm(images[scenario, method, beta, CLEAN]) == pytest.approx(fwhm, rel=0.03)
    assert oracle.disc_variance(images[scenario, method, beta, NOISY]) == pytest.approx(variance, rel=0.25)


@pytest.mark.parametrize(("method", "width"), WIDTHS)
def test_resolution_mm_is_delivered(images, method, width):
    assert oracle.disc_fwhm(images[method, width]) == pytest.approx(width, rel=0.1)


def test_within_a_thousandth_of_converged(images, recorder):
    """After 10 iterations, after 15, and at the default tolerance."""
    errors = [relative_error(volume, recorder.volumes[-1]) for volume in recorder.volumes]
    assert errors[20] < 1e-4  # so the last is as good as the minimum
    assert max(errors[10], errors[15]) < 1e-3
    assert relative_error(images["d", "correlated", 3e5, NOISY], images["limit"]) < 1e-3


def test_one_stage_matches_correlated_at_the_papers_dose(images):
    correlated = oracle.disc_fwhm(images["d", "correlated", 3e5, CLEAN])
    assert oracle.disc_fwhm(images["one-stage"]) == pytest.approx(correlated, rel=0.05)


def test_a_batched_solve_equals_one_run_alone():
    jobs = {count: job("d", NOISY, 100, beta=3e5, tolerance=0, max_iterations=count) for count in (3, 10, 12)}
    alone = jobs[10](CpuBackend())
    assert alone.summary["iterations"] == 10
    assert relative_error(run_all(jobs)[10], alone.volume[0]) < 1e-4


def test_a_failing_job_ends_the_batch_with_its_error():
    with pytest.raises(ZeroDivisionError):
        run_all({"good": job("d", CLEAN, 100, method="fdk"), "bad": lambda backend: 1 / 0})
