import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.cuda.device import SOURCES, kernel_folder
from cbct_mbir.recon import reconstruct
from tests import oracle
from tests.builders import relative_error, scan_of, scanner_of
from tests.scans import EXACT, MPIEXEC, SPHERES, run_process, small_job


@pytest.mark.cuda
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("source", SOURCES)
def test_kernels_compile_without_spills(architecture, source, tmp_path):
    nvcc = Path(os.environ["CUDA_HOME"], "bin", "nvcc")
    options = ["--cubin", "-std=c++17", f"-arch={architecture}", "-Xptxas", "-v,-warn-spills,-Werror"]
    done = subprocess.run(
        [nvcc, *options, kernel_folder() / source, "-o", tmp_path / "k"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", done.stderr)) == {"0"}


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["fdk", "deblurred-fdk", "uncorrelated", "correlated", "one-stage"])
def test_reconstructions_agree_with_the_cpu(backend, method):
    photons = oracle.detect(oracle.line_integrals(EXACT, SPHERES, 2), EXACT.pixel, 0.7, 0.9)[1]
    settings = {"method": method, "tolerance": 0, "max_iterations": 4}
    scan = scan_of(
        EXACT,
        photons,
        system={"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9},
        reconstruction=settings,
    )
    assert relative_error(reconstruct(scan, backend).volume, reconstruct(scan, CpuBackend()).volume) < 1e-5


@pytest.mark.cuda
def test_buffers_live_across_calls(backend):
    grid = Grid(shape=(8, 12, 12), voxel_mm=(1, 1, 1))
    projector = backend.projector(Plan(scanner=scanner_of(EXACT), grid=grid))
    frames = projector.forward(np.ones(grid.native_shape, np.float32))
    buffers = list(backend.memory.buffers)
    projector.forward(projector.adjoint(frames))
    assert all(new is old for new, old in zip(backend.memory.buffers, buffers, strict=True))


@pytest.mark.stand_in
def test_small_memory_splits_by_views_and_by_slabs(backend, monkeypatch):
    monkeypatch.setenv("STAND_IN_MEMORY", "60000")
    plan = Plan(scanner=scanner_of(EXACT), grid=Grid(shape=(20, 30, 30), voxel_mm=(0.6, 0.6, 0.6)))
    with backend.working() as memory:
        memory.release()
        layout = memory.lay_out(plan.grid.native_shape, plan.scanner.frames_shape)
    assert layout.slab_rows < 30
    assert layout.views < plan.scanner.views
    volume = np.random.default_rng(0).random(plan.grid.native_shape, np.float32)
    split, whole = backend.projector(plan), CpuBackend().projector(plan)
    assert relative_error(split.adjoint(split.forward(volume)), whole.adjoint(whole.forward(volume))) < 1e-5


@pytest.mark.stand_in
def test_offsets_past_2_to_the_31(backend, monkeypatch):
    """One launch on a 9 GB slab, of which only the last row of voxels is ever touched."""
    monkeypatch.setenv("STAND_IN_MEMORY", str(12 << 30))
    exact = oracle.Scanner(600.0, 1200.0, (8, 16), (0.2, 0.2), np.array([0.0]))
    grid = Grid(shape=(1024, 1100, 2048), voxel_mm=(0.1, 0.1, 0.1), center_mm=(0, -54.95, 0))
    plan = Plan(scanner=scanner_of(exact), grid=grid, radius_mm=0.09)
    projector, last_row, frames = (
        backend.projector(plan),
        np.ones((2048, 1024), np.float32),
        np.zeros((16, 8), np.float32),
    )
    with backend.working() as memory:
        layout = memory.lay_out(grid.native_shape, plan.scanner.frames_shape)
        memory.upload(layout.spans, projector.spans)
        memory.upload(layout.poses, projector.poses)
        memory.upload(layout.slab + 1099 * last_row.nbytes, last_row)
        memory.clear(layout.staged, frames.size)
        addresses = (layout.slab, layout.staged, layout.spans, layout.poses)
        backend.launch("forward", 8, 16, 1, *addresses, plan.packed(1024), 0, 1100, projector.slack)
        memory.add_to(frames, layout.staged)
        memory.release()
    assert 1099 * last_row.size > 2**31
    np.testing.assert_allclose(frames[7:9], 0.1, rtol=1e-3)


@pytest.mark.stand_in
@pytest.mark.parametrize(
    ("visible", "options", "status", "message"),
    [
        ("0,1,2", ["--device", 2], 0, "stand-in 2"),
        ("2,1", ["--device", 1], 0, "stand-in 1"),
        ("2", [], 0, "stand-in 2"),
        ("", [], 0, "No GPU is used: the driver finds no GPU"),
        ("", ["--backend", "cuda"], 2, "CUDA_VISIBLE_DEVICES"),
        ("1", ["--device", 1], 2, "GPU 1 was asked for, but 1 are visible"),
    ],
)
def test_the_device_is_chosen_as_asked(tmp_path, visible, options, status, message):
    done = run_process(
        *small_job(tmp_path, method="fdk"), *options, STAND_IN_DEVICES="3", CUDA_VISIBLE_DEVICES=visible
    )
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr


@pytest.mark.stand_in
@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"LD_LIBRARY_PATH": ""}, "driver does not load"),
        ({"PATH": "", "CUDA_HOME": ""}, "nvcc is not on the PATH"),
    ],
)
def test_what_is_missing_is_named(tmp_path, environment, message):
    done = run_process(*small_job(tmp_path, method="fdk"), "--backend", "cuda", **environment)
    has_real_driver = message.startswith("driver") and done.returncode == 0
    assert has_real_driver or (done.returncode, message in done.stderr) == (2, True), done.stderr


@pytest.mark.stand_in
def test_each_rank_takes_its_own_gpu(tmp_path):
    done = run_process(
        *small_job(tmp_path, max_iterations=2), "--json", launcher=[MPIEXEC, "-n", "2"], STAND_IN_DEVICES="2"
    )
    assert json.loads(done.stdout)["backend"] == "cuda"
    assert "Rank 0: CUDA, GPU 0" in done.stderr
    assert "Rank 1: CUDA, GPU 1" in done.stderr


@pytest.mark.cuda
def test_doctor_confirms_the_gpu(cli):
    assert cli.summary("doctor")["backends"]["cuda"]["passed"]


def test_without_pycuda_auto_says_why_and_cuda_says_how(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pycuda", None)
    job = small_job(tmp_path, method="fdk")
    assert "`cuda` extra" in cli.refusal(*job, "--backend", "cuda")
    assert "No GPU is used: PyCUDA is not installed" in cli.invoke(*job, "--backend", "auto").stderr
