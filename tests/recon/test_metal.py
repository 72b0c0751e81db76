"""Steel pins in tissue, in a beam that hardens."""

from functools import cache

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.recon.objective.penalties import METAL_PENALTY_SHARE, MetalRelief, QuadraticPenalty
from tests import oracle
from tests.discs import TISSUE, Discs

PINS = ((2.5, 2.5, 0, 0.4, 4.0), (-1.5, -3, 0, 0.5, 4.0))
SCAN = Discs(TISSUE + PINS)


@cache
def frames(photons):
    """Steel hardens the beam far more than tissue does."""
    tissue, steel = (oracle.line_integrals(SCAN.exact, part) for part in (TISSUE, PINS))
    passed = sum(
        share * np.exp(-a * tissue - b * steel)
        for share, a, b in ((0.3, 1.1, 3), (0.4, 1, 1), (0.3, 0.9, 0.5))
    )
    return oracle.detect(-np.log(passed), (0.2, 0.2), SCAN.detector, SCAN.source, photons)[1]


def solve(photons, **settings):
    config = SCAN.config(**settings) | {"scan": {"air_level": photons}}
    return cbct_mbir.reconstruct(frames(photons), config, backend="cpu")


def errors(volume):
    """Beside the pins, around them, and in the rest of the object."""
    y, x = SCAN.grid.centres_mm(1)[:, None], SCAN.grid.centres_mm(2)
    gap = np.min([np.hypot(x - a, y - b) - radius for a, b, _, radius, _ in PINS], axis=0)
    zones = ((gap > 0.25) & (gap < 0.8), (gap >= 0.8) & (gap < 2.5), (gap >= 2.5) & (np.hypot(x, y) < 6))
    return np.array([np.sqrt(np.mean((volume.values - SCAN.truth)[0][zone] ** 2)) for zone in zones])


@pytest.mark.parametrize("photons", [2e3, 1e6])
def test_the_default_converges_and_beats_fdk_at_every_distance(photons):
    volume = solve(photons)
    assert volume.summary["converged"] and volume.summary["metal"]
    assert (errors(volume) < 0.8 * errors(solve(photons, method="fdk"))).all()


@pytest.mark.parametrize("photons", [2e3, 1e5])
def test_huber_converges_and_leaves_fewer_streaks(photons):
    volume = solve(photons, penalty="huber")
    assert volume.summary["converged"] and volume.summary["metal"]
    assert (errors(volume)[1:] < errors(solve(photons))[1:]).all()


def test_it_can_be_turned_off_and_is_then_worse():
    treated, plain = (solve(1e6, metal=metal) for metal in (True, False))
    assert not plain.summary["metal"]
    assert (errors(treated)[:2] < 0.7 * errors(plain)[:2]).all()


@pytest.mark.parametrize(
    "spheres", [TISSUE, ((0, 0, 0, 6.5, 0.004), (1, 0, 0, 4, 0.3)), ((1, 0, 0, 1.2, 1.0),)]
)
def test_bone_a_packed_part_and_metal_alone_are_not_inserts(spheres):
    assert not Discs(spheres).reconstruct(max_iterations=1, tolerance=0).summary["metal"]


def test_the_relaxed_penalty_is_the_weighted_sum_of_squares(monkeypatch):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 60)  # two planes a block
    rng = np.random.default_rng(0)
    volume, direction = rng.standard_normal((2, 9, 6, 5), np.float32)
    skin = (rng.integers(0, 256, volume.shape) * (rng.random(volume.shape) < 0.3)).astype(np.uint8)
    skin[5:] = 0

    def cost(x):
        pairs = [
            (np.delete(skin, 0, axis), np.delete(skin, -1, axis), np.diff(x.astype(float), axis=axis))
            for axis in range(3)
        ]
        return 1.5 * sum(
            np.sum(METAL_PENALTY_SHARE ** (np.maximum(a, b) / 255) * step**2) for a, b, step in pairs
        )

    penalties, gradient = [QuadraticPenalty(3.0), MetalRelief(3.0, skin)], np.zeros_like(volume)
    for penalty in penalties:
        penalty.add_gradient(volume, gradient)
    assert np.vdot(gradient, direction) == pytest.approx(
        (cost(volume + direction) - cost(volume - direction)) / 2, rel=1e-4
    )
    moved = sum(penalty.along(volume, direction)(0.7).value for penalty in penalties)
    assert moved == pytest.approx(cost(volume + 0.7 * direction), rel=1e-5)


def test_more_metal_is_treated_less_by_degrees_and_a_key_forces_it():
    def error_beside(radius, **settings):
        scan = Discs(((0, 0, 0, 6.5, 0.03), (-1, 1.5, 0, radius, 0.5)))
        gap = np.hypot(scan.grid.centres_mm(2) + 1, scan.grid.centres_mm(1)[:, None] - 1.5) - radius
        errors = (scan.reconstruct(**settings).values - scan.truth)[0][(gap > 0.25) & (gap < 0.8)]
        return np.sqrt(np.mean(errors**2))

    (little, more), untreated = map(error_beside, (2.1, 2.85)), error_beside(3.1, metal=False)
    assert little < untreated / 2 and 1.2 * little < more < 0.8 * untreated
    assert error_beside(3.1, metal_above_per_mm=0.25) < untreated / 2
