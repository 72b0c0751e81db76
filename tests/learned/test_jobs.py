"""The network in a job: its record, its picture, and how slabs, resumed runs and other scans share it."""

import h5py
import numpy as np
import pydicom
import pytest

import cbct_mbir
from cbct_mbir.recon import methods
from cbct_mbir.recon.learned import fdk, training
from cbct_mbir.recon.memory import Workload
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients
from tests.builders import relative_error
from tests.kills import three_slabs
from tests.scans import small_job, volume_in

SOLVE = {"penalty": "learned", "prior_weight": 1, "tolerance": 0, "max_iterations": 3}


@pytest.fixture(autouse=True)
def trainings(monkeypatch):
    """A list with an item for each training, which is cut short."""
    monkeypatch.setattr(training, "MOST_STEPS", 10)
    calls, train = [], fdk.train
    monkeypatch.setattr(fdk, "train", lambda *arguments: calls.append(1) or train(*arguments))
    return calls


@pytest.fixture
def pictures(monkeypatch):
    """The arguments of each picture, which `drawing_cli` then does not draw."""
    calls = []
    monkeypatch.setattr("cbct_mbir.plots.slices.plot_slices", lambda *arguments: calls.append(arguments))
    return calls


@pytest.mark.parametrize("output", ["v.h5", "v.tif", "v.nii.gz", "v.nrrd", "v.mha", "dicom", "tiff-slices"])
def test_every_format_carries_the_network_to_another_job(cli, tmp_path, trainings, output):
    job = small_job(tmp_path, output, method="learned-fdk")
    cli.summary(*job, *["--format", output] * ("." not in output))
    stored = cbct_mbir.read_volume(tmp_path / output)
    cli.summary(*job[:-1], tmp_path / "again.h5", f"--set=reconstruction.network.file={tmp_path / output}")
    assert stored.summary["learned"] and len(trainings) == 1
    assert np.abs(volume_in(tmp_path / "again.h5") - stored.values).max() < 2e-5
    if output == "dicom":
        for header in map(pydicom.dcmread, (tmp_path / output).iterdir()):
            assert header.ImageType[0] == "DERIVED" and "learned-fdk" in header.SeriesDescription
            assert "can fade" in header.DerivationDescription and "can fade" in header.ImageComments


def test_what_cannot_give_or_take_a_network_is_refused(cli, tmp_path):
    cli.summary(*small_job(tmp_path, "plain.h5", method="fdk"))
    job = small_job(tmp_path, method="learned-fdk")
    assert "holds no network" in cli.refusal(*job, f"--set=reconstruction.network.file={tmp_path}/plain.h5")
    assert "absent.h5" in cli.refusal(*job, f"--set=reconstruction.network.file={tmp_path}/absent.h5")
    assert "voxels across" in cli.refusal(*job, "--set=volume.voxel_mm=5")
    cli.summary("deblur", *job[1:-1], tmp_path / "sharp.h5")
    assert "before `deblur`" in cli.refusal(job[0], tmp_path / "sharp.h5", *job[-2:])


def stop_at(monkeypatch, owner, name, call):
    work, calls = getattr(owner, name), []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise cbct_mbir.InputError("stopped")
        return work(*arguments)

    monkeypatch.setattr(owner, name, counted)


def test_slabs_and_a_resumed_job_give_the_whole_volume_and_its_picture(
    drawing_cli, tmp_path, monkeypatch, trainings, pictures
):
    job = [*small_job(tmp_path, method="learned-fdk"), "--set=volume.shape=[21, 30, 41]"]
    drawing_cli.summary(*job, "-o", tmp_path / "whole.h5")
    monkeypatch.setattr(Workload, "slabs", three_slabs)
    stop_at(monkeypatch, methods.LearnedBackprojection, "slab", 3)
    assert "stopped" in drawing_cli.refusal(*job)
    assert drawing_cli.summary(*job, "--resume")["slabs"] == 3 and len(trainings) == 2
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "whole.h5")) < 1e-5

    with h5py.File(tmp_path / "whole.h5") as file:
        beta = cbct_mbir.read_volume(file.filename).config["reconstruction"]["network"]["wiener_beta"]
    weak = ["--set=reconstruction.method=wiener-fdk", f"--set=reconstruction.beta={beta}"]
    drawing_cli.summary(*job, *weak, "-o", tmp_path / "input.h5")
    (*_, whole, _), (*_, in_slabs, _), (_, inputs, *_, nothing, _) = pictures
    assert not nothing
    for expected, *found in zip(inputs, whole, in_slabs, strict=True):
        assert all(relative_error(each, expected) < 1e-4 for each in found)


def test_a_solve_resumes_with_its_network_and_its_stored_config_repeats_it(
    cli, drawing_cli, tmp_path, monkeypatch, trainings
):
    job = small_job(tmp_path, **SOLVE)
    stop_at(monkeypatch, ConjugateGradients, "iterate", 3)
    cli.refusal(*job, "--checkpoint-every", 0)
    assert drawing_cli.summary(*job, "--resume")["resumed_from"] == 2
    resumed = cbct_mbir.read_volume(tmp_path / "volume.h5")
    assert relative_error(cbct_mbir.reconstruct(job[1], resumed.config).values, resumed.values) < 1e-4
    assert len(trainings) == 1 and (tmp_path / "volume.png").stat().st_size
