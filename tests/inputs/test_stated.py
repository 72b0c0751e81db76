"""What a file or a folder states is used, or warned of."""

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

import cbct_mbir
from tests import oracle

FRAMES = np.random.default_rng(0).integers(100, 4000, (12, 6, 10)).astype("u2")
DEGREES = np.arange(12) * 30.0


def series(folder, name="p_{:03d}.tif", frames=FRAMES, first=0):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(number, 30 * number), frame)
    return folder


def tagged(orientation):
    return {"extratags": [(274, "H", 1, orientation, False)]}


STACKS = {
    "ImageJ signed": (FRAMES + 32768, {"imagej": True, "metadata": {"cf": 0, "c0": -32768.0, "c1": 1.0}}),
    "mirrored": (FRAMES[..., ::-1], tagged(2)),
    "bottom up": (FRAMES[:, ::-1], tagged(4)),
    "transposed": (FRAMES.swapaxes(1, 2), tagged(5)),
    "right top": (np.rot90(FRAMES, 1, (1, 2)), tagged(6)),
    "left bottom": (np.rot90(FRAMES, -1, (1, 2)), tagged(8)),
    "equal channels": (np.stack([FRAMES] * 2, 1), {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    "one directory": (FRAMES, {"truncate": True}),
    "volumetric": (FRAMES, {"volumetric": True, "tile": (16, 16, 16)}),
}


@pytest.mark.parametrize(("stored", "options"), STACKS.values(), ids=STACKS)
def test_a_tiffs_tags_are_followed(tmp_path, stored, options):
    tifffile.imwrite(tmp_path / "s.tif", stored, **options)
    np.testing.assert_array_equal(cbct_mbir.read_scan(tmp_path / "s.tif").frames, FRAMES)


def test_16_bit_colour_png_keeps_its_depth(tmp_path):
    (tmp_path / "s.png").write_bytes(imagecodecs.png_encode(FRAMES[0, ..., None].repeat(3, -1)))
    np.testing.assert_array_equal(cbct_mbir.read_scan(tmp_path / "s.png").frames, FRAMES[:1])


@pytest.mark.parametrize(
    ("flat", "dark"),
    [
        ("ob_1.tif", "dc_1.tif"),
        ("io000000.tif", "di000000.tif"),
        ("flat.tif", "flat_dark.tif"),
        ("a_flats/1.tif", "a_darks/1.tif"),
    ],
)
def test_flats_and_darks_are_known_by_their_names(tmp_path, flat, dark):
    folder = series(tmp_path / "s", "white_pepper_{:03d}.tif")
    for name, value in ((flat, 5000), (dark, 50)):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, np.full((6, 10), value, "u2"))
    scan = cbct_mbir.read_scan(folder)
    assert (len(scan.frames), scan.flat.mean(), scan.dark.mean()) == (12, 5000, 50)


def test_stacks_in_a_folder_are_joined_and_flats_beside_one_are_pointed_out(caplog, tmp_path):
    series(tmp_path / "s", frames=FRAMES.reshape(2, 6, 6, 10))
    np.testing.assert_array_equal(cbct_mbir.read_scan(tmp_path / "s").frames, FRAMES)
    tifffile.imwrite(tmp_path / "s/flat[1].tif", FRAMES[0])
    assert cbct_mbir.read_scan(tmp_path / "s/p_000.tif").flat is None and "scan.flat_pattern" in caplog.text
    assert cbct_mbir.read_scan(tmp_path / "s/p_000.tif", {"scan": {"flat_pattern": "flat[1].tif"}}).flat.any()


def test_two_scans_in_a_folder_are_not_merged(tmp_path):
    series(tmp_path, "scan1_{:03d}.tif"), series(tmp_path, "scan2_{:03d}.tif")
    with pytest.raises(cbct_mbir.InputError, match="several series"):
        cbct_mbir.read_scan(tmp_path)
    assert len(cbct_mbir.read_scan(tmp_path, {"scan": {"pattern": "scan2*"}}).frames) == 12


def test_a_gap_is_seen_though_names_hold_an_angle_too(tmp_path):
    (series(tmp_path, "p_{:03d}_{:03d}deg.tif") / "p_004_120deg.tif").unlink()
    scan = cbct_mbir.read_scan(tmp_path, {"geometry": {"angles_deg": {"step": 30}}})
    assert scan.config["geometry"]["angles_deg"] == np.delete(DEGREES, 4).tolist()


ANGLE_FILES = {
    "plain": "".join(f"{a + 0.5}\n" for a in DEGREES).encode(),
    "one line": ", ".join(str(a + 0.5) for a in DEGREES).encode(),
    "counted": ("view,angle\r\n" + "".join(f"{n},{a + 0.5}\r\n" for n, a in enumerate(DEGREES))).encode(
        "utf-8-sig"
    ),
    "decimal commas": "".join(f"{n + 1};{a:.0f},5\n" for n, a in enumerate(DEGREES)).encode("utf-16"),
    "lone decimal commas": "".join(f"{a:.0f},5\n" for a in DEGREES).encode(),
    "radians": ("# \nangle (rad)\n" + "".join(f"{np.radians(a + 0.5)}\n" for a in DEGREES)).encode(),
}


@pytest.mark.parametrize("data", ANGLE_FILES.values(), ids=ANGLE_FILES)
def test_a_file_of_angles_is_read(tmp_path, data):
    (series(tmp_path) / "angles.txt").write_bytes(data)
    for given in ({}, {"geometry": {"angles_deg": {"file": tmp_path / "angles.txt"}}}):
        assert cbct_mbir.read_scan(tmp_path, given).config["geometry"]["angles_deg"] == pytest.approx(
            DEGREES + 0.5
        )


def test_data_exchange_states_its_binning_and_shows_its_order(tmp_path):
    oracle.write_scan(tmp_path / "s.h5", FRAMES.swapaxes(0, 1), DEGREES)
    with h5py.File(tmp_path / "s.h5", "a") as file:
        detector = file.create_group("measurement/instrument/detector")
        detector.update(pixel_size_x=2e-4, pixel_size_y=2e-4, binning_x=2, binning_y=4)
    scan = cbct_mbir.read_scan(tmp_path / "s.h5")
    np.testing.assert_array_equal(scan.frames, FRAMES)
    assert scan.config["geometry"]["pixel_mm"] == [0.8, 0.4]


def test_nxtomo_turns_are_known_by_their_axes(caplog, tmp_path):
    with h5py.File(tmp_path / "s.nx", "w") as file:
        file["entry/definition"], file["entry/instrument/detector/data"] = "NXtomo", FRAMES[:, ::-1]
        file["entry/instrument/detector/x_rotation_axis_pixel_position"] = 5.25
        for name, degrees, vector in (("flip", 180, (1, 0, 0)), ("roll", 90, (0, 0, 1))):
            turn = file.create_dataset(f"entry/instrument/detector/transformations/{name}", data=degrees)
            turn.attrs.update(transformation_type="rotation", units="deg", vector=vector)
    scan = cbct_mbir.read_scan(tmp_path / "s.nx")
    np.testing.assert_array_equal(scan.frames, FRAMES)
    assert scan.config["geometry"]["axis_column"] == 5.25 and "roll turns the detector by 90" in caplog.text


def test_nikon_settings_are_fitted_to_their_own_frames(tmp_path):
    folder = series(tmp_path / "Kn\xf6chel", "pear_{:04d}.tif", first=1)
    series(folder, "apple_{:04d}.tif", np.tile(FRAMES, (2, 1, 1)))
    keys = "InputName=pear InputFolderName=Kn\xf6chel Units=in SrcToObject=2 SrcToDetector=4 Projections=12"
    keys += " DetectorPixelsX=20 DetectorPixelsY=12 DetectorPixelSizeX=0.01 DetectorPixelSizeY=0.01"
    keys += " InitialAngle=0 AngularStep=30 CoefX1=0.8 CoefX2=0.2 [CTPro] AngleFile_Use=True"
    for name in ("pear", "pear_01"):
        (tmp_path / f"{name}.xtekct").write_text("\n".join(["[xTekCT]", *keys.split()]), "cp1252")
    (tmp_path / "pear.ang").write_text(
        "Proj\tAngle\n" + "".join(f"{n + 1}:\t{a + n}\n" for n, a in enumerate(DEGREES))
    )
    scan = cbct_mbir.read_scan(tmp_path)
    np.testing.assert_array_equal(scan.frames, FRAMES)
    geometry = scan.config["geometry"]
    assert (geometry["pixel_mm"], geometry["angles_deg"][2]) == (pytest.approx([0.508] * 2), 62)
    assert scan.config["scan"]["beam_hardening"] == [0.8, 0.2, 0, 0]
