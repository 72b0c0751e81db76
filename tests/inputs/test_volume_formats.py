"""Other programs find a volume where it is, and `convert` loses nothing that a format can hold."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import cbct_mbir
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.volumes import open_volume
from cbct_mbir.io.volumes.growing import GrowingVolume
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.settings import OutputSettings
from tests.scans import small_job

VALUES = np.random.default_rng(0).uniform(-0.01, 0.06, (5, 6, 7)).astype("f4")
VOLUME = cbct_mbir.Volume(
    values=VALUES,
    voxel_mm=(0.5, 0.3, 0.2),
    origin_mm=(-1.25, 2.0, -3.5),
    config={"scan": {"pattern": "\u00b5 \\ := *"}},
    summary={"method": "fdk"},
    history={"cost": np.random.default_rng(1).random(300)},
)
# With the largest error: half a step, for formats of whole numbers.
FORMATS = [("v.nrrd", None, 0), ("v.mha", None, 0), ("v", "tiff-slices", 6e-7), ("v", "dicom", 1.04e-5)]
SAMPLES = Path(__file__).parents[1] / "formats" / "1"


def written(folder, name, form, volume=VOLUME):
    cbct_mbir.write_volume(folder / name, volume, format=form)
    return folder / name


def assert_is_the_volume(volume, within):
    assert np.abs(volume.values - VALUES).max() <= within
    assert (*volume.voxel_mm, *volume.origin_mm) == pytest.approx((*VOLUME.voxel_mm, *VOLUME.origin_mm))


@pytest.mark.parametrize(("name", "form", "within"), [("v.nii", None, 0), *FORMATS[:2], FORMATS[3]])
def test_itk_finds_each_voxel_in_its_place(tmp_path, name, form, within):
    path = str(written(tmp_path, name, form))
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(path) if form else path)
    for index in [(0, 0, 0), (4, 1, 2), (1, 5, 6)]:
        z, y, x = np.add(VOLUME.origin_mm, np.multiply(index, VOLUME.voxel_mm))
        place = image.TransformPhysicalPointToContinuousIndex((-x, -y, z))
        assert place == pytest.approx(np.round(place), abs=1e-4)
        value = image[[round(each) for each in place]]
        assert (0.0206 * (1 + value / 1000) if form else value) == pytest.approx(VALUES[index], abs=within)


def test_slices_share_the_window_that_is_recorded(tmp_path):
    folder = written(tmp_path, "v", "tiff-slices")
    image = sitk.ReadImage(sorted(map(str, folder.glob("*.tif"))))
    low, high = json.loads((folder / "volume.json").read_text())["window_per_mm"]
    assert image.GetPixelID() == sitk.sitkUInt16
    assert image.GetSpacing()[:2] == pytest.approx((0.2, 0.3))
    assert low + sitk.GetArrayFromImage(image) / 65535 * (high - low) == pytest.approx(VALUES, abs=6e-7)


@pytest.mark.parametrize(("name", "form", "within"), FORMATS)
def test_convert_there_and_back(cli, tmp_path, name, form, within):
    cli.summary(
        "convert",
        written(tmp_path, "a.h5", None),
        "-o",
        tmp_path / name,
        *(("--format", form) if form else ()),
    )
    cli.summary("convert", tmp_path / name, "-o", tmp_path / "b.h5")
    back = cbct_mbir.read_volume(tmp_path / "b.h5")
    assert_is_the_volume(back, within)
    assert (back.config, back.summary) == (VOLUME.config, VOLUME.summary)
    assert np.array_equal(back.history["cost"], VOLUME.history["cost"])
    assert cli.summary("inspect", tmp_path / name)["layout"] == "volume"


@pytest.mark.parametrize(("name", "form", "within"), FORMATS)
def test_the_stored_samples_open(name, form, within):
    assert_is_the_volume(cbct_mbir.read_volume(SAMPLES / (form or name.replace("v", "volume"))), within)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("orientation", ["LPS", "RAS", "PIR", "SLA"])
def test_volumes_that_itk_has_turned(tmp_path, name, orientation):
    image = sitk.DICOMOrient(sitk.ReadImage(written(tmp_path, "v.nii", None)), orientation)
    sitk.WriteImage(image, tmp_path / name)
    assert_is_the_volume(cbct_mbir.read_volume(tmp_path / name), 0)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
def test_dciodvfy_finds_no_error(tmp_path):
    for path in sorted(written(tmp_path, "b\u00e9e \\ 1" + "x" * 80, "dicom").iterdir())[:2]:
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert "CTImage" in report
        assert "Error" not in report, report


def test_hounsfield_units_follow_water_and_hold_metal(cli, tmp_path):
    values = np.array([0, 0.05, 0.1, 5.0], "f4").reshape(1, 2, 2)
    source = written(tmp_path, "a.h5", None, replace(VOLUME, values=values))
    cli.summary(
        "convert", source, "-o", tmp_path / "v", "--format", "dicom", "--set", "output.water_per_mm=0.05"
    )
    stored = pydicom.dcmread(tmp_path / "v/slice_0000.dcm")
    assert stored.pixel_array.ravel() * stored.RescaleSlope == pytest.approx([99000, 1000, 0, -1000], abs=2)
    assert cbct_mbir.read_volume(tmp_path / "v").values == pytest.approx(values, abs=1e-4)


def test_reconstruct_writes_a_folder_that_evaluate_reads(bench, tmp_path):
    job = (
        *small_job(tmp_path, "v"),
        "--set",
        "reconstruction.method=fdk",
        "--set",
        "output.water_per_mm=0.06",
    )
    bench.cli.summary(*job, "--format", "dicom")
    assert "--format" in bench.cli.refusal(*job)
    assert "--force" in bench.cli.refusal(*job, "--format", "dicom")
    volume = cbct_mbir.read_volume(tmp_path / "v")
    highest = max(pydicom.dcmread(path).pixel_array.max() for path in (tmp_path / "v").iterdir())
    assert highest == pytest.approx(1000 * (volume.values.max() / 0.06 - 1))
    assert "slices of a volume" in bench.cli.refusal("reconstruct", tmp_path / "v", "-o", tmp_path / "w.h5")
    assert bench.cli.summary("evaluate", "compare", tmp_path / "v", tmp_path / "v")


def test_a_folder_is_replaced_whole_and_only_if_it_is_ours(tmp_path, monkeypatch):
    folder = written(tmp_path, "v", "dicom")
    cbct_mbir.write_volume(folder, replace(VOLUME, values=VALUES[:2]), format="tiff-slices", force=True)
    names = ["slice_0000.tif", "slice_0001.tif", "volume.json"]
    assert sorted(path.name for path in folder.iterdir()) == names

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tifffile, "imwrite", full_disk)
    with pytest.raises(InputError, match="No space"):
        cbct_mbir.write_volume(folder, VOLUME, format="tiff-slices", force=True)
    assert sorted(path.name for path in tmp_path.rglob("*")) == [*names[:2], "v", names[2]]
    (folder / "notes.txt").touch()
    with pytest.raises(InputError, match=r"notes\.txt"):
        cbct_mbir.write_volume(folder, VOLUME, format="dicom", force=True)


@pytest.mark.parametrize("form", ["tiff-slices", "dicom"])
@pytest.mark.parametrize("lost", [2, 4])
def test_a_missing_slice_is_refused(tmp_path, form, lost):
    next(written(tmp_path, "v", form).glob(f"slice_000{lost}.*")).unlink()
    with pytest.raises(InputError, match=r"missing|does not exist"):
        cbct_mbir.read_volume(tmp_path / "v")


@pytest.mark.parametrize("shape", [(1, 4, 5), (3, 1, 5), (3, 4, 1), (3, 1, 1), (1, 4, 1), (5, 6, 3)])
def test_a_thin_tiff_keeps_its_axes(tmp_path, shape):
    values = np.random.default_rng(0).random(shape, "f4")
    cbct_mbir.write_volume(
        tmp_path / "v.tif", cbct_mbir.Volume(values=values, voxel_mm=(1, 2, 3), origin_mm=(0, 0, 0))
    )
    np.testing.assert_array_equal(cbct_mbir.read_volume(tmp_path / "v.tif").values, values, strict=True)
    with Image.open(tmp_path / "v.tif") as image:
        assert (image.n_frames, image.height, image.width) == shape


def test_a_tiff_one_voxel_wide_that_a_release_wrote_as_one_page(tmp_path):
    values, grid = np.random.default_rng(0).random((3, 4, 1), "f4"), Grid(shape=(3, 4, 1), voxel_mm=(1, 1, 1))
    notes = StoredVolume(values=values, grid=grid, summary={"shape": [3, 4, 1]}).notes()
    tifffile.imwrite(tmp_path / "v.tif", values[..., 0], imagej=True, metadata={"unit": "mm", "Info": notes})
    np.testing.assert_array_equal(cbct_mbir.read_volume(tmp_path / "v.tif").values, values, strict=True)


def test_other_programs_see_every_slice_of_a_tiff_past_4_gib(tmp_path):
    grid = Grid(shape=(1040, 1024, 1024), voxel_mm=(0.5, 0.25, 0.25))
    described = StoredVolume(values=np.broadcast_to(np.float32(0), grid.shape), grid=grid)
    volume = GrowingVolume(tmp_path / "v.tif", None, grid, OutputSettings(), tmp_path / "sparse")
    volume.begin(described, 0)
    volume.write(1039, last := np.random.default_rng(0).random((1, 1024, 1024), "f4"))
    volume.finish(described)
    with Image.open(tmp_path / "v.tif") as image:
        image.seek(1039)
        np.testing.assert_array_equal(image, last[0])
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(tmp_path / "v.tif"))
    reader.ReadImageInformation()
    assert reader.GetSize() == grid.shape[::-1]
    stored = open_volume(tmp_path / "v.tif")
    assert stored.grid == grid and np.array_equal(stored.values[1039:], last)
