"""Jobs on a GPU that is too small for them."""

import json

import numpy as np
import pytest

from benchmarks.gpu_traffic import Report
from cbct_mbir.recon.learned.denoiser import Denoiser
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients
from cbct_mbir.runtime.cuda.array import DeviceArray
from tests import oracle
from tests.builders import relative_error
from tests.scans import small_job, volume_in, write_config

pytestmark = pytest.mark.stand_in

TALL = oracle.Scanner(400.0, 800.0, (112, 24), (1.0, 1.0), np.arange(0, 360, 12.0))
AIR = 20000.0


def tall_job(folder, output, *, noisy=True, **settings):
    """The arguments of `reconstruct`, for a column of spheres drawn at random."""
    rng = np.random.default_rng(5)
    spheres = [(*rng.uniform(-1, 1, 2), z, rng.uniform(2.5, 4), 0.03) for z in np.arange(-24, 25, 6.0)]
    clean, counts = oracle.detect(oracle.line_integrals(TALL, spheres, 2), TALL.pixel, 0.7, 0.9, AIR)
    scan = folder / f"scan-{noisy}.h5"
    if not scan.exists():
        oracle.write_scan(scan, counts if noisy else clean, TALL.degrees)
    system = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9}
    config = write_config(
        folder / "job.yaml", TALL, scan={"air_level": AIR}, system=system, reconstruction=settings
    )
    return ["reconstruct", scan, "-c", config, "-o", folder / output]


@pytest.fixture
def iterations(monkeypatch):
    """For each iteration but a solve's first: is it on the GPU, and how many volumes cross the bus?"""
    seen, iterate = [], ConjugateGradients.iterate

    def watched(solver, state, *arguments):
        before = Report.now()
        iterate(solver, state, *arguments)
        moved = Report.now().to_device + Report.now().from_device - before.to_device - before.from_device
        if state.iterations > 1:
            seen.append((isinstance(state.volume, DeviceArray), moved / (4 * state.volume.size)))

    monkeypatch.setattr(ConjugateGradients, "iterate", watched)
    return seen


@pytest.mark.parametrize(
    "settings",
    [{"method": "correlated"}, {"method": "one-stage"}, {"method": "correlated", "penalty": "huber"}],
)
def test_a_solve_that_does_not_fit_goes_in_slabs_on_the_gpu(cli, tmp_path, with_memory, iterations, settings):
    job = tall_job(tmp_path, "gpu.h5", **settings)
    whole = cli.summary("inspect", *job[1:4])["plan"]
    assert (whole["slabs"], whole["runs_on"]) == (
        1,
        {"corrections": "cpu", "projections": "cuda", "solve": "cuda"},
    )
    with_memory(0.85 * whole["gpu_memory_gib"] * 2**30)
    plan = cli.summary("inspect", *job[1:4])["plan"]
    assert plan["slabs"] > 1 and plan["runs_on"] == whole["runs_on"]
    assert plan["gpu_available_gib"] < plan["gpu_memory_gib"] == whole["gpu_memory_gib"]

    log = cli.invoke(*job).stderr
    assert "On the GPU: projections, solve. On the CPU: corrections." in log
    assert "So it goes in slabs." in log and "Warning" not in log
    assert len(iterations) > 4 and all(is_there and volumes < 0.1 for is_there, volumes in iterations)

    summary = cli.summary(*tall_job(tmp_path, "cpu.h5", **settings), "--backend", "cpu")
    same = settings | {key: summary[key] for key in ("beta", "huber_threshold_per_mm") if key in summary}
    cli.summary(*tall_job(tmp_path, "clean.h5", noisy=False, **same), "--backend", "cpu")
    gpu, cpu, clean = (volume_in(tmp_path / f"{name}.h5") for name in ("gpu", "cpu", "clean"))
    assert summary["slabs"] == 1
    assert np.sqrt(np.mean((gpu - cpu) ** 2, axis=(1, 2))).max() < 0.1 * (cpu - clean)[clean > 0.01].std()


@pytest.mark.parametrize(("share", "settings"), [(0.1, {}), (0.85, {"extend_grid": False})])
def test_where_slabs_cannot_help_the_host_keeps_the_arrays_and_the_log_says_so(
    cli, tmp_path, with_memory, iterations, share, settings
):
    job = tall_job(tmp_path, "gpu.h5", max_iterations=2, tolerance=0, **settings)
    with_memory(share * cli.summary("inspect", *job[1:4])["plan"]["gpu_memory_gib"] * 2**30)
    plan = cli.summary("inspect", *job[1:4])["plan"]
    assert (plan["slabs"], plan["runs_on"]["solve"], plan["runs_on"]["projections"]) == (1, "cpu", "cuda")
    log = cli.invoke(*job).stderr
    assert "On the GPU: projections. On the CPU: corrections, solve." in log and "no slabs would fit" in log


@pytest.mark.parametrize("job_in", [tall_job, small_job])
def test_the_log_says_where_the_solve_really_runs(cli, tmp_path, with_memory, iterations, job_in):
    """At sizes around the least that holds it, with a method that is still to be chosen."""
    job, places = [*job_in(tmp_path, "gpu.h5", max_iterations=2, tolerance=0), "--force"], set()
    needed = cli.summary("inspect", *job[1:4])["plan"]["gpu_memory_gib"] * 2**30
    for share in np.random.default_rng(6).uniform(0, 0.15, 7) + np.arange(0.25, 1.2, 0.15):
        with_memory(share * needed)
        iterations.clear()
        is_said = "On the GPU: projections, solve." in cli.invoke(*job).stderr
        assert {is_there for is_there, _ in iterations} == {is_said}, share
        places.add(is_said)
    assert places == {False, True}


def test_a_resumed_solve_keeps_its_checkpoint_on_a_smaller_gpu(cli, tmp_path, with_memory):
    job = [*tall_job(tmp_path, "gpu.h5", max_iterations=1), "--resume", "--force"]
    cli.summary(*job)
    with_memory(0.85 * cli.summary("inspect", *job[1:4])["plan"]["gpu_memory_gib"] * 2**30)
    result = cli.invoke(*job, "--set", "reconstruction.max_iterations=2", "--json")
    assert json.loads(result.stdout)["resumed_from"] == 1
    assert "resumed or steered is not cut up" in result.stderr


@pytest.mark.parametrize(("memory", "place"), [(1 << 30, "cuda"), (1 << 24, "cpu")])
def test_the_network_runs_where_the_plan_says(cli, tmp_path, with_memory, monkeypatch, memory, place):
    monkeypatch.setattr("cbct_mbir.recon.learned.training.MOST_STEPS", 10)
    launches, apply = [], Denoiser.__call__

    def counted(*arguments):
        before, result = Report.now().launches, apply(*arguments)
        launches.append(Report.now().launches - before)
        return result

    monkeypatch.setattr(Denoiser, "__call__", counted)
    with_memory(memory)
    job = small_job(tmp_path, method="learned-fdk")
    runs_on = cli.summary("inspect", *job[1:4])["plan"]["runs_on"]
    cli.summary(*job)
    assert (runs_on["training"], runs_on["network"], any(launches)) == ("cpu", place, place == "cuda")
    cli.summary(*small_job(tmp_path, "cpu.h5", method="learned-fdk"), "--backend", "cpu")
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "cpu.h5")) < 1e-5
