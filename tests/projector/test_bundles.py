"""FDK from bundles of views, against the exact backprojection and against exact scans of spheres."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.cpu import KERNELS, BundledProjector, CpuBackend
from cbct_mbir.recon import Task, reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from tests import oracle
from tests.builders import relative_error, scan_of, scanner_of, voxelised
from tests.projector.plans import bundled_plan
from tests.scans import AIR, MPIEXEC, run_process, volume_in, write_config


def backprojected(plan, frames, kernels=KERNELS[0], *, bundled=True, chunks=(slice(None),)):
    exact = CpuBackend(kernels).projector(plan)
    projector = BundledProjector(plan, kernels, Bundles.suiting(plan)) if bundled else exact
    volume = np.zeros(plan.grid.native_shape, np.float32)
    for views in chunks:
        projector.accumulate_fdk(frames[views], views, volume)
    return volume


def noise(plan, seed, highest=0.5):
    """Frames of noise with no frequency above `highest`, in cycles a pixel."""
    shape = plan.scanner.frames_shape
    white = np.random.default_rng(seed).standard_normal(shape, np.float32)
    passed = np.hypot(fft.fftfreq(shape[1])[:, None], fft.rfftfreq(shape[2])) <= highest * 2**0.5
    return fft.irfft2(fft.rfft2(white) * passed, shape[1:])


@pytest.mark.parametrize("seed", range(8))
def test_detail_is_kept_and_the_finest_noise_keeps_its_power(seed):
    plan, kernels = bundled_plan(seed), KERNELS[seed % len(KERNELS)]
    for highest, allowed in ((0.05, 0.01), (0.5, 0.2)):
        frames = noise(plan, seed, highest)
        frames *= np.hanning(frames.shape[2]).astype(np.float32) ** 0.25  # as a filtered frame fades out
        exact, near = (backprojected(plan, frames, kernels, bundled=each) for each in (False, True))
        assert relative_error(near, exact) < allowed
        assert near.std() == pytest.approx(exact.std(), rel=allowed / 4)
        assert not near[~plan.takes_part()].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_voxel_does_not_depend_on_the_box_or_the_chunks_that_it_is_made_in(seed):
    plan, rng = bundled_plan(seed), np.random.default_rng(seed)
    frames = noise(plan, seed)
    whole = backprojected(plan, frames)
    first = tuple(int(rng.integers(1, length // 2)) for length in plan.grid.shape)
    box = plan.grid.window(first, tuple(length - 1 for length in plan.grid.shape))
    cut = int(rng.integers(1, len(frames)))
    part = backprojected(replace(plan, grid=box), frames, chunks=(slice(cut, None), slice(0, cut)))
    assert relative_error(part, whole[*plan.grid.place_of(box)]) < 2e-3


def test_the_thread_count_changes_no_bit(monkeypatch):
    plan, volumes = bundled_plan(0), []
    for count in (1, 3):
        monkeypatch.setattr("cbct_mbir.runtime.threads._threads", count)
        volumes.append(backprojected(plan, noise(plan, 0)))
    assert np.array_equal(*volumes)


def circle(views=1200, columns=400, rows=16):
    return oracle.Scanner(
        200.0, 400.0, (rows, columns), (0.4, 0.4), np.arange(views) * 360 / views, (0.3, 1.7)
    )


def test_only_a_large_scan_on_a_steady_circle_is_bundled():
    grid, scanner = Grid(shape=(8, 64, 64), voxel_mm=(0.2, 0.2, 0.2)), scanner_of(circle())
    shuffled = np.random.default_rng(0).permutation(scanner.angles_deg)
    assert Bundles.suiting(Plan(scanner=scanner, grid=grid))
    for other in (
        scanner_of(circle(views=200)),
        scanner_of(circle(columns=200)),
        scanner_of(circle(rows=1)),
        replace(scanner, feed_mm=2.0),
        replace(scanner, angles_deg=tuple(shuffled)),
    ):
        assert Bundles.suiting(Plan(scanner=other, grid=grid)) is None
    for other in (replace(grid, voxel_mm=(1.0, 1.0, 1.0)), replace(grid, center_mm=(0.0, 150.0, 0.0))):
        assert Bundles.suiting(Plan(scanner=scanner, grid=other)) is None


def test_batches_cover_the_views_and_end_between_bundles():
    bundles = Bundles.suiting(
        Plan(scanner=scanner_of(circle()), grid=Grid(shape=(8, 8, 8), voxel_mm=(0.2,) * 3))
    )
    size = np.bincount(bundles.of_view).max()
    for most in (5, size, 3 * size + 4):
        batches = bundles.batches(slice(7, 1100), most)
        assert [view for batch in batches for view in range(1200)[batch]] == list(range(7, 1100))
        assert max(batch.stop - batch.start for batch in batches) <= most
        ends = np.array([batch.stop for batch in batches[:-1]])
        assert (bundles.of_view[ends] != bundles.of_view[ends - 1]).all() == (most >= size)


def test_a_scan_of_spheres_is_as_true_as_by_exact_fdk_and_its_slabs_meet():
    exact, rng = circle(views=900), np.random.default_rng(0)
    places = rng.uniform((16, -6, -0.8, 0.3), (28, 6, 0.8, 1.2), (8, 4))
    spheres = [(0, 0, 0, 34, 0.02), *((*place, 0.02) for place in places)]
    counts = 1e6 * np.exp(-oracle.line_integrals(exact, spheres, samples=2))
    volume = {"shape": [10, 90, 90], "voxel_mm": 0.2, "center_mm": [0, 0, 26]}
    bundled, plain = (
        scan_of(exact, counts, volume=volume, reconstruction={"method": "fdk", "bundle_views": each})
        for each in (True, False)
    )
    near, right = (reconstruct(scan, CpuBackend()) for scan in (bundled, plain))
    truth = voxelised(right.grid, spheres)
    assert 1e-5 < relative_error(near.volume, right.volume) < 0.01
    assert relative_error(near.volume, truth) < 1.02 * relative_error(right.volume, truth)
    slabs = Task.of(bundled, CpuBackend()).in_memory([slice(0, 3), slice(3, 5), slice(5, 10)], Checkpointer())
    assert relative_error(slabs.volume, near.volume) < 2e-5


def test_three_ranks_give_the_volume_of_one_although_they_cut_through_bundles(cli, tmp_path):
    exact = circle(views=910, rows=6)
    counts = AIR * np.exp(
        -oracle.line_integrals(exact, [(0, 0, 0, 30, 0.02), (22, 1, 0, 2, 0.03)], samples=1)
    )
    oracle.write_scan(tmp_path / "scan.h5", np.random.default_rng(0).poisson(counts), exact.degrees)
    volume = {"shape": [4, 70, 50], "voxel_mm": 0.2, "center_mm": [0, 0, 22]}
    config = write_config(tmp_path / "job.yaml", exact, volume=volume, reconstruction={"method": "fdk"})
    job = ["reconstruct", tmp_path / "scan.h5", "-c", config, "--backend", "cpu", "-o"]
    cli.summary(*job, tmp_path / "one.h5")
    cli.summary(*job, tmp_path / "exact.h5", "--set", "reconstruction.bundle_views=false")
    done = run_process(*job, tmp_path / "three.h5", launcher=[MPIEXEC, "-n", 3])
    assert done.returncode == 0, done.stderr
    one, three, plain = (volume_in(tmp_path / f"{name}.h5") for name in ("one", "three", "exact"))
    assert relative_error(three, one) < 0.02 * relative_error(plain, one)
