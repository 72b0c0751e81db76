"""The same frames, stored in every way, give the same volume."""

import shutil

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from cbct_mbir.errors import InputError
from cbct_mbir.io.scans.nikon import read_nikon_settings
from cbct_mbir.io.scans.opening import open_scan
from tests.builders import relative_error
from tests.scans import AIR, EXACT, small_frames

FRAMES = small_frames().astype("u2")
STEPS = {"angles_deg": {"start": 0, "step": 7.5}}


def same(outcome, expected, within=1e-5):
    return relative_error(outcome.volume, expected) < within


def exchange(path, frames=FRAMES, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=frames, **options)
        file["exchange/theta"] = EXACT.degrees
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": ">u2"},
        {"dtype": ">f8"},
        {"dtype": "i4", "compression": "gzip"},
        {"compression": "lzf"},
        hdf5plugin.Blosc(),
        hdf5plugin.Bitshuffle(),
    ],
)
def test_types_and_compression(bench, expected, tmp_path, options):
    assert same(bench.run(exchange(tmp_path / "a.h5", **options)), expected)


def test_sinogram_order_and_radians(bench, expected, tmp_path):
    with h5py.File(exchange(tmp_path / "a.h5", FRAMES.swapaxes(0, 1)), "r+") as file:
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
        file["exchange/theta"][...] = np.radians(EXACT.degrees)
        file["exchange/theta"].attrs["units"] = "rad"
        file["exchange/data_white"] = file["exchange/data_dark"] = np.zeros((1, 16, 48))  # means none
    assert same(bench.run(tmp_path / "a.h5"), expected)


def test_a_horizontal_axis(bench, expected, tmp_path):
    assert same(
        bench.run(exchange(tmp_path / "a.h5", FRAMES.swapaxes(1, 2)), scan={"rotation_axis": "horizontal"}),
        expected,
    )


def test_flats_darks_and_angles_from_the_process_group(bench, expected, tmp_path):
    gain, dark = np.random.default_rng(0).uniform([0.7, 50], [1.3, 150], (16, 48, 2)).transpose(2, 0, 1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = FRAMES * gain + dark
        file["exchange/data_white"] = [AIR * gain + dark + change for change in (-5, 5)]
        file["exchange/data_dark"] = [dark]
        file["process/acquisition/rotation/start"], file["process/acquisition/rotation/step"] = 0.0, 7.5
    assert same(bench.run(tmp_path / "a.h5", scan={"air_level": None}), expected)


def test_angles_are_never_assumed(bench, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = FRAMES
    assert "geometry.angles_deg" in bench.refusal(tmp_path / "a.h5")


def test_named_datasets(bench, expected, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/images"], file["run/motor"] = FRAMES, EXACT.degrees
    assert "/run/images" in bench.refusal(tmp_path / "a.h5")
    assert "scan.angle_dataset" in bench.refusal(
        tmp_path / "a.h5", scan={"dataset": "/run/images", "angle_dataset": "/x"}
    )
    assert same(
        bench.run(tmp_path / "a.h5", scan={"dataset": "/run/images", "angle_dataset": "/run/motor"}), expected
    )


@pytest.mark.parametrize("kind", ["external", "virtual"])
def test_frames_in_another_file(bench, expected, tmp_path, kind):
    exchange(tmp_path / "frames.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/theta"] = EXACT.degrees
        if kind == "external":
            file["exchange/data"] = h5py.ExternalLink("frames.h5", "exchange/data")
        else:
            layout = h5py.VirtualLayout(FRAMES.shape, "u2")
            layout[...] = h5py.VirtualSource("frames.h5", "exchange/data", FRAMES.shape)
            file.create_virtual_dataset("exchange/data", layout)
    assert same(bench.run(tmp_path / "a.h5"), expected)
    assert "also an input" in bench.cli.refusal(
        *bench.job(tmp_path / "a.h5")[:-1], tmp_path / "frames.h5", "--force"
    )
    (tmp_path / "frames.h5").unlink()
    assert "frames.h5, which is missing" in bench.refusal(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("version", "flips", "axes"),
    [
        (None, {}, ()),
        ("1.0", {"x_flipped": True}, (2,)),
        ("1.3", {"transformations/rz": 180}, (2,)),
        ("1.3", {"transformations/ry": 180}, (1,)),
        ("2.0", {"transformations/ry": 180}, (2,)),
        (None, {"transformations/rx": 180, "transformations/ry": 0}, (1,)),
    ],
)
def test_nxtomo(bench, expected, tmp_path, version, flips, axes):
    extra = np.array([0, AIR, 7, 9], "u2")[:, None, None] * np.ones((16, 48), "u2")
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        entry = file.create_group("any name")
        entry.attrs.update({"version": version} if version else {})
        entry["definition"] = np.array([b"NXtomo"])
        detector = entry.create_group("instrument/detector")
        detector["data"] = np.flip(np.concatenate([extra[:2], FRAMES[:9], extra[2:], FRAMES[9:]]), axes)
        detector["image_key"] = np.array([2, 1] + [0] * 9 + [3, 0] + [0] * 39, float)
        detector["image_key_control"] = [2, 1] + [0] * 9 + [3, -1] + [0] * 39
        entry["sample/rotation_angle"] = np.insert(EXACT.degrees, [0, 0, 9, 9], 90)
        detector["x_pixel_size"], detector["y_pixel_size"], detector["distance"] = 1000.0, 1e-3, 100.0
        detector["y_pixel_size"].attrs["unit"] = "m"
        entry["instrument/source/distance"] = -100.0
        detector.update(flips)
    bench.cli.summary(
        "reconstruct", tmp_path / "a.nxs", "--set", "reconstruction.method=fdk", "-o", tmp_path / "v.h5"
    )
    with h5py.File(tmp_path / "v.h5") as file:
        assert relative_error(file["volume"][()], expected) < 1e-5


def frame_folder(folder, name="p_{}.tif", write=tifffile.imwrite, frames=FRAMES):
    folder.mkdir()
    for number, frame in enumerate(frames, 1):
        write(folder / name.format(number), frame)
    return folder


def test_a_folder_is_read_in_numeric_order_and_strays_are_reported(bench, expected, tmp_path):
    folder = frame_folder(tmp_path / "scan [1] $x$", "p_{}.TIF")
    shutil.copy(folder / "p_1.TIF", folder / "p_180deg.tif")
    for name in ("Thumbs.db", "._p_1.TIF"):
        (folder / name).write_text("junk")
    tifffile.imwrite(folder / "flat_1.tif", np.full((16, 48), AIR, "u2"))
    outcome = bench.run(folder, geometry=STEPS, scan={"air_level": None})
    assert same(outcome, expected)
    assert all(name in outcome.log for name in ("p_180deg.tif", "Thumbs.db", "._p_1.TIF"))


def test_a_missing_frame_takes_its_angle_with_it(bench, tmp_path):
    folder = frame_folder(tmp_path / "scan")
    (folder / "p_12.tif").unlink()
    outcome = bench.run(folder, geometry=STEPS)
    assert "gaps after p_11.tif" in outcome.log
    assert same(
        outcome, bench.run(bench.write(np.delete(FRAMES, 11, 0), np.delete(EXACT.degrees, 11))).volume
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("{:03}.png", lambda path, frame: Image.fromarray(frame).save(path)),
        ("a{}.tiff", lambda path, frame: Image.fromarray(frame).save(path, compression="tiff_lzw")),
        ("a{}.tif", lambda path, frame: Image.fromarray(frame).save(path, compression="packbits")),
    ],
)
def test_image_formats(bench, expected, tmp_path, name, write):
    assert same(bench.run(frame_folder(tmp_path / "scan", name, write), geometry=STEPS), expected)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_palette_is_looked_up(bench, tmp_path, suffix):
    def write(path, frame):
        image = Image.frombytes("P", frame.shape[::-1], (255 - frame).tobytes())
        image.putpalette(np.repeat(np.arange(256)[::-1], 3).tolist())
        image.save(path)

    frames, options = (FRAMES // 128).astype("u1"), {"geometry": STEPS, "scan": {"air_level": AIR / 128}}
    outcome = bench.run(frame_folder(tmp_path / "scan", "{}." + suffix, write, frames), **options)
    assert same(outcome, bench.run(frames, **options).volume)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "lzw"}]
)
def test_a_multi_page_tiff(bench, expected, tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    assert same(bench.run(tmp_path / "a.tif", geometry=STEPS), expected)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:40_000])
    assert "a.tif" in bench.refusal(tmp_path / "a.tif", geometry=STEPS)


def test_nikon_takes_direction_and_centre_from_the_data(cli, expected, tmp_path):
    folder = frame_folder(tmp_path / "scan", "Sample_{:04}.tif")
    keys = "SrcToObject=100 SrcToDetector=200 DetectorPixelSizeX=1 DetectorPixelSizeY=1 Projections=48"
    keys += f" InitialAngle=0 AngularStep=-7.5 WhiteLevel={AIR} Name=100%"
    (folder / "Sample.xtekct").write_text("\r\n".join(["[XTekCT]", *keys.split()]))
    summary = cli.summary(
        "reconstruct", folder, "--set", "reconstruction.method=fdk", "-o", tmp_path / "v.h5"
    )
    assert summary["axis_column"] == pytest.approx(23.5, abs=0.1)
    with h5py.File(tmp_path / "v.h5") as file:
        assert relative_error(file["volume"][()], expected) < 0.03


def test_nikon_units_roll_and_what_is_not_applied(tmp_path):
    keys = "SrcToObject=10 SrcToDetector=20 DetectorPixelSizeX=0.1 DetectorPixelSizeY=0.2 Projections=48"
    keys += " InitialAngle=0 AngularStep=7.5 Units=cm ObjectRoll=0.3 DetectorOffsetY=2 ObjectTilt=0"
    (tmp_path / "a.xtekct").write_text("\n".join(["[XTekCT]", *keys.split()]))
    geometry = (settings := read_nikon_settings(tmp_path / "a.xtekct")).geometry
    assert (geometry["source_to_axis_mm"], geometry["pixel_mm"], geometry["tilt_deg"]) == (
        100,
        [2, 1],
        "auto",
    )
    assert [warning.split()[0] for warning in settings.unapplied] == ["DetectorOffsetY"]


@pytest.mark.parametrize(("travel", "warned"), [(0, False), (1e-4, False), (5, True)])
def test_a_sample_that_moves_between_projections_is_warned_of(tmp_path, caplog, travel, warned):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = FRAMES
        file["entry/instrument/detector/image_key"] = [1] + [0] * 47
        file["entry/sample/z_translation"] = [40, *np.linspace(0, travel, 47)]
    with open_scan(tmp_path / "a.nxs"):
        assert ("z_translation" in caplog.text) == warned


def test_data_exchange_shifts_are_warned_of(tmp_path, caplog):
    exchange(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["exchange/data_shift_x"], file["exchange/data_shift_y"] = np.arange(48), np.zeros(48)
    with open_scan(tmp_path / "a.h5"):
        assert "data_shift_x" in caplog.text and "data_shift_y" not in caplog.text


@pytest.mark.parametrize("name", ["a.h5", "a.tif"])
@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(keep=st.floats(0, 1))
def test_a_truncated_file_is_refused_or_read_whole(tmp_path, name, keep):
    path = tmp_path / name
    exchange(path) if name == "a.h5" else tifffile.imwrite(path, FRAMES, compression="zlib")
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    try:
        with open_scan(path) as source:
            np.testing.assert_array_equal(source.raw.read(slice(None)), FRAMES)
    except InputError as error:
        assert name in str(error)


def huge(path, rows=4096):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (1800, rows, 4096), "u2", chunks=(1, 64, 64))
        data[-1, -1, -1] = 7
        file["exchange/theta"] = np.arange(1800) / 5
    return path


def test_pixels_past_2_to_the_31_are_read(tmp_path):
    with open_scan(huge(tmp_path / "a.h5")) as source:
        assert source.raw.read(slice(1799, 1800))[0, -1, -1] == 7


@pytest.mark.parametrize(
    ("membership", "limit_file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_a_job_too_large_for_its_cgroup_is_refused_before_reading(
    bench, tmp_path, monkeypatch, membership, limit_file
):
    for path, content in ((tmp_path / "self/cgroup", membership), (tmp_path / limit_file, str(2 << 30))):
        path.parent.mkdir(parents=True)
        path.write_text(content + "\n")
    for name in ("PROC", "CGROUPS"):
        monkeypatch.setattr(f"cbct_mbir.runtime.memory.{name}", tmp_path)
    geometry = {"pixel_mm": 0.01, "axis_column": None, "central_row": None}
    scan = huge(tmp_path / "a.h5", rows=128)
    message = bench.refusal(scan, geometry=geometry, reconstruction={"method": "auto"})
    assert "2.0 GiB is available" in message
    assert "scan.binning=" in message


def test_the_real_layouts(cli, measured_data):
    folder = measured_data / "layouts"
    tooth = cli.summary("inspect", folder / "tooth.h5")
    assert (tooth["shape"], tooth["flat"], tooth["dark"]) == ([181, 2, 640], True, True)
    assert "geometry.source_to_axis_mm" in tooth["missing"]
    names = {
        "dataset": "imaging/data",
        "key_dataset": "instrument/imaging/image_key",
        "angle_dataset": "imaging/gts_theta_value",
    }
    diamond = cli.summary(
        "inspect",
        folder / "k11-18014.nxs",
        *(f"--set=scan.{key}=/entry/{name}" for key, name in names.items()),
    )
    assert diamond["flat"]
    assert diamond["angles_deg"]["count"] == diamond["shape"][0]
    assert "missing" in cli.refusal("inspect", folder / "24888.nxs")
    nikon = cli.summary("inspect", folder / "settings.xtekct")
    assert (nikon["views"], nikon["geometry"]["source_to_detector_mm"]) == (3142, 1127.464)
    assert cli.summary("inspect", measured_data / "pepper/low-dose-tiff")["shape"] == [361, 296, 280]
