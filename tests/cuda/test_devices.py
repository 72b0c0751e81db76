"""Finding a GPU, compiling for it, checking it, and saying why one is not used."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

from cbct_mbir.projector.backends import cuda_backend, select_backend
from cbct_mbir.projector.cuda import first_use
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.cuda.compiler import compiled_kernels, target_for
from cbct_mbir.runtime.cuda.driver import GpuWrong
from tests.builders import relative_error
from tests.scans import MPIEXEC, run_process, small_job, volume_in


def kernel_names():
    return re.findall(r"\.entry (\w+)", compiled_kernels("compute_80")[0].decode())


@pytest.mark.cuda
@pytest.mark.parametrize("architecture", ["sm_70", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_without_spills(architecture):
    _, log = compiled_kernels(architecture, "--ptxas-options=-v")
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}


@pytest.mark.stand_in
def test_the_first_use_notices_any_kernel_that_is_broken(backend, monkeypatch):
    assert len(kernel_names()) > 20
    for name in kernel_names():
        backend.claim_memory(1)  # drops the buffers that hold the right results from the last round
        monkeypatch.setenv("STAND_IN_BROKEN", name)
        with pytest.raises(GpuWrong):
            first_use.check_against_cpu(backend, backend.array_ops(0, 1, 1))


@pytest.mark.stand_in
@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"STAND_IN_BROKEN": "adjoint_3"}, "the GPU differs from the CPU"),
        ({"STAND_IN_CAPABILITY": "35"}, "compute capability is 3.5"),
    ],
)
def test_a_gpu_that_cannot_be_used_gives_way_with_a_warning(tmp_path, environment, message):
    job = [*small_job(tmp_path, method="fdk"), "--json", "--force"]
    done = run_process(*job, **environment)
    assert json.loads(done.stdout)["backend"] == "cpu"
    assert re.search(f"Warning: There is a GPU.*{message}", done.stderr)
    done = run_process(*job, "--backend", "cuda", **environment)
    assert (done.returncode, message in done.stderr) == (2, True)


@pytest.mark.stand_in
def test_a_new_gpu_needs_no_nvcc_and_no_cache(cli, tmp_path):
    assert target_for(990).startswith("compute_")
    bare = {"PATH": "", "CUDA_HOME": "", "XDG_CACHE_HOME": os.devnull, "STAND_IN_CAPABILITY": "990"}
    report = tmp_path / "report.json"
    done = run_process(*small_job(tmp_path, method="fdk"), "--json", STAND_IN_REPORT=str(report), **bare)
    assert json.loads(done.stdout)["backend"] == "cuda", done.stderr
    cli.summary(*small_job(tmp_path, "cpu.h5", method="fdk"), "--backend", "cpu")
    volume = volume_in(tmp_path / "volume.h5")
    assert relative_error(volume, volume_in(tmp_path / "cpu.h5")) < 1e-5
    assert volume.nbytes <= json.loads(report.read_text())["bytes_from_device"] < 1.2 * volume.nbytes


@pytest.mark.cuda
def test_there_is_one_back_end_a_device(backend):
    assert cuda_backend() is cuda_backend(0) is backend
    assert backend.gpu.driver.Context.get_current() is None


@pytest.mark.stand_in
def test_ranks_on_one_gpu_divide_its_memory(backend):
    class Three(Communicator):
        def allgather(self, value):
            return [value] * 3

    assert 3 * select_backend("cuda", ranks=Three()).room == pytest.approx(select_backend("cuda").room)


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
@pytest.mark.parametrize("missing", ["libcuda.so.1", "libnvrtc.so.12"])
def test_what_is_missing_is_named(tmp_path, missing):
    folders = [f for f in os.environ["LD_LIBRARY_PATH"].split(":") if not Path(f, missing).exists()]
    done = run_process(
        *small_job(tmp_path, method="fdk"), "--backend", "cuda", LD_LIBRARY_PATH=":".join(folders)
    )
    is_installed_elsewhere = done.returncode == 0
    assert is_installed_elsewhere or (done.returncode, "does not load" in done.stderr) == (2, True), (
        done.stderr
    )


@pytest.mark.stand_in
def test_each_rank_takes_its_own_gpu_and_the_cpu_resumes_their_solve(cli, tmp_path):
    options = ["--json", "--resume", "--force"]
    done = run_process(
        *small_job(tmp_path, max_iterations=2), *options, launcher=[MPIEXEC, "-n", "2"], STAND_IN_DEVICES="2"
    )
    assert json.loads(done.stdout)["backend"] == "cuda"
    assert "Rank 0: CUDA, GPU 0" in done.stderr
    assert "Rank 1: CUDA, GPU 1" in done.stderr
    for output, resumed_from in [("volume.h5", 2), ("alone.h5", None)]:
        job = small_job(tmp_path, output, max_iterations=4)
        assert cli.summary(*job, *options[1:], "--backend", "cpu")["resumed_from"] == resumed_from
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4


@pytest.mark.cuda
def test_doctor_confirms_the_gpu_and_times_it(cli):
    found = cli.summary("doctor", "--benchmark")["backends"]["cuda"]
    assert found["passed"]
    assert {"forward_giga_voxel_views_per_s", "to_device_gb_per_s"} < set(found["rates"])
    assert min(found["rates"].values()) > 0


@pytest.mark.stand_in
def test_doctor_fails_on_a_wrong_gpu():
    done = run_process("doctor", "--json", STAND_IN_BROKEN="fdk_2")
    assert (done.returncode, json.loads(done.stdout)["backends"]["cuda"]["passed"]) == (1, False)


def test_without_pycuda_auto_says_why_and_cuda_says_how(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pycuda", None)
    job = small_job(tmp_path, method="fdk")
    assert "`cuda` extra" in cli.refusal(*job, "--backend", "cuda")
    assert "No GPU is used: PyCUDA is not installed" in cli.invoke(*job, "--backend", "auto").stderr
