import signal
from dataclasses import replace

import numpy as np
import pytest

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import KERNELS, CpuBackend
from tests import oracle
from tests.builders import scanner_of
from tests.projector.plans import symmetric_plan


def projector_of(shape, frame, views, **options):
    exact = oracle.Scanner(600.0, 1200.0, frame, (0.2, 0.2), np.linspace(0, 360, views, endpoint=False))
    grid = Grid(shape=shape, voxel_mm=(0.1, 0.1, 0.1))
    return CpuBackend().projector(Plan(scanner=scanner_of(exact), grid=grid, **options))


@pytest.mark.parametrize("kernels", KERNELS)
def test_views_that_share_footprints_give_what_each_does_alone(kernels):
    backend = CpuBackend(kernels)
    for seed in range(48):
        plan, rng = symmetric_plan(seed), np.random.default_rng(seed)
        volume, frames = (
            rng.random(shape(1), np.float32) for shape in (plan.volume_shape, plan.frames_shape)
        )
        alone = [
            backend.projector(replace(plan, scanner=plan.scanner.select_views([view])))
            for view in range(len(frames))
        ]
        together = backend.projector(plan)
        for result, right in (
            (together.forward(volume), np.concatenate([each.forward(volume) for each in alone])),
            (
                together.adjoint(frames),
                sum(each.adjoint(y[None]) for each, y in zip(alone, frames, strict=True)),
            ),
        ):
            assert np.abs(result - right).max() <= 1e-4 * right.max(), seed


@pytest.mark.parametrize("views", [37, 38, 40])
def test_the_thread_count_changes_no_bit(monkeypatch, views):
    projector = projector_of((20, 40, 40), (24, 60), views)
    volume = np.random.default_rng(0).random((40, 40, 20), np.float32)
    results = []
    for count in (1, 3):
        monkeypatch.setattr("cbct_mbir.runtime.threads._threads", count)
        results.append(projector.adjoint(projector.forward(volume)))
    np.testing.assert_array_equal(*results)


def test_a_signal_stops_a_projection_part_way():
    projector = projector_of((200, 400, 400), (8, 600), 2000)
    volume = np.zeros((400, 400, 200), np.float32)
    frames = np.ones((2000, 8, 600), np.float32)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            projector.accumulate_fdk(frames, slice(None), volume)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert volume[200, 200, 100] < 1900  # all the views would have given 2000


def test_voxels_past_2_to_the_31_are_reached():
    # Untouched zeros take no memory, and only the few columns near the axis are visited.
    exact = oracle.Scanner(600.0, 1200.0, (8, 16), (0.2, 0.2), np.array([0.0, 90.0]))
    grid = Grid(shape=(1024, 1100, 2048), voxel_mm=(0.1, 0.1, 0.1), center_mm=(0, -54.0, 0))
    projector = CpuBackend().projector(Plan(scanner=scanner_of(exact), grid=grid, radius_mm=0.3))
    try:
        volume = projector.adjoint(np.ones((2, 8, 16), np.float32))
    except MemoryError:
        pytest.skip("this system will not map 9 GB")
    assert np.ravel_multi_index((1090, 1024, 512), volume.shape) > 2**31
    assert volume[1090, 1024, 512] == pytest.approx(0.2, rel=1e-2)  # a 0.1 mm chord in each view
    chords = projector.forward(volume)[:, 4].max(axis=1)
    np.testing.assert_allclose(chords, 0.6 * 0.2, rtol=2e-2)


def test_arrays_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="do not match"):
        projector_of((4, 8, 8), (6, 12), 3).forward(np.zeros((8, 7, 4), np.float32))
