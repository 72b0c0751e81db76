"""Features that work alone, used together: outputs, stored configs, sweeps, checkpoints, ranks and forks."""

import multiprocessing
import os
import shutil

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import cbct_mbir
from tests import oracle
from tests.builders import relative_error
from tests.discs import Discs
from tests.scans import AIR, EXACT, MPIEXEC, command_line, run_process, small_frames, small_job

FDK = "--set=reconstruction.method=fdk"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scale_angles(factor):
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/theta"][...] *= factor


def test_no_file_that_was_read_is_replaced(cli, tmp_path):
    job = [*small_job(tmp_path)[:-2], FDK, "--force"]
    with h5py.File("flats.h5", "w") as flats, h5py.File("scan.h5", "a") as scan:
        flats["white"] = np.full((1, 16, 48), AIR)
        scan["exchange/data_white"] = h5py.ExternalLink("flats.h5", "white")
    assert "also an input" in cli.refusal(*job, "-o", "flats.h5")
    Image.fromarray(np.zeros((16, 48), "u1")).save("v.png")
    cli.summary(*job, "--set=scan.mask.file=v.png", "-o", "v.h5")
    assert Image.open("v.png").size == (48, 16) and (tmp_path / "v.h5.png").exists()


def test_two_formats_share_a_folder_and_a_crop_keeps_its_place(cli, tmp_path):
    for name in ("v.h5", "v.tif"):
        cli.summary(*small_job(tmp_path, name), FDK)
    assert (tmp_path / "v.tif.png").exists() and cli.summary("inspect", "v.tif")["layout"] == "volume"
    with tifffile.TiffFile("v.tif") as file:
        values, notes, resolution = file.asarray(), file.imagej_metadata, file.pages.first.resolution
    notes = {key: notes[key] for key in ("spacing", "unit", "Info", "xorigin", "yorigin", "zorigin")}
    notes["xorigin"] -= 6
    tifffile.imwrite(
        "part.tif", values[..., 6:], imagej=True, resolution=resolution, metadata=notes | {"axes": "ZYX"}
    )
    whole, part = (cbct_mbir.read_volume(name).origin_mm for name in ("v.h5", "part.tif"))
    assert np.subtract(part, whole) == pytest.approx([0, 0, 3])


def test_any_name_can_be_written_and_drawn(tmp_path):
    job = small_job(tmp_path, os.fsdecode(b"x\xf6.h5"))
    job[1] = shutil.copy("scan.h5", "\u9aa8.h5")
    done = run_process(*job, FDK, draws=True, PYTHONIOENCODING="utf-8:strict")
    assert done.returncode == 0 and "Warning" not in done.stderr


def test_a_stored_config_keeps_a_null():
    scan = cbct_mbir.Projections(frames=Discs().frames, config=Discs().config(method="wiener-fdk"))
    first = cbct_mbir.reconstruct(scan, {"system": {"source_blur_fwhm_mm": None}})
    assert relative_error(cbct_mbir.reconstruct(scan, first.config).values, first.values) < 1e-6


@pytest.mark.parametrize(
    "edit", ["geometry.pixel_mm=1.01", "geometry.axis_column=24", "system.photons_per_count=2"]
)
def test_what_deblur_has_used_cannot_be_edited(cli, tmp_path, edit):
    options = ["-c", small_job(tmp_path)[3], "--set=scan.binning=2"]
    cli.summary("deblur", "scan.h5", *options, "-o", "sharp.h5")
    assert edit.split("=")[0] in cli.refusal("reconstruct", "sharp.h5", *options, "--set", edit, "-o", "v.h5")


def test_deblurred_arrays_refuse_another_blur():
    sharp = cbct_mbir.deblur(Discs().frames, Discs().config())
    sharp.config["system"]["source_blur_fwhm_mm"] = 1.6
    with pytest.raises(cbct_mbir.InputError, match="deblurred with other"):
        cbct_mbir.reconstruct(sharp.frames, sharp.config)


def test_a_solve_that_ran_out_goes_on_unless_its_angles_changed(cli, tmp_path):
    def job(iterations):
        return [*small_job(tmp_path, max_iterations=iterations), "--resume", "--force"]

    assert not cli.summary(*job(2))["converged"]
    scale_angles(0.5)
    assert "other angles" in cli.refusal(*job(60))
    scale_angles(2)
    summary = cli.summary(*job(60))
    assert (summary["resumed_from"], summary["converged"]) == (2, True)
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_sweep_heeds_the_angles_and_one_huber_threshold(tmp_path):
    scan = Discs(((0, 0, 0, 3, 0.08),), 3e3)
    oracle.write_scan("scan.h5", scan.frames, scan.exact.degrees)
    clean = oracle.detect(oracle.line_integrals(scan.exact, scan.spheres), (0.2, 0.2), 0.34, 0.7, 3e3)[0]
    oracle.write_scan("clean.h5", clean, scan.exact.degrees)

    def swept(with_clean=None, **settings):
        config = scan.config(tolerance=0.01, **settings)
        del config["geometry"]["angles_deg"]
        disc = {"center_mm": (0, 0, 0), "radius_mm": 3, "methods": ["one-stage"], "betas": [3e3]}
        return cbct_mbir.evaluate.tradeoff(
            "scan.h5", config, **disc, clean=with_clean, points=tmp_path / "p"
        ).summary

    threshold = scan.reconstruct(method="one-stage", penalty="huber", beta=3e3).summary[
        "huber_threshold_per_mm"
    ]
    default, given = (
        swept("clean.h5", penalty="huber", huber_threshold_per_mm=t)["points"][0] for t in (None, threshold)
    )
    assert default["fwhm_mm"] == pytest.approx(given["fwhm_mm"], rel=0.01)
    assert swept()["solved"] and not swept()["solved"]
    scale_angles(1.01)
    assert swept()["solved"]


def test_ranks_refuse_different_scans(tmp_path):
    job = [*small_job(tmp_path), FDK]
    oracle.write_scan("other.h5", small_frames()[::-1], EXACT.degrees)
    other = [job[0], "other.h5", *job[2:]]
    done = run_process(*other, launcher=[MPIEXEC, "-n", 1, *command_line(*job), ":", "-n", 1])
    assert done.returncode and "different scans" in done.stderr and not job[-2].exists()


def test_a_stall_is_not_convergence(caplog):
    summary = Discs().reconstruct(method="one-stage", tolerance=1e-9).summary
    assert not summary["converged"] and "Not converged" in caplog.text
    # The last steps are rounding, which happens to shrink on some processors. If not, there is no estimate.
    assert summary["estimated_error"] is None or summary["estimated_error"] >= 1e-7


def test_an_anode_need_not_light_the_stand_in_rays():
    scan = Discs(((0, 0, 0, 6.5, 0.02),))
    volume = scan.reconstruct(system={"anode": {"angle_deg": 4.7, "side": "left"}}, max_iterations=5)
    assert volume.values[0, 52:92, 52:92].mean() == pytest.approx(0.02, rel=0.02)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_the_api_works_after_a_fork():
    def work():
        Discs(rows=8).reconstruct(method="fdk")

    work()
    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start(), worker.join(120)
    assert worker.exitcode == 0
    assert set(cbct_mbir.__all__) <= set(dir(cbct_mbir))
