"""What macOS lacks of Linux has a fallback."""

import os

import numpy as np

from cbct_mbir.runtime import memory, threads
from tests.scans import small_job, volume_in


def test_a_job_runs_without_affinity_proc_or_cgroups(cli, tmp_path, monkeypatch):
    cli.summary(*small_job(tmp_path, "linux.h5"))
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    for name in ("PROC", "CGROUPS"):
        monkeypatch.setattr(memory, name, tmp_path / "absent")
    assert threads.usable_cores() == os.cpu_count()
    cli.summary(*small_job(tmp_path))
    np.testing.assert_array_equal(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "linux.h5"))
