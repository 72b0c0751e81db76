"""Run under mpiexec by test_split.py: each rank's part of a result, against the whole made by one process."""

import tracemalloc
from dataclasses import replace

import numpy as np
from scipy import fft

from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import Task
from cbct_mbir.recon.learned import training
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime import split_ops, threads
from cbct_mbir.runtime.array_ops import HOST
from cbct_mbir.runtime.mpi import joined_ranks
from tests.builders import relative_error, scan_of
from tests.scans import AIR, EXACT, small_frames

BLUR = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9}
STEPS = {"tolerance": 0, "max_iterations": 3}
HUBER = {"method": "one-stage", "penalty": "huber", "non_negative": True, "resolution_mm": 1.0, **STEPS}
TWO_PLANES = {"shape": [4, 2, 20], "voxel_mm": 0.5}  # fewer than the ranks
CASES = {
    "huber": {"reconstruction": HUBER},
    "a region": {"reconstruction": STEPS, "volume": {"shape": [3, 9, 8], "center_mm": [1, -4, 2]}},
    "two planes": {"reconstruction": {**HUBER, "extend_grid": False}, "volume": TWO_PLANES},
    "two planes by fdk": {"reconstruction": {"method": "fdk"}, "volume": TWO_PLANES},
    "learned": {"reconstruction": {"penalty": "learned", "prior_weight": 1, **STEPS}},
    "two planes by the network": {"reconstruction": {"method": "learned-fdk"}, "volume": TWO_PLANES},
}


def check_transform(ranks):
    split_ops.TRANSPOSED_VOXELS = 40
    volume = np.random.default_rng(0).random((11, 5, 7), np.float32)
    own = ranks.own_part(len(volume))
    found = split_ops.split_over(ranks, HOST, len(volume)).cosine_transform(volume[own].copy())
    assert relative_error(found, fft.dctn(volume, norm="ortho")[own]) < 1e-5
    split_ops.TRANSPOSED_VOXELS = 1 << 14


def check_volumes(ranks):
    for name, sections in CASES.items():
        scan = scan_of(EXACT, small_frames(), AIR, system=BLUR, **sections)
        task = Task.of(scan, CpuBackend(), ranks)
        slabs = threads.equal_parts(task.visible.shape[0], 2 if name == "a region" else 1)
        found = task.in_memory(slabs, Checkpointer())
        if ranks.rank == 0:
            expected = Task.of(scan, CpuBackend()).in_memory(slabs, Checkpointer())
            assert relative_error(found.volume, expected.volume) < 1e-4, name
            for section, whole in zip(found.before, expected.before, strict=True):
                assert relative_error(section, whole) < 1e-4, name
            np.testing.assert_allclose(
                found.history.get("cost", 0), expected.history.get("cost", 0), rtol=1e-4
            )


def check_memory(ranks):
    """Of the arrays alone, from the first image to the last slice that is passed on."""
    few = replace(EXACT, degrees=EXACT.degrees[::4])
    sections = {
        "volume": {"voxel_mm": 0.2},
        "reconstruction": {"beta": 1e4, "tolerance": 0, "max_iterations": 2, "metal": False},
    }
    scan = scan_of(few, small_frames()[::4], AIR, system=BLUR, **sections)

    def peak(*together):
        task = Task.of(scan, CpuBackend(), *together)
        tracemalloc.start()
        task.method.slab(slice(0, task.visible.shape[0]), Checkpointer())
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert max(ranks.allgather(peak(ranks))) < 0.45 * ranks.from_root(peak)


if __name__ == "__main__":
    with joined_ranks(1) as joined:
        training.MOST_STEPS = 10
        threads.BLOCK_ELEMENTS = 4000  # several blocks to a rank
        for check in (check_transform, check_volumes, check_memory):
            check(joined)
