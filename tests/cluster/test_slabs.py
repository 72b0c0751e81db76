"""Jobs that are done in slabs: their volumes, their files, and going on after a kill."""

import json
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import SimpleITK

import cbct_mbir
from cbct_mbir.api.values import opened
from cbct_mbir.estimate import Request, calibrate
from cbct_mbir.io.formats.hdf5 import FrameStack
from cbct_mbir.io.volumes.growing import GrowingVolume
from cbct_mbir.physics.filters import Filter
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import Task, methods
from cbct_mbir.recon.deblur import deblurred
from cbct_mbir.recon.memory import LIBRARIES, Workload
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.threads import equal_parts
from cbct_mbir.settings import Config
from tests import oracle, orbits
from tests.builders import relative_error, scan_of, scanner_of
from tests.kills import kill, three_slabs
from tests.scans import EXACT, command_line, small_frames, small_job, volume_in, write_config

TALL = oracle.Scanner(120.0, 240.0, (80, 32), (1.0, 1.0), np.arange(0, 360, 7.5))
BLUR = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9, "photons_per_count": 1}
FDK = "--set=reconstruction.method=fdk"


@cache
def tall_frames():
    """A column of balls, whose faces lie near the seams, with only air above them."""
    balls = [(0.1 * z, 1, z, 5.0, 0.03) for z in (-19, -11, -4, 3)] + [(-2, -1, -9, 1.5, 0.05)]
    return oracle.detect(oracle.line_integrals(TALL, balls, 2), TALL.pixel, 0.7, 0.9, 1e4)


def whole_and_in_slabs(frames, config, count=4):
    with opened(frames, config) as source:
        needs_gain = source.config.reconstruction.method != "fdk"
        scan = calibrate(Request.of(source.raw, source.config, needs_gain=needs_gain, for_volume=True))[1]
        task = Task.of(scan, CpuBackend())
        return [task.in_memory(equal_parts(task.visible.shape[0], n), Checkpointer()) for n in (1, count)]


def tall_config(**sections):
    geometry = {**TALL.config(), "angles_deg": TALL.degrees}
    config = {
        "geometry": geometry,
        "scan": {"air_level": 1e4},
        "system": BLUR,
        "reconstruction": {},
        "volume": {},
    }
    return {name: {**keys, **sections.get(name, {})} for name, keys in config.items()}


@pytest.mark.parametrize(
    "sections",
    [
        {"reconstruction": {"window": "hann"}, "scan": {"columns": [6, 28], "binning": 2, "scatter": 0.1}},
        {"geometry": {"tilt_deg": 2, "shifts_px": np.sin(np.arange(96)).reshape(48, 2)}},
        {"geometry": {"shifts_px": 2 * np.cos(np.arange(96)).reshape(48, 2)}, "scan": {"flip": ["rows"]}},
        {"reconstruction": {"method": "wiener-fdk"}},
        {"reconstruction": {"method": "deblurred-fdk"}, "volume": {"shape": [50, 9, 40], "voxel_mm": 1.1}},
    ],
)
def test_fdk_in_slabs_is_exact(sections, monkeypatch):
    monkeypatch.setattr(
        "cbct_mbir.estimate.frames.survey.KEPT_BYTES", 48 * 400
    )  # the repairs, and not the frames
    frames = tall_frames()[1].copy()
    frames[:, 19:21, 12], frames[5, 40, 20], frames[7, 60] = 0, 1e5, np.nan
    sections = {**sections, "reconstruction": {"method": "fdk", **sections.get("reconstruction", {})}}
    whole, slabs = whole_and_in_slabs(frames, tall_config(**sections))
    assert np.abs(slabs.volume - whole.volume).max() < 1e-4 * whole.volume.max()
    monkeypatch.undo()
    assert relative_error(cbct_mbir.reconstruct(frames, tall_config(**sections)).values, whole.volume) < 1e-6


def test_a_slab_of_wiener_fdk_deblurs_only_the_rows_near_it(monkeypatch):
    exact = replace(TALL, sad=1200.0, sdd=2400.0, shape=(400, 32))
    balls = [(1, 0, z, 5.0, 0.03) for z in np.random.default_rng(0).uniform(-95, 95, 12)]
    frames = oracle.detect(oracle.line_integrals(exact, balls), exact.pixel, 0.7, 0.9, 1e4)[1]
    heights, forward, slab = [], Filter.forward, methods.FilteredBackprojection.slab
    monkeypatch.setattr(Filter, "forward", lambda *a: heights.append(a[1].shape[1]) or forward(*a))
    monkeypatch.setattr(methods.FilteredBackprojection, "slab", lambda *a: heights.clear() or slab(*a))
    config = tall_config(geometry=exact.config(), reconstruction={"method": "wiener-fdk"})
    whole, slabs = whole_and_in_slabs(frames, config)
    assert 0 < max(heights) < 200
    assert np.abs(slabs.volume - whole.volume).max() < 1e-4 * whole.volume.max()


@pytest.mark.parametrize("method", ["fdk", "deblurred-fdk", "wiener-fdk", "learned-fdk"])
def test_an_everyday_scan_goes_in_slabs_on_a_small_laptop(method, monkeypatch):
    monkeypatch.setattr("cbct_mbir.recon.memory.thread_count", lambda: 8)
    exact = oracle.Scanner(400.0, 800.0, (2000, 2000), (0.1, 0.1), np.arange(1800) / 5)
    config = Config.model_validate({"reconstruction": {"method": method}})
    work = Workload(scanner=scanner_of(exact), config=config)
    assert work.least_bytes() < 4 << 30 < work.bytes_needed(slice(0, 2000))
    assert len(work.slabs(4 << 30)) < 70


def test_deblurring_a_few_rows_of_many_views_holds_few_whole_frames(monkeypatch):
    monkeypatch.setattr("cbct_mbir.runtime.threads._threads", 1)
    exact = replace(TALL, shape=(400, 400))
    scan = scan_of(exact, np.ones((48, 400, 400), np.float32), system=BLUR)
    read = deblurred(scan).select_rows(slice(200, 204)).transmission
    tracemalloc.start()
    frames, peak = read(slice(0, 48)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames.shape == (48, 4, 400)
    assert peak < 8 * np.float32().nbytes * 400**2


def test_fdk_of_a_wandering_helix_in_slabs_is_exact(monkeypatch):
    monkeypatch.setattr("cbct_mbir.runtime.chunks.CHUNK_PIXELS", 1)  # so that slabs pass over some chunks
    vectors = orbits.ORBITS["wandering helix"][0][::3].reshape(-1, 12)
    frames, config = (
        orbits.frames_of("wandering helix")[::3],
        orbits.config_of({"vectors": vectors}, method="fdk"),
    )
    whole, slabs = whole_and_in_slabs(frames, config)
    assert relative_error(slabs.volume, whole.volume) < 1e-4


@pytest.mark.parametrize(
    ("settings", "binning"), [({}, 1), ({"penalty": "huber", "resolution_mm": 1.5}, [1, 2])]
)
def test_a_solve_in_slabs_shows_no_seam(settings, binning, caplog):
    clean, noisy = tall_frames()
    whole, slabs = whole_and_in_slabs(noisy, tall_config(reconstruction=settings, scan={"binning": binning}))
    without_noise = cbct_mbir.reconstruct(
        clean, whole.config.model_dump(mode="json", exclude_defaults=True)
    ).values
    body = without_noise > 0.01
    noise = (whole.volume - without_noise)[body].std()
    assert np.sqrt(np.mean((slabs.volume - whole.volume) ** 2, axis=(1, 2))).max() < 0.1 * noise
    assert slabs.summary["beta"] == pytest.approx(whole.summary["beta"], rel=1e-3)
    assert slabs.summary["misfit"] == pytest.approx(whole.summary["misfit"], rel=0.1)
    assert slabs.summary["converged"] and slabs.summary["slabs"] == 4
    assert "Not converged" not in caplog.text


@pytest.fixture
def in_three_slabs(monkeypatch):
    monkeypatch.setattr(Workload, "slabs", three_slabs)


@pytest.mark.parametrize(
    "output", ["v.h5", "v.tif", "v.nii", "v.nrrd", "v.mha", "v.nii.gz", "v.ome.zarr", "tiff-slices", "dicom"]
)
def test_slabs_go_to_every_format(cli, tmp_path, in_three_slabs, monkeypatch, output):
    inodes, finish = [], GrowingVolume.finish
    monkeypatch.setattr(
        GrowingVolume, "finish", lambda v, d: (inodes.append(v.path.stat().st_ino), finish(v, d))
    )
    job = [*small_job(tmp_path, output, method="fdk"), *["--format", output] * ("." not in output)]
    summary = cli.summary(*job)
    stored = cbct_mbir.read_volume(tmp_path / output)
    monkeypatch.undo()
    expected = cbct_mbir.reconstruct(tmp_path / "scan.h5", cbct_mbir.read_config(tmp_path / "config.yaml"))
    assert np.abs(stored.values - expected.values).max() < 2e-5
    assert stored.origin_mm == pytest.approx(expected.origin_mm)
    assert (summary["slabs"], stored.summary["seconds"]) == (3, summary["seconds"])
    picture = output.partition(".")[0] + ".png"
    assert {path.name for path in tmp_path.iterdir()} == {"scan.h5", "config.yaml", output, picture}
    if output.count(".") == 1:
        assert inodes == [(tmp_path / output).stat().st_ino]  # so it was never copied
    if output in ("v.nii", "v.nrrd", "v.mha"):
        values = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / output))
        np.testing.assert_array_equal(values, stored.values)


def test_a_record_that_outgrows_its_room_is_kept_whole(cli, tmp_path, in_three_slabs, monkeypatch):
    monkeypatch.setattr("cbct_mbir.io.volumes.growing.SPARE_BYTES", 0)
    summary = cli.summary(*small_job(tmp_path, "v.nrrd", method="fdk"))
    assert cbct_mbir.read_volume(tmp_path / "v.nrrd").summary["seconds"] == summary["seconds"]
    cli.summary(*small_job(tmp_path, "v.h5", method="fdk"))
    np.testing.assert_array_equal(
        cbct_mbir.read_volume(tmp_path / "v.nrrd").values, volume_in(tmp_path / "v.h5")
    )


def test_a_slab_reads_only_its_rows(cli, tmp_path, in_three_slabs, monkeypatch):
    monkeypatch.setattr("cbct_mbir.estimate.frames.survey.KEPT_BYTES", 48 * 400)
    oracle.write_scan(tmp_path / "scan.h5", tall_frames()[1], TALL.degrees)
    heights, read, slab = [], FrameStack.read, methods.FilteredBackprojection.slab
    monkeypatch.setattr(
        FrameStack, "read", lambda *a: heights.append((frames := read(*a)).shape[1]) or frames
    )
    monkeypatch.setattr(methods.FilteredBackprojection, "slab", lambda *a: heights.clear() or slab(*a))
    config = write_config(tmp_path / "job.yaml", TALL, scan={"air_level": 1e4})
    cli.summary("reconstruct", tmp_path / "scan.h5", "-c", config, FDK, "-o", tmp_path / "v.h5")
    assert len(heights) == 48 and max(heights) < 32


def test_a_kill_between_slabs_loses_only_the_slab_at_work(cli, tmp_path, monkeypatch):
    job = small_job(tmp_path, "v.nrrd", method="fdk")
    kill("FinishedSlabs.save", 3, job)
    assert not (tmp_path / "v.nrrd").exists()
    assert "--resume" in cli.refusal(*job)
    assert "reconstruction.window" in cli.refusal(*job, "--resume", "--set=reconstruction.window=hann")
    frames = small_frames()
    frames[31, 2, 20] += 1
    oracle.write_scan(tmp_path / "other.h5", frames, EXACT.degrees)
    assert "other data" in cli.refusal(job[0], tmp_path / "other.h5", *job[2:], "--resume")

    made, slab = [], methods.FilteredBackprojection.slab
    monkeypatch.setattr(methods.FilteredBackprojection, "slab", lambda *a: made.append(a[1]) or slab(*a))
    assert cli.summary(*job, "--resume")["slabs"] == 3
    assert made == [slice(10, 16)]
    cli.summary(*small_job(tmp_path, "whole.h5", method="fdk"))
    assert (
        relative_error(cbct_mbir.read_volume(tmp_path / "v.nrrd").values, volume_in(tmp_path / "whole.h5"))
        < 1e-5
    )
    assert not list(tmp_path.glob("v.nrrd.*"))


def test_a_kill_within_a_slab_goes_on_from_its_checkpoint(cli, drawing_cli, tmp_path, in_three_slabs):
    job = small_job(tmp_path, tolerance=0, max_iterations=4)
    kill("ConjugateGradients.iterate", 7, [*job, "--checkpoint-every", 0])
    resumed = drawing_cli.summary(*job, "--resume")
    unbroken = cli.summary(*job[:-1], tmp_path / "unbroken.h5")
    assert (resumed["resumed_from"], resumed["iterations"], resumed["slabs"]) == (2, 4, 3)
    assert resumed["misfit"] == pytest.approx(unbroken["misfit"], rel=1e-3)
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "unbroken.h5")) < 1e-4
    assert not list(tmp_path.glob("volume.h5.*"))


def test_a_disk_without_room_is_refused_first(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1 << 30, free=100_000))
    monkeypatch.setattr("cbct_mbir.jobs.reconstruct.calibrate", None)
    assert "GiB free" in cli.refusal(*small_job(tmp_path))


@pytest.mark.parametrize("gibibytes", [0.22, 0.28])
def test_timing_the_machine_stays_within_the_plan_however_fast_it_is(cli, tmp_path, monkeypatch, gibibytes):
    monkeypatch.setattr("cbct_mbir.recon.duration.MEASURING_SECONDS", np.inf)
    scan, *config = small_job(tmp_path, method="fdk")[1:4]
    volume = ["--set=volume.shape=[320, 500, 500]", "--set=volume.voxel_mm=0.02"]
    cli.summary("inspect", scan)  # its imports are no part of the measure
    tracemalloc.start()
    try:
        plan = cli.summary("inspect", scan, *config, *volume, "--memory", gibibytes)["plan"]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plan["estimated_seconds"] > 0 and LIBRARIES + peak < plan["memory_gib"] * 2**30


def peak_gib(*arguments):
    """With the summary. The process in between keeps this one's own memory out of the figure."""
    watch = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
    line = [sys.executable, "-c", watch, *command_line(*arguments, "--json", draws=True)]
    summary, peak = subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()
    return json.loads(summary), int(peak) / (2**30 if sys.platform == "darwin" else 2**20)


def test_a_volume_larger_than_the_cap_is_made_converted_and_measured_within_it(cli, tmp_path):
    few = replace(EXACT, degrees=EXACT.degrees[::12])
    oracle.write_scan(tmp_path / "scan.h5", small_frames()[::12], few.degrees)
    volume = {"shape": [320, 500, 500], "voxel_mm": [0.02, 0.04, 0.04]}  # 0.3 GiB
    job = [
        tmp_path / "scan.h5",
        "-c",
        write_config(tmp_path / "job.yaml", few, volume=volume),
        FDK,
        "--memory",
        0.28,
    ]
    summary, peak = peak_gib("reconstruct", *job, "--backend", "cpu", "-o", tmp_path / "v.nrrd")
    plan = cli.summary("inspect", *job)["plan"]
    assert peak < plan["memory_gib"] <= 0.28
    assert summary["slabs"] == plan["slabs"] > 1 and plan["estimated_seconds"] > 0
    assert peak_gib("convert", tmp_path / "v.nrrd", "-o", tmp_path / "v.h5")[1] < 0.28
    measured, peak = peak_gib(
        "evaluate",
        "noise",
        tmp_path / "v.h5",
        "--center-mm",
        0,
        0,
        0,
        "--radius-mm",
        1,
        "-o",
        tmp_path / "n.h5",
    )
    assert peak < 0.28 and measured["voxels"] > 1000
    one_slice = {
        "volume": {**volume, "shape": [1, 500, 500], "center_mm": [2.81, 0, 0]},
        "reconstruction": {"method": "fdk"},
    }
    expected = cbct_mbir.reconstruct(job[0], {**cbct_mbir.read_config(job[2]), **one_slice}).values[0]
    with h5py.File(tmp_path / "v.h5") as file:
        assert relative_error(file["volume"][300], expected) < 1e-4
    for name in ("v.nrrd", "v.h5"):
        (tmp_path / name).unlink()
    assert "even in thin slabs" in cli.refusal("reconstruct", *job[:-1], 0.1, "-o", tmp_path / "w.h5")
