"""Finding a GPU, compiling for it, checking it, and saying why one is not used."""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest

from cbct_mbir.projector.backends import cuda_backend, select_backend
from cbct_mbir.projector.cuda import first_use
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.cuda import driver
from cbct_mbir.runtime.cuda.compiler import compiled_kernels, target_for
from cbct_mbir.runtime.cuda.errors import GpuWrong
from cbct_mbir.runtime.warnings import collected_warnings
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


def packages_without(folder, name):
    """A PYTHONPATH like this one, but without one of the packages that the `cuda` extra brings."""
    packages = Path(find_spec("pycuda").origin).parents[1]
    (folder / "nvidia").mkdir(parents=True)
    for path in (*packages.iterdir(), *(packages / "nvidia").iterdir()):
        if path.name not in (name, "nvidia"):
            (folder / path.relative_to(packages)).symlink_to(path)
    return str(folder)


@pytest.mark.stand_in
@pytest.mark.parametrize(
    ("environment", "cause", "cure"),
    [
        ({"STAND_IN_BROKEN": "adjoint_3"}, "the GPU differs from the CPU", "report this"),
        ({"STAND_IN_CAPABILITY": "35"}, "compute capability is 3.5", "too old"),
        ({"STAND_IN_CUDA": "11080"}, "the driver runs only CUDA 11", "Update the driver"),
        ({"STAND_IN_MEMORY": "20000"}, "too little free memory", "nvidia-smi"),
        ("pycuda", "PyCUDA is not installed", "environment.yml"),
        ("curand", "libcurand.so.10 is not installed", "environment.yml"),
        ("cuda_nvrtc", "libnvrtc.so.12 is not installed", "environment.yml"),
    ],
)
def test_a_gpu_that_is_not_used_is_a_warning_with_its_cause_and_cure(tmp_path, environment, cause, cure):
    if isinstance(environment, str):
        environment = {"PYTHONPATH": packages_without(tmp_path / "packages", environment)}
    job = [*small_job(tmp_path, method="fdk"), "--json", "--force"]
    summary = json.loads(run_process(*job, **environment).stdout)
    if "lib" in cause and summary["backend"] == "cuda":
        return  # a toolkit on this machine has supplied the library
    (warning,) = summary["warnings"]
    assert (summary["backend"], summary["verdict"]) == ("cpu", "sound")
    assert re.fullmatch(f"There is a GPU, but the CPU is used: .*{cause}.*{cure}.*", warning)
    assert warning in run_process("doctor", **environment).stderr
    done = run_process(*job, "--backend", "cuda", **environment)
    assert (done.returncode, cause in done.stderr) == (2, True)


@pytest.mark.stand_in
@pytest.mark.parametrize(("status", "cause"), [(803, "does not start"), (34, "stub")])
def test_a_driver_that_does_not_start_is_a_warning_only_beside_a_gpu(tmp_path, monkeypatch, status, cause):
    monkeypatch.setattr(driver, "DEVICES", tmp_path)
    monkeypatch.setenv("STAND_IN_START_ERROR", str(status))
    for count in range(2):
        with collected_warnings() as warnings:
            assert select_backend("auto").name == "cpu"
        assert [cause in text for text in warnings] == [True] * count
        (tmp_path / "nvidia0").touch()


@pytest.mark.stand_in
def test_cuda_12s_compiler_is_taken_though_cuda_13s_comes_first(tmp_path):
    """So a V100 still works after another package has brought CUDA 13."""
    (newer := tmp_path / "nvidia/cu13/lib/libnvrtc.so.13").parent.mkdir(parents=True)
    subprocess.run(["gcc", "-shared", "-x", "c", os.devnull, "-o", newer], check=True)
    path = f"{tmp_path}:{os.environ['PYTHONPATH']}"
    done = run_process("doctor", "--json", PYTHONPATH=path, STAND_IN_CAPABILITY="70")
    assert json.loads(done.stdout)["backends"]["cuda"]["passed"]


@pytest.mark.stand_in
def test_instances_of_one_card_are_told_apart(monkeypatch):
    monkeypatch.setenv("STAND_IN_DEVICES", "2")
    first, second = cuda_backend(0), cuda_backend(1)
    assert first.gpu.device.pci_bus_id() == second.gpu.device.pci_bus_id()
    assert first.identity != second.identity


@pytest.mark.cuda
@pytest.mark.parametrize(
    "cut_off", ["gpu.__enter__()", "gpu.pushes += 1", "gpu.__enter__(); gpu.__enter__()"]
)
def test_a_signal_beside_a_push_or_a_pop_does_not_abort_the_exit(cut_off):
    script = f"from cbct_mbir.runtime.cuda.gpu import open_gpu; gpu = open_gpu(0); {cut_off}; exit(130)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "")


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
        ("0,2", [], 0, "One GPU of 2 is used. `mpiexec -n 2 cbct-mbir reconstruct"),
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


def test_without_a_gpu_auto_says_why_and_cuda_says_how(cli, tmp_path, monkeypatch):
    def missing(name):
        raise OSError(f"{name}: cannot open shared object file")

    monkeypatch.setattr(driver, "ctypes", SimpleNamespace(**vars(driver.ctypes) | {"CDLL": missing}))
    monkeypatch.setattr(driver, "DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    job = [*small_job(tmp_path, method="fdk"), "--force", "--strict", "--backend"]
    assert "`cuda` extra" in cli.refusal(*job, "cuda")
    log = cli.invoke(*job, "auto").stderr
    assert "No GPU is used: this machine shows no NVIDIA GPU" in log
    assert "Warning" not in log
    (tmp_path / "nvidia0").touch()
    result = cli.invoke(*job, "auto")
    assert re.search("Warning: There is a GPU.*driver does not load.*--nv", result.stderr)
    assert result.exit_code == 0  # the volume is as sound as ever
