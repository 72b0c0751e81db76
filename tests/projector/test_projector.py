import numpy as np
import pytest
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import KERNELS, CpuBackend
from tests import oracle
from tests.builders import adjoint_mismatch, native, relative_error, scanner_of, voxelised
from tests.projector.plans import all_three, random_plan

pytestmark = pytest.mark.every_backend

ANGLES = np.array([0, 17.3, 45, 90, 133, 180, 251.5, -40])
SPHERES = [(3, -2, 1.5, 4, 0.02), (-4, 3, -2, 2.5, 0.05)]


def voxel_landings(plan):
    """For each view, every voxel's fractional (row, column) and its depth."""
    scanner, grid = plan.scanner, plan.grid
    y, x, z = np.ix_(grid.centres_mm(1), grid.centres_mm(2), grid.centres_mm(0))
    for angle in np.radians(scanner.angles_deg):
        depth = scanner.source_to_axis_mm - x * np.sin(angle) + y * np.cos(angle)
        scale = scanner.source_to_detector_mm / depth
        column = scanner.axis_column + (x * np.cos(angle) + y * np.sin(angle)) * scale / scanner.pixel_mm[1]
        yield np.broadcast_arrays(scanner.central_row - z * scale / scanner.pixel_mm[0], column, depth)


@pytest.mark.parametrize("seed", range(48))
def test_the_pair_is_matched(backend, seed):
    plan = random_plan(seed)
    assert adjoint_mismatch(backend.projector(plan), plan.grid.native_shape) < 1e-5


@pytest.mark.parametrize("seed", range(48))
def test_agrees_with_the_kernels_of_every_instruction_set(backend, seed):
    plan = random_plan(seed)
    rng = np.random.default_rng(seed)
    volume = rng.random(plan.grid.native_shape, np.float32)
    frames = rng.random(plan.scanner.frames_shape, np.float32)
    tested = all_three(backend.projector(plan), volume, frames)
    for kernels in KERNELS:
        others = all_three(CpuBackend(kernels).projector(plan), volume, frames)
        for value, expected in zip(tested, others, strict=True):
            assert np.linalg.norm(value - expected) <= 1e-5 * np.linalg.norm(expected), kernels


@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize(
    ("frame", "pixel", "voxel"),
    [
        ((40, 56), (0.9, 0.7), (0.3, 0.25, 0.35)),
        ((14, 18), (2.6, 2.2), (0.3, 0.3, 0.3)),
        ((1, 90), (1.0, 0.45), (5.0, 0.1, 0.12)),
    ],
)
def test_projections_are_exact_line_integrals(backend, portable, frame, pixel, voxel):
    fan = frame[0] == 1
    exact = oracle.Scanner(50.0, 110.0, frame, pixel, ANGLES, (0 if fan else 1.3, -2.4))
    spheres = [(x, y, 0, r, mu) for x, y, _, r, mu in SPHERES] if fan else SPHERES
    shape = (1 if fan else round(12 / voxel[0]), round(14 / voxel[1]), round(16 / voxel[2]))
    grid = Grid(shape=shape, voxel_mm=voxel, center_mm=(0 if fan else 0.4, -0.3, 0.2))
    projector = (CpuBackend("portable") if portable else backend).projector(
        Plan(scanner=scanner_of(exact), grid=grid)
    )
    frames = projector.forward(native(voxelised(grid, spheres)))
    truth = oracle.line_integrals(exact, spheres, samples=8)
    assert relative_error(frames, truth) < 0.03  # what is left is the voxels' staircase
    np.testing.assert_allclose(frames.sum((1, 2)), truth.sum((1, 2)), rtol=3e-3)


def box_chords(exact, grid, samples=6):
    """Exact path lengths through the grid's box, averaged over sub-rays of each pixel."""
    v, u = (
        ((np.arange(count * samples) + 0.5) / samples - 0.5 - centre) * pitch
        for count, centre, pitch in zip(exact.shape, exact.centre, exact.pixel, strict=True)
    )
    u, v = np.meshgrid(u, -v)
    low, high = np.array([grid.bounds_mm(axis) for axis in range(3)]).T
    for angle in np.radians(exact.degrees):
        cos, sin = np.cos(angle), np.sin(angle)
        source = np.array([0, -exact.sad * cos, exact.sad * sin])
        ray = np.stack([v, u * sin + exact.sdd * cos, u * cos - exact.sdd * sin], axis=-1)
        near, far = np.sort([(low - source) / ray, (high - source) / ray], axis=0)
        chords = np.maximum(far.min(-1) - near.max(-1), 0) * np.linalg.norm(ray, axis=-1)
        yield chords.reshape(exact.shape[0], samples, exact.shape[1], samples).mean((1, 3))


@pytest.mark.parametrize("voxel", [0.25, 0.5, 1.0, 2.0])
def test_a_box_gives_its_exact_chords_at_any_voxel_size(backend, voxel):
    exact = oracle.Scanner(300.0, 600.0, (30, 44), (1.1, 0.9), ANGLES, (0.31, -1.27))
    shape = (round(12 / voxel), round(8 / voxel), round(10 / voxel))
    grid = Grid(shape=shape, voxel_mm=(voxel,) * 3, center_mm=(0.7, -1.1, 1.9))
    projector = backend.projector(Plan(scanner=scanner_of(exact), grid=grid))
    frames = projector.forward(np.ones(grid.native_shape, np.float32))
    assert relative_error(frames, list(box_chords(exact, grid, samples=12))) < 0.01


@pytest.mark.parametrize("seed", range(24))
def test_fdk_backprojection_interpolates_linearly(backend, seed):
    plan = random_plan(seed)
    frames = np.random.default_rng(seed).random(plan.scanner.frames_shape, np.float32)
    expected = np.ones(plan.grid.native_shape)
    for frame, (row, column, depth) in zip(frames, voxel_landings(plan), strict=True):
        where = [np.clip(row, 0, len(frame) - 1), column]
        values = ndimage.map_coordinates(frame.astype(float), where, order=1, mode="grid-constant")
        inside = (plan.grid.radii_mm() <= plan.radius_mm)[..., None]
        expected += inside * values * (plan.scanner.source_to_axis_mm / depth) ** 2
    volume = np.ones(plan.grid.native_shape, np.float32)
    for views in (slice(0, 2), slice(2, 5)):
        backend.projector(plan).accumulate_fdk(frames[views], views, volume)
    assert relative_error(volume, expected) < 2e-5


@pytest.mark.parametrize("images", [2, 8, 9, 19])
def test_fan_beam_images_in_one_call_stay_apart(backend, images):
    plan = random_plan(8)
    projector = backend.projector(plan)
    rng = np.random.default_rng(0)
    volumes = rng.random((*plan.grid.native_shape[:2], images), np.float32)
    frames = projector.forward(volumes)
    back = projector.adjoint(frames)
    for image in range(images):
        one = slice(image, image + 1)
        alone = projector.forward(np.ascontiguousarray(volumes[..., one]))
        assert relative_error(frames[:, one], alone) < 1e-5
        assert relative_error(back[..., one], projector.adjoint(alone)) < 1e-5


def test_a_volume_that_reaches_the_source_is_refused():
    scanner = scanner_of(oracle.Scanner(10.0, 50.0, (4, 4), (1, 1), ANGLES))
    with pytest.raises(InputError, match="source_to_axis_mm"):
        Plan(scanner=scanner, grid=Grid(shape=(4, 30, 30), voxel_mm=(1, 1, 1)))
