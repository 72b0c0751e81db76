"""Vectors, matrices and shifts as users bring them, right and wrong; and files that RTK wrote."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import yaml
from scipy import ndimage
from scipy.spatial.transform import Rotation

import cbct_mbir
from tests import oracle, orbits
from tests.scans import volume_in

RTK = Path(__file__).parents[1] / "formats" / "rtk"
DEGREES, SHAPE = np.arange(0, 360, 30.0), (8, 24)
VECTORS = orbits.wandering(orbits.circle_vectors(DEGREES), 0.5, 1.0)
MATRICES, SHIFTS = orbits.matrices_of(VECTORS, SHAPE), np.random.default_rng(0).integers(-8, 9, (12, 2)) / 4
POSES = np.random.default_rng(1).uniform(-2, 2, (12, 6))
TURNS_FIRST = np.c_[np.radians(POSES[:, 3:]), POSES[:, :3]]


def lines(table, separator=" ", start=""):
    return start + "".join(separator.join(map(repr, row)) + "\n" for row in table.tolist())


@pytest.mark.parametrize(
    ("key", "text", "table"),
    [
        ("vectors", lines(VECTORS.reshape(-1, 12), ", ", "sx,sy,sz\n"), VECTORS),
        ("vectors", lines(VECTORS.reshape(-1, 3), "\t"), VECTORS),
        ("vectors", lines(VECTORS.reshape(-1, 12), ";").replace(".", ","), VECTORS),
        ("matrices", "\n".join(map(lines, MATRICES)), MATRICES),
        ("shifts_px", lines(np.c_[np.arange(12), SHIFTS], " ", "# view row column\n"), SHIFTS),
        ("shifts_px", lines((4 * SHIFTS).astype(int), ","), 4 * SHIFTS),
        ("shifts_px", lines(SHIFTS).replace(".", ","), SHIFTS),
        ("shifts_px", lines(SHIFTS[:, ::-1], ",", "dx,dy\n"), SHIFTS),
        ("shifts_px", lines(SHIFTS[:, ::-1], " ", "# x (px) y (px)\n"), SHIFTS),
        ("shifts_px", lines(SHIFTS, " ", "# not x and y, but the other way round\n"), SHIFTS),
        ("motion", lines(POSES), POSES),
        ("motion", lines(np.c_[np.arange(12), POSES], ",", "index,x,y,z,rx,ry,rz\n"), POSES),
        ("motion", lines(POSES[:, ::-1], ";", "Rot Z;Rot Y;Rot X;Shift Z;Shift Y;Shift X\n"), POSES),
        ("motion", lines(TURNS_FIRST, " ", "# rx_rad ry_rad rz_rad tx_mm ty_mm tz_mm\n"), POSES),
        ("angles_deg", lines(np.radians(DEGREES)[:, None], " ", "# angle_rad\n"), DEGREES),
        ("angles_deg", lines(DEGREES[:, None], " ", "# angle (degrees, clockwise)\n"), DEGREES),
        ("angles_deg", lines(np.arange(12)[:, None] + 0.5).replace(".", ","), np.arange(12) + 0.5),
    ],
)
def test_tables_are_read_in_their_usual_forms(tmp_path, key, text, table):
    (tmp_path / "table.txt").write_text(text)
    (tmp_path / "job.yaml").write_text(yaml.safe_dump({"geometry": {key: {"file": "table.txt"}}}))
    assert np.ravel(cbct_mbir.read_config(tmp_path / "job.yaml")["geometry"][key]) == pytest.approx(
        table.ravel()
    )


def test_a_table_may_be_numpys_and_not_transposed(tmp_path):
    np.save(tmp_path / "v.npy", VECTORS[:7])
    np.savetxt(tmp_path / "v.txt", VECTORS[:7].reshape(-1, 12).T)
    for name in ("v.npy", "v.txt"):
        (tmp_path / f"{name}.yaml").write_text(f"geometry: {{vectors: {{file: {name}}}}}")
    assert len(cbct_mbir.read_config(tmp_path / "v.npy.yaml")["geometry"]["vectors"]) == 7
    with pytest.raises(cbct_mbir.InputError, match=r"12 lines of 7 numbers.*transposed"):
        cbct_mbir.read_config(tmp_path / "v.txt.yaml")


def reconstruct(geometry):
    frames = orbits.AIR * np.exp(-orbits.vector_integrals(VECTORS, SHAPE, [(0, 0, 0, 3, 0.1)], 1))
    return cbct_mbir.reconstruct(frames, orbits.config_of(geometry) | {"volume": {}}, backend="cpu")


def tipped(degrees):
    about = orbits.circle_vectors(DEGREES)[:, 2] / orbits.PITCH
    return np.stack(
        [Rotation.from_rotvec(degrees * about, degrees=True).apply(part) for part in VECTORS.swapaxes(0, 1)],
        1,
    )


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ({"vectors": VECTORS / 1000}, "in metres"),
        ({"vectors": VECTORS * 1000}, "in micrometres"),
        ({"vectors": VECTORS / 10, "pixel_mm": 0.8}, "in centimetres"),
        ({"vectors": VECTORS / 0.8, "pixel_mm": 0.8}, "in pixels"),
        ({"vectors": VECTORS[:, [2, 3, 0, 1]]}, "not in order"),
        ({"vectors": VECTORS[:, [0, 1, 3, 2]]}, "column and row steps are in the wrong order"),
        ({"vectors": VECTORS[..., ::-1]}, "turns about x.*order of x, y"),
        ({"vectors": VECTORS[..., [0, 2, 1]]}, "turns about y"),
        ({"vectors": VECTORS.swapaxes(1, 2).reshape(-1, 12)}, "order"),
        ({"vectors": MATRICES.reshape(-1, 12)}, "order"),
        ({"vectors": VECTORS[:11]}, "lists 11 views, but there are 12"),
        ({"vectors": VECTORS[:1].repeat(12, axis=0)}, "one angle"),
        ({"vectors": tipped(35)}, "laminography. The limit is 15 degrees"),
        ({"vectors": VECTORS + np.outer([1, 1, 0, 0], [60, 0, 0])}, "off the z axis"),
        ({"matrices": MATRICES}, "Missing settings: geometry.pixel_mm"),
        ({"matrices": MATRICES * [1e3, 1e3, 1e3, 1], "pixel_mm": 0.8}, "in metres"),
        ({"matrices": MATRICES.swapaxes(1, 2).reshape(-1, 12), "pixel_mm": 0.8}, "by rows"),
        ({"matrices": MATRICES, "vectors": VECTORS}, "not both"),
        ({**orbits.CIRCLE, "angles_deg": DEGREES, "shifts_px": SHIFTS[:5]}, "shifts_px lists 5 views"),
        ({**orbits.CIRCLE, "angles_deg": DEGREES, "shifts_px": "auto"}, "fewer than 16 angles"),
    ],
)
def test_a_wrong_orbit_is_refused_by_its_cause(geometry, message):
    with pytest.raises(cbct_mbir.InputError, match=message):
        reconstruct(geometry)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ({"vectors": VECTORS * np.array([1, 1, 1, -1])[:, None]}, "other handedness: .* rows run upwards"),
        ({"vectors": VECTORS * [-1, 1, 1]}, "other handedness: .* columns run to the source's left"),
        ({"vectors": VECTORS[:, [1, 0, 2, 3]]}, "source and the detector are in the wrong order"),
        ({"vectors": VECTORS, "tilt_deg": 1}, "tilt_deg is not used"),
        (
            {**orbits.CIRCLE, "angles_deg": {"step": 30}, "feed_mm_per_turn": 8},
            "see a slice of this helix cover 144",
        ),
    ],
)
def test_a_doubtful_one_is_warned_of(caplog, geometry, message):
    reconstruct(geometry)
    assert re.search(message, caplog.text)


def test_inspect_describes_the_orbit(cli, tmp_path):
    vectors, shape = orbits.ORBITS["wandering helix"]
    oracle.write_scan(tmp_path / "scan.h5", np.ones((len(vectors), *shape)), orbits.TURNS)
    np.savetxt(tmp_path / "views.txt", vectors.reshape(-1, 12))
    summary = cli.summary(
        "inspect", tmp_path / "scan.h5", f"--set=geometry.vectors.file={tmp_path / 'views.txt'}"
    )
    orbit = summary["orbit"]
    assert (orbit["kind"], summary["missing"], orbit["mirrored"]) == ("helix", [], False)
    assert [orbit[key] for key in ("arc_deg", "source_to_axis_mm", "pitch")] == pytest.approx(
        [1080, 150, 1], rel=0.03
    )
    assert 0.3 < orbit["source_wander_mm"] < 1 and 0.5 < orbit["detector_roll_deg"] < 1.5


def test_rtks_rows_run_upwards_and_its_field_of_view_is_where_its_phantom_is(cli):
    orbit = cli.summary("inspect", RTK)["orbit"]
    assert orbit["mirrored"] and orbit["field_z_mm"] == pytest.approx([-54, 51], abs=3)


GRID = ["--set=volume.shape=[32, 32, 32]", "--set=volume.voxel_mm=3", "--set=reconstruction.method=fdk"]


def test_rtks_own_scan_gives_rtks_own_phantom(cli, tmp_path):
    assert (
        cli.summary("reconstruct", RTK / "projections.mha", *GRID, "-o", tmp_path / "v.h5")["orbit"]
        == "near-circle"
    )
    theirs = 0.01 * SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(RTK / "phantom.mha"))  # [Z, Y, X]
    truth = theirs[::-1].transpose(1, 0, 2).reshape(32, 3, 32, 3, 32, 3).mean(axis=(1, 3, 5))
    ours, truth = (ndimage.gaussian_filter(each, 1) for each in (volume_in(tmp_path / "v.h5"), truth))
    inside = ndimage.binary_dilation(truth > 0.002)
    assert np.abs(np.subtract(*(ndimage.center_of_mass(each * inside) for each in (ours, truth)))).max() < 0.1
    assert np.corrcoef(ours[inside], truth[inside])[0, 1] > 0.98
    assert ours[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.03)


def test_its_geometry_may_be_named_or_be_the_scan_itself(cli, tmp_path):
    (tmp_path / "apart").mkdir()
    SimpleITK.WriteImage(
        SimpleITK.ReadImage(RTK / "projections.mha")[::-1], tmp_path / "apart" / "frames.mhd"
    )
    ways = [
        [RTK / "projections.mha"],
        [RTK / "geometry.xml"],
        [RTK],
        [tmp_path / "apart" / "frames.mhd", f"--set=geometry.matrices.file={RTK / 'geometry.xml'}"],
    ]
    for index, way in enumerate(ways):
        cli.summary("reconstruct", *way, *GRID, "-o", tmp_path / f"{index}.h5")
        assert volume_in(tmp_path / f"{index}.h5") == pytest.approx(volume_in(tmp_path / "0.h5"), abs=1e-7)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("geometry.xml", lambda data: data[:3000], "cannot be read as RTK's geometry"),
        (
            "geometry.xml",
            lambda data: data.replace(
                b"<Projection>", b"<RadiusCylindricalDetector>900</RadiusCylindricalDetector><Projection>", 1
            ),
            "cylindrical",
        ),
        ("projections.mha", lambda data: data[:9000], "incomplete"),
        ("projections.mha", lambda data: data.replace(b"DimSize", b"Size"), "no DimSize"),
    ],
)
def test_damaged_or_curved_rtk_files_are_refused(cli, tmp_path, name, change, message):
    folder = shutil.copytree(RTK, tmp_path / "scan")
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    assert message in cli.refusal("inspect", folder / "projections.mha")
