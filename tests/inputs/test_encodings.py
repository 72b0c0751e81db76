"""A window, 8 or 16 bits and Hounsfield units, as other programs find them and as we read them back."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
import zarr

import cbct_mbir
from cbct_mbir.errors import InputError
from tests.scans import small_job

VALUES = np.random.default_rng(0).uniform(-0.01, 0.09, (4, 6, 7)).astype("f4")
WINDOW, WATER = (0.005, 0.07), 0.025
CLIPPED = np.clip(VALUES.astype(float), *WINDOW)
NAMES = ["v.h5", "v.tif", "v.nii", "v.nii.gz", "v.nrrd", "v.mha", "v.ome.zarr", "tiff-slices"]
SAMPLES = Path(__file__).parents[1] / "formats" / "2"


def hounsfield(values):
    return 1000 * (np.asarray(values) / WATER - 1)


def written(folder, name, values=VALUES, **output):
    volume = cbct_mbir.Volume(
        values=values, voxel_mm=(1, 2, 3), origin_mm=(0, 0, 0), config={"output": output}
    )
    cbct_mbir.write_volume(folder / name, volume, format=None if "." in name else name)
    return folder / name


def as_another_program_reads(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["volume"][()]
    if path.suffix == ".zarr":
        return zarr.open_array(path / "0", mode="r")[...]
    return sitk.GetArrayFromImage(sitk.ReadImage(sorted(map(str, path.glob("*.tif"))) or str(path)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("units", ["per_mm", "hu"])
@pytest.mark.parametrize("bits", [8, 16, 32])
def test_the_stored_numbers(tmp_path, name, units, bits):
    path = written(tmp_path, name, window_per_mm=WINDOW, bits=bits, units=units, water_per_mm=WATER)
    in_units = hounsfield if units == "hu" else np.asarray
    if bits == 32:
        kept, expected, step, kind = VALUES, in_units(VALUES), 1e-7, "float32"
    elif (bits, units) == (16, "hu"):
        kept, expected, step, kind = CLIPPED, np.rint(in_units(CLIPPED)), WATER / 1000, "int16"
    else:
        step = (WINDOW[1] - WINDOW[0]) / (2**bits - 1)
        kept, expected, kind = CLIPPED, np.rint((CLIPPED - WINDOW[0]) / step), f"uint{bits}"
        if ".nii" in name:  # ITK applies its scale
            expected, kind = in_units(WINDOW[0] + expected * step), "float32"
    found = as_another_program_reads(path)
    assert found.dtype == kind
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-3 * (units == "hu"))
    np.testing.assert_allclose(cbct_mbir.read_volume(path).values, kept, rtol=0, atol=0.52 * step)


@pytest.mark.parametrize(
    "name", ["v.h5", "v.tif", "v.nii.gz", "v.nrrd", "v.mha", "v.ome.zarr", "tiff-slices", "density.nrrd"]
)
def test_the_stored_samples_of_version_2_open(name):
    np.testing.assert_allclose(cbct_mbir.read_volume(SAMPLES / name).values, CLIPPED, rtol=0, atol=1.3e-4)


def test_only_what_an_earlier_release_would_misread_has_version_2(tmp_path):
    with (
        h5py.File(written(tmp_path, "a.h5", window_per_mm=WINDOW)) as a,
        h5py.File(written(tmp_path, "b.h5", bits=8)) as b,
    ):
        assert (a.attrs["format_version"], b.attrs["format_version"]) == (1, 2)
        assert (b["volume"][()].min(), b["volume"][()].max()) == (0, 255)
    record = json.loads((written(tmp_path, "tiff-slices", window_per_mm=WINDOW) / "volume.json").read_text())
    assert (record["format_version"], record["window_per_mm"]) == (1, list(WINDOW))


def test_viewers_are_told_the_window_and_the_scale(tmp_path):
    output = {"window_per_mm": WINDOW, "units": "hu", "water_per_mm": WATER}
    low, high = hounsfield(WINDOW)
    header = pydicom.dcmread(written(tmp_path, "dicom", **output) / "slice_0000.dcm")
    assert (header.WindowCenter, header.WindowWidth) == pytest.approx(((low + high) / 2, high - low))
    assert header.pixel_array.max() > high
    image = sitk.ReadImage(written(tmp_path, "v.nii", **output))
    assert [float(image.GetMetaData(key)) for key in ("cal_min", "cal_max")] == pytest.approx([low, high])
    with tifffile.TiffFile(written(tmp_path, "v.tif", bits=8, **output)) as file:
        fields = file.imagej_metadata
    assert (fields["cf"], fields["c0"], fields["c0"] + 255 * fields["c1"]) == pytest.approx((0, low, high))


def test_metal_saturates_whole_hounsfield_units_and_nan_is_refused(tmp_path):
    path = written(tmp_path, "v.nrrd", np.float32([[[WATER, 5]]]), bits=16, units="hu", water_per_mm=WATER)
    assert as_another_program_reads(path).tolist() == [[[0, 32767]]]
    with pytest.raises(InputError, match="NaN"):
        written(tmp_path, "nan.nrrd", np.float32([[[0, np.nan]]]), bits=8, window_per_mm=WINDOW)


@pytest.mark.parametrize("name", ["v.nii", "v.ome.zarr"])
def test_reconstruct_stores_as_asked_and_warns_of_assumed_water(cli, tmp_path, name):
    floats = small_job(tmp_path, "floats.h5", method="fdk")
    assert cli.summary(*floats)["verdict"] == "sound"
    job = [*floats[:-1], tmp_path / name, "--force", "--set=output.units=HU", "--set=output.bits=16"]
    assert "output.water_per_mm" in cli.summary(*job)["warnings"][0]
    assert "approximate" in cli.invoke(*floats[:2], "-c", tmp_path / name, "-o", tmp_path / "again.h5").stderr
    assert not cli.summary(*job, f"--set=output.water_per_mm={WATER}")["warnings"]
    expected = hounsfield(cbct_mbir.read_volume(floats[-1]).values)
    np.testing.assert_allclose(as_another_program_reads(tmp_path / name), expected, atol=0.501)


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("bits=8", "only 16"),
        ("units=per_mm", "only hu"),
        ("bits=12", "8"),
        ("window_per_mm=[1,0]", "lower end"),
    ],
)
def test_what_dicom_cannot_hold_is_refused_before_any_work(cli, tmp_path, setting, named):
    refusal = cli.refusal(*small_job(tmp_path, "v"), "--format=dicom", f"--set=output.{setting}")
    assert named in refusal and "Back end" not in refusal


def test_a_window_that_was_typed_in_hounsfield_units_is_warned_of(cli, tmp_path):
    job, window = small_job(tmp_path, method="fdk"), "--set=output.window_per_mm=[-1000,3000]"
    assert "is in 1/mm" in cli.summary(*job, window)["warnings"][0]
    assert "is in 1/mm" in cli.summary("convert", job[-1], "-o", tmp_path / "v.tif", window)["warnings"][0]


def test_a_volume_keeps_its_settings_through_the_api(tmp_path):
    first = cbct_mbir.read_volume(written(tmp_path, "v.mha", bits=8, window_per_mm=WINDOW))
    cbct_mbir.write_volume(tmp_path / "w.nrrd", first)
    cbct_mbir.write_volume(tmp_path / "floats.nrrd", replace(first, config={}))
    np.testing.assert_array_equal(
        *map(as_another_program_reads, (tmp_path / "v.mha", tmp_path / "w.nrrd")), strict=True
    )
    np.testing.assert_array_equal(
        as_another_program_reads(tmp_path / "floats.nrrd"), first.values, strict=True
    )


def test_bits_may_be_quoted(tmp_path):
    assert tifffile.imread(written(tmp_path, "v.tif", bits="8")).dtype == np.uint8
