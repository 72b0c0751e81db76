"""Arrays, raw values, DICOM and BMP, in any order, give the frames that were stored."""

import itertools

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy.io import savemat

import cbct_mbir
from cbct_mbir.errors import InputError
from tests.builders import relative_error
from tests.scans import EXACT, small_frames
from tests.stacks import write_dicom, write_mat73

FRAMES = small_frames().astype("u2")
AXES = ("view", "row", "column")


def write_hdf5(path, stack):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = stack


def write_folder(path, stack):
    path.mkdir()
    for number, frame in enumerate(stack):
        tifffile.imwrite(path / f"{number}.tif", frame)


def write_itk(path, stack):
    sitk.WriteImage(sitk.GetImageFromArray(stack), path, useCompression=path.stem == "packed")


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack, ">f4")),
    "a.mat": lambda path, stack: savemat(path, {"note": "text", "proj": stack}),
    "packed.mat": lambda path, stack: savemat(path, {"ct": {"kv": 90, "proj": stack}}, do_compression=True),
    "73.mat": lambda path, stack: write_mat73(path, proj=stack),
    **dict.fromkeys(("a.mha", "a.nrrd", "a.nhdr", "packed.nrrd"), write_itk),
    "a.raw": lambda path, stack: path.write_bytes(bytes(7) + stack.astype(">u2").tobytes()),
    "a.h5": write_hdf5,
    "a.tif": tifffile.imwrite,
    "folder": write_folder,
}


def read(path, geometry=None, **scan):
    return cbct_mbir.read_scan(path, {"scan": scan, "geometry": geometry or {}})


@pytest.mark.parametrize("name", WRITERS)
def test_every_order_of_every_format(tmp_path, name):
    frames = FRAMES[:9, :5, :7]
    for order in itertools.permutations(range(3)):
        (folder := tmp_path / str(order)).mkdir()
        WRITERS[name](folder / name, stored := frames[:, ::-1].transpose(order))
        raw = {"shape": stored.shape, "dtype": ">u2", "header_bytes": 7} if name == "a.raw" else None
        scan = read(folder / name, axes=[AXES[axis] for axis in order], flip=["rows"], raw=raw)
        assert np.array_equal(scan.frames, frames), order
        assert not {"axes", "flip", "raw"} & scan.config["scan"].keys()


def test_flats_and_the_mask_follow_the_frames(bench, expected, tmp_path):
    gain = np.random.default_rng(0).uniform(0.7, 1.3, FRAMES.shape[1:])
    frames, mask = FRAMES * gain, np.zeros(gain.shape, "u1")
    frames[:, 1, 2:5], mask[1, 2:5] = frames[:, 1, 2:5] * 0.8, 1
    np.save(tmp_path / "a.npy", frames[:, ::-1, ::-1].T)
    np.save(tmp_path / "flat.npy", 30000 * gain[::-1, ::-1].T)
    tifffile.imwrite(tmp_path / "mask.tif", mask[::-1, ::-1])
    scan = {
        "axes": list(AXES[::-1]),
        "flip": "both",
        "flat_pattern": "flat.npy",
        "mask": {"file": "mask.tif"},
        "air_level": None,
    }
    outcome = bench.run(tmp_path / "a.npy", scan=scan, geometry={"angles_deg": {"step": 7.5}})
    assert relative_error(outcome.volume, expected) < 5e-3, outcome.log


def test_matlab_angles_tell_which_axis_holds_the_views(tmp_path):
    variables = {"proj": FRAMES[:40, :, :30].transpose(1, 2, 0), "angles": np.radians(EXACT.degrees[:40])}
    savemat(tmp_path / "5.mat", variables)
    write_mat73(tmp_path / "73.mat", **variables)
    for name in ("5.mat", "73.mat"):
        scan = read(tmp_path / name)
        assert np.array_equal(scan.frames, FRAMES[:40, :, :30])
        assert scan.config["geometry"]["angles_deg"] == pytest.approx(EXACT.degrees[:40])


def test_an_order_that_looks_wrong_is_warned_of(tmp_path, caplog):
    np.save(tmp_path / "a.npy", FRAMES[:, :, :30].swapaxes(0, 1))
    read(tmp_path / "a.npy", {"angles_deg": {"step": 7.5}})
    assert "set scan.axes" in caplog.text


def test_a_raw_file_for_each_frame(tmp_path):
    for name, frame in [*enumerate(FRAMES), ("dark", FRAMES[0] * 0 + 5)]:
        frame.tofile(tmp_path / f"p_{name}.raw")
    scan = read(tmp_path, raw={"shape": [16, 48], "dtype": "uint16"})
    assert np.array_equal(scan.frames, FRAMES)
    assert (scan.dark == 5).all()


@pytest.mark.parametrize(
    ("scan", "named"),
    [
        ({}, "scan.raw"),
        ({"raw": {"shape": [16, 47]}}, "scan.raw is wrong"),
        ({"raw": {"shape": [24, 16, 48]}}, "48 frames"),
        ({"raw": {"shape": [16, 48], "dtype": "O"}}, "dtype"),
        ({"axes": ["view", "row", "row"]}, "once each"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(tmp_path, scan, named):
    FRAMES.tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match=named):
        read(tmp_path / "a.raw", **scan)


@pytest.mark.parametrize("is_inverted", [False, True])
def test_dicom_frames_carry_their_geometry(tmp_path, is_inverted):
    for view, angle in enumerate(EXACT.degrees):
        frame = 65535 - FRAMES[view] if is_inverted else FRAMES[view]
        tags = {"InstanceNumber": view + 1, "PositionerPrimaryAngle": (angle + 180) % 360 - 180}
        write_dicom(tmp_path / f"IM{view * 7 % 48}", frame, "MONOCHROME1", **tags)
    scan = read(tmp_path)
    assert np.array_equal(scan.frames, FRAMES)
    assert scan.config["geometry"]["angles_deg"] == pytest.approx(EXACT.degrees)
    assert scan.config["geometry"]["source_to_axis_mm"] == 100


@pytest.mark.parametrize("increments", [2.5, [0] + [2.5] * 47, [2.5 * view for view in range(48)]])
def test_dicom_increments_in_each_of_their_forms(tmp_path, increments):
    write_dicom(
        tmp_path / "a.dcm", FRAMES, PositionerPrimaryAngle=-60, PositionerPrimaryAngleIncrement=increments
    )
    scan = read(tmp_path / "a.dcm")
    assert np.array_equal(scan.frames, FRAMES)
    assert scan.config["geometry"]["angles_deg"] == pytest.approx(-60 + 2.5 * np.arange(48))


def test_dicom_on_an_unknown_scale_is_refused(tmp_path):
    write_dicom(tmp_path / "a.dcm", FRAMES, PixelIntensityRelationship="LOG")
    with pytest.raises(InputError, match="logarithmic"):
        read(tmp_path / "a.dcm")


def test_bitmaps_are_frames_unless_there_are_better(tmp_path):
    for view, frame in enumerate(FRAMES >> 7):
        Image.fromarray(frame.astype("u1")).save(tmp_path / f"a{view}.bmp")
    assert np.array_equal(read(tmp_path).frames, FRAMES >> 7)
    for view, frame in enumerate(FRAMES[:20]):
        tifffile.imwrite(tmp_path / f"b{view}.tif", frame)
    assert np.array_equal(read(tmp_path).frames, FRAMES[:20])
