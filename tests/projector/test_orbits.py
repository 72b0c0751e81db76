"""The projector on orbits that are not circles, against exact line integrals."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cbct_mbir import operators
from cbct_mbir.geometry import Grid
from cbct_mbir.geometry.orbits import scanner_of_vectors
from cbct_mbir.geometry.poses import Vectors
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from tests import orbits
from tests.builders import adjoint_mismatch, native, relative_error, voxelised

pytestmark = pytest.mark.every_backend

FEW = np.array([0, 47.0, 90, 161, 225, 300])
CIRCLE, TWO_TURNS = orbits.circle_vectors(FEW), np.arange(8) * 95.0


def turned(vectors, axis, degrees):
    """The source and the detector together, about one of the detector's own axes."""
    about = vectors[:, axis] / np.linalg.norm(vectors[:, axis], axis=1, keepdims=True)
    return np.stack(
        [Rotation.from_rotvec(degrees * about, degrees=True).apply(part) for part in vectors.swapaxes(0, 1)],
        1,
    )


CASES = {
    "wandering": orbits.wandering(CIRCLE),
    "shifted": orbits.shifted(CIRCLE, np.random.default_rng(0).uniform(-3, 3, (6, 2))),
    "helix": orbits.rising(orbits.circle_vectors(TWO_TURNS), TWO_TURNS, 9.0),
    "rolled": turned(CIRCLE, 0, 20),
    "laminographic": turned(CIRCLE, 2, 14),
    "upside down": CIRCLE * np.array([1, 1, 1, -1])[:, None],
    "mirrored": orbits.wandering(CIRCLE) * np.array([1, 1, -1, 1])[:, None],
}


def plan_of(vectors, shape, grid):
    return Plan(scanner=scanner_of_vectors(Vectors.of(vectors), shape), grid=grid)


@pytest.mark.parametrize("case", CASES)
def test_projections_are_exact_line_integrals(backend, case):
    grid = Grid(shape=(60, 80, 80), voxel_mm=(0.3, 0.3, 0.3))
    frames = backend.projector(plan_of(CASES[case], (50, 72), grid)).forward(
        native(voxelised(grid, orbits.SPHERES, 2))
    )
    truth = orbits.vector_integrals(CASES[case], (50, 72), samples=3)
    assert relative_error(frames, truth) < 0.015
    np.testing.assert_allclose(frames.sum((1, 2)), truth.sum((1, 2)), rtol=5e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rows", [1, 21])
def test_the_pair_is_matched_and_agrees_with_the_portable_kernels(backend, case, rows):
    plan = plan_of(
        CASES[case],
        (rows, 37),
        Grid(shape=(min(rows, 19), 14, 23), voxel_mm=(0.7, 0.9, 0.5), center_mm=(1, -2, 0.5)),
    )
    tested, portable = backend.projector(plan), CpuBackend("portable").projector(plan)
    assert adjoint_mismatch(tested, plan.grid.native_shape) < 1e-5
    frames = np.random.default_rng(0).random(plan.scanner.frames_shape, np.float32)
    volumes = np.zeros((2, *plan.grid.native_shape), np.float32)
    for projector, volume in zip((tested, portable), volumes, strict=True):
        projector.accumulate_fdk(frames[2:], slice(2, None), volume)
    assert relative_error(*volumes) < 1e-5
    assert relative_error(tested.forward(volumes[1]), portable.forward(volumes[1])) < 1e-5


def test_views_in_chunks_give_the_same(backend, monkeypatch):
    vectors = orbits.wandering(orbits.circle_vectors(np.arange(20) * 18.0))
    plan = plan_of(vectors, (12, 20), Grid(shape=(8, 10, 10), voxel_mm=(0.6,) * 3))
    projector, volume = (
        backend.projector(plan),
        np.random.default_rng(0).random(plan.grid.native_shape, np.float32),
    )
    frames = projector.forward(volume)
    back = projector.adjoint(frames)
    monkeypatch.setattr("cbct_mbir.runtime.chunks.CHUNK_PIXELS", 1)
    chunked = backend.projector(plan)
    assert relative_error(chunked.forward(volume), frames) < 1e-6
    assert relative_error(chunked.adjoint(frames), back) < 1e-6


def test_every_way_to_give_an_orbit_gives_one_operator(backend):
    shifts, shape = np.random.default_rng(1).uniform(-2, 2, (8, 2)), (12, 20)
    vectors = orbits.shifted(CASES["helix"], shifts)
    ways = [
        {"vectors": vectors},
        {"matrices": orbits.matrices_of(vectors, shape), "pixel_mm": orbits.PITCH},
        {"vectors": CASES["helix"].reshape(-1, 12), "shifts_px": shifts},
        {**orbits.CIRCLE, "angles_deg": TWO_TURNS % 360, "feed_mm_per_turn": 9, "shifts_px": shifts},
    ]
    volume = np.random.default_rng(0).random((30, 12, 12))
    first, *others = (
        operators.projector(
            {"geometry": way, "volume": {"shape": volume.shape, "voxel_mm": 0.7}}, shape, backend=backend.name
        )(volume)
        for way in ways
    )
    assert max(relative_error(other, first) for other in others) < 1e-5
