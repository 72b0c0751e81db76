"""The whitened residual: near 1 for a sound scan, and a warning that names the pattern for a faulty one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import cbct_mbir
from tests import oracle
from tests.discs import Discs
from tests.random_scans import RandomScan
from tests.rods import ACROSS, BEADS, EXACT, MU, TURN, Rod, rod_integrals

PROGRESS = np.linspace(-0.5, 0.5, 72)


def moving(shift):
    """The beads, moved by shift(progress) in each view."""
    return np.concatenate(
        [
            oracle.line_integrals(
                replace(EXACT, degrees=[angle]),
                [(*np.add(bead[:3], shift(at)), *bead[3:]) for bead in BEADS],
                2,
            )
            for angle, at in zip(EXACT.degrees, PROGRESS, strict=True)
        ]
    )


def helical():
    return Rod().frames(integrals=moving(lambda at: (0, 0, 5 * at)) + rod_integrals(EXACT, 0.8, -0.4, 8, MU))


def wobbling():
    shifts = 2 * np.sin(7 * TURN.ravel())
    return np.array(
        [ndimage.shift(f, (0, by), mode="nearest") for f, by in zip(Rod().frames(), shifts, strict=True)]
    )


def drifting():
    rod = rod_integrals(EXACT, 0.8 + 1.5 * PROGRESS[:, None, None], -0.4, 8, MU)
    return Rod().frames(integrals=moving(lambda at: (1.5 * at, 0, 0)) + rod)


def flickering():
    return Rod().frames(1 + 0.05 * np.random.default_rng(0).standard_normal((72, 1, 1)))


def swinging():
    return Rod().frames(1 + 0.1 * np.cos(2 * TURN))


def striped():
    return Rod().frames() * (1 - 0.08 * (np.abs(ACROSS - 0.3) < 0.1))


FAULTS = [
    (helical, "motion"),
    (wobbling, "motion"),
    (drifting, "motion"),
    (flickering, "an exposure"),
    (swinging, "an exposure"),
    (striped, "bad pixels"),
]


@pytest.mark.parametrize(("frames", "cause"), FAULTS)
def test_a_fault_is_warned_of_by_its_pattern(caplog, frames, cause):
    settings = {"scan": {"air_level": 4e4, "normalize_frames": False}, "method": "auto", "tolerance": 0.01}
    assert Rod().reconstruct(frames(), **settings).summary["misfit"] > 3
    assert f"pattern suggests {cause}" in caplog.text


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
@pytest.mark.parametrize("scan", [Discs(photons=2e4, columns=200), Rod(air=2e4)], ids=["fan", "cone"])
def test_a_sound_scan_is_explained_down_to_its_noise(caplog, scan, method):
    frames = () if isinstance(scan, Discs) else (scan.frames(),)
    assert 1 / 1.5 < scan.reconstruct(*frames, method=method).summary["misfit"] < 1.5
    assert "WARNING" not in caplog.text


def test_smoothing_that_was_asked_for_is_no_fault(caplog):
    assert Discs(photons=1e6).reconstruct(resolution_mm=1.2).summary["converged"]
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("kind", "orbit"), [("sponge", "helix"), ("reeds", "half fan"), ("pipe", "short scan")]
)
def test_thin_parts_and_the_ends_of_a_helix_are_no_misfit(kind, orbit):
    scan = RandomScan.of(5, kind, orbit, photons=1e5)
    system = {"photons_per_count": 1, "detector_blur_fwhm_mm": scan.detector}
    config = scan.config(axis_column=scan.axis) | {"system": system, "reconstruction": {}}
    assert cbct_mbir.reconstruct(scan.frames, config).summary["warnings"] == []
