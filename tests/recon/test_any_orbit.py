"""C-arms, helices and unsteady views, from exact scans of spheres."""

import logging
from functools import cache

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.geometry.coverage import OFFSET_FRACTION
from tests import oracle, orbits
from tests.builders import relative_error
from tests.orbits import CIRCLE, ORBITS, TURN, as_given, assert_spheres, config_of, frames_of
from tests.random_scans import RandomScan

HELIX = {**CIRCLE, "angles_deg": {"step": 3}, "feed_mm_per_turn": orbits.FEED}


def reconstruct(frames, geometry, backend="cpu", auto=False, **settings):
    return cbct_mbir.reconstruct(frames, config_of(geometry, **settings), backend=backend, auto=auto)


@cache
def on_a_circle(method):
    return reconstruct(frames_of("circle"), {**CIRCLE, "angles_deg": TURN}, method=method, resolution_mm=0.9)


def edge_mm(volume):
    x, y, z, *_ = orbits.SPHERES[4]
    return cbct_mbir.evaluate.edge(volume, (z, y, x), 1.6).summary["fwhm_mm"]


@pytest.fixture(autouse=True)
def no_warnings(caplog):
    yield
    assert not [record.message for record in caplog.get_records("call") if record.levelno >= logging.WARNING]


@pytest.mark.every_backend
@pytest.mark.parametrize("orbit", ["c-arm", "wandering helix"])
def test_fdk_puts_spheres_in_their_place(backend, orbit):
    assert_spheres(reconstruct(frames_of(orbit), as_given(ORBITS[orbit][0]), backend.name))


@pytest.mark.parametrize(
    ("orbit", "method"),
    [
        ("c-arm", "correlated"),
        ("c-arm", "wiener-fdk"),
        ("helix", "correlated"),
        ("wandering helix", "one-stage"),
    ],
)
def test_other_methods_do_too_and_keep_their_resolution(orbit, method):
    geometry = HELIX if orbit == "helix" else as_given(ORBITS[orbit][0])
    volume = reconstruct(frames_of(orbit), geometry, method=method, resolution_mm=0.9)
    assert_spheres(volume)
    rival = on_a_circle(method)
    # The preconditioner is made for a circle. It must serve the other orbits nearly as well.
    assert volume.summary["converged"] and volume.summary["iterations"] <= 2 * rival.summary["iterations"]
    assert edge_mm(volume) == pytest.approx(edge_mm(rival), rel=0.08)


def test_a_helix_has_the_field_of_view_that_its_source_travels():
    config = config_of(HELIX) | {"volume": {}}
    volume = cbct_mbir.reconstruct(frames_of("helix"), config, backend="cpu")
    assert len(volume.values) * orbits.VOXEL == pytest.approx(3 * orbits.FEED, rel=0.05)
    assert volume.summary["orbit"] == "helix"


def fdk_with_the_axis_off_by(pixels, scan):
    scan = scan.but(axis_offset=pixels - scan.axis + (scan.shape[1] - 1) / 2)
    return cbct_mbir.reconstruct(scan.frames, scan.true_config(), backend="cpu").values


def test_a_helix_passes_to_an_offset_detector_without_a_jump():
    helix = RandomScan.of(5, "fruit", "helix", photons=1e7)
    threshold = OFFSET_FRACTION * helix.shape[1]
    centred, offset, half_fan = (
        fdk_with_the_axis_off_by(pixels, helix) for pixels in (threshold - 0.005, threshold + 0.005, 14)
    )
    assert relative_error(offset, centred) < 0.01
    assert relative_error(half_fan, centred) < 0.1


def test_frames_that_are_flipped_rolled_cropped_and_binned():
    vectors = orbits.wandering(orbits.circle_vectors(TURN, pitch=0.4), 1.0, 1.0) + np.outer(
        [1, 1, 0, 0], [0, 0, 1.5]
    )
    cosine, sine = np.cos(np.radians(8)), np.sin(np.radians(8))
    vectors[:, 2:] = np.array([[-cosine, sine], [sine, cosine]]) @ vectors[:, 2:]
    frames = oracle.detect(
        orbits.vector_integrals(vectors, (120, 170), samples=1), (0.4, 0.4), 0.7, 0.9, orbits.AIR
    )[1]
    scan = {"rows": [3, 119], "columns": [6, 170], "binning": 2}
    assert_spheres(reconstruct(frames, {**as_given(vectors), "mirrored": True}, scan=scan))


def test_simulate_then_deblur_then_reconstruct():
    vectors, shape = ORBITS["wandering"]
    balls = [
        {"shape": "ellipsoid", "center_mm": (z, y, x), "size_mm": (2 * r,) * 3, "attenuation_per_mm": mu}
        for x, y, z, r, mu in orbits.SPHERES
    ]
    simulation = {"phantom": balls, "detector_shape": shape, "oversampling": 2, "noise": False, "photons": 1}
    plain = cbct_mbir.simulate_scan({"geometry": as_given(vectors[::10]), "simulation": simulation})
    assert relative_error(-np.log(plain.frames), orbits.vector_integrals(vectors[::10], shape)) < 1e-4

    config = config_of(as_given(vectors), method="deblurred-fdk")
    direct = cbct_mbir.reconstruct(frames_of("wandering"), config, backend="cpu")
    staged = cbct_mbir.reconstruct(cbct_mbir.deblur(frames_of("wandering"), config), backend="cpu")
    assert relative_error(staged.values, direct.values) < 1e-4


@pytest.mark.parametrize("shape", ["cylinder", "box"])
def test_simulated_shapes_are_the_same_on_a_circle_given_view_by_view(shape):
    body = {
        "shape": shape,
        "size_mm": [6, 9, 12],
        "center_mm": [1, 2, -1],
        "angle_deg": 25,
        "attenuation_per_mm": 0.1,
    }
    textured = {**body, "size_mm": [3.1, 3, 3], "trabeculae": {"spacing_mm": 1, "fill": 0.4}}
    simulation = {"phantom": [body, textured], "detector_shape": [24, 50], "noise": False, "oversampling": 2}
    circle, listed = (
        cbct_mbir.simulate_scan({"geometry": geometry, "simulation": simulation}).frames
        for geometry in ({**CIRCLE, "angles_deg": TURN[::20]}, as_given(orbits.circle_vectors(TURN[::20])))
    )
    assert relative_error(listed, circle) < 1e-5


@pytest.mark.parametrize("orbit", ["c-arm", "helix"])
def test_auto_finds_the_spot_and_the_hardening_on_any_orbit(orbit):
    vectors, shape = ORBITS[orbit]
    integrals = orbits.vector_integrals(vectors, shape, [(0.5, -0.3, 0.2, 11.0, 0.08), *orbits.SPHERES[1:3]])
    hardened = (np.sqrt(1 + 0.8 * integrals) - 1) / 0.4  # which l + 0.2 l^2 undoes
    frames = oracle.detect(hardened, (orbits.PITCH,) * 2, 0.7, 1.6, orbits.AIR)[1]
    config = config_of(HELIX if orbit == "helix" else as_given(vectors)) | {
        "system": {"detector_blur_fwhm_mm": 0.7}
    }
    volume = cbct_mbir.reconstruct(frames, config, backend="cpu", auto=True)
    assert volume.values[16, 8:14, 28:36].mean() == pytest.approx(0.08, rel=0.06)
    assert volume.summary["source_blur_fwhm_mm"][1] == pytest.approx(1.6, rel=0.2)
    assert "shifts_px" not in volume.config["geometry"]


def unsteady(degrees):
    """Jitter and drift of up to two pixels, with no part that a move of the whole object would make."""
    time, t = np.linspace(0, 1, len(degrees))[:, None], np.radians(degrees)
    shifts = (
        np.random.default_rng(0).uniform(-1, 1, (len(degrees), 2))
        + 0.6 * np.sin(time * [7, 15] + 1)
        + 0.8 * (time - 0.5)
    )
    moves = np.stack([np.cos(t), np.sin(t)], axis=1)
    shifts[:, 1] -= moves @ np.linalg.lstsq(moves, shifts[:, 1])[0]
    return shifts - [shifts[:, 0].mean(), 0]


@pytest.mark.parametrize(("degrees", "auto"), [(TURN, True), (orbits.ARC, False)])
def test_unknown_shifts_are_found_and_edges_come_back(degrees, auto):
    vectors, shifts = orbits.circle_vectors(degrees), unsteady(degrees)
    steady, shaken = (
        orbits.detected(orbits.vector_integrals(each, (56, 80)))
        for each in (vectors, orbits.shifted(vectors, shifts))
    )
    geometry = {**CIRCLE, "angles_deg": degrees}
    found = reconstruct(shaken, geometry | ({} if auto else {"shifts_px": "auto"}), auto=auto)
    off_centre = [0, found.summary["axis_column"] - 39.5]
    assert np.sqrt(np.mean((found.config["geometry"]["shifts_px"] - shifts + off_centre) ** 2)) < 0.05
    assert abs(found.summary["tilt_deg"]) < 0.1
    width = edge_mm(reconstruct(steady, geometry))
    assert edge_mm(found) == pytest.approx(width, rel=0.05)
    assert edge_mm(reconstruct(shaken, geometry)) > 1.15 * width
    assert np.array_equal(cbct_mbir.reconstruct(shaken, found.config, backend="cpu").values, found.values)


def test_shifts_are_of_the_stored_frames_however_those_are_turned_and_binned(tmp_path):
    vectors, shifts = orbits.circle_vectors(TURN, pitch=0.4), 2 * unsteady(TURN)
    cosine, sine = np.cos(np.radians(5)), np.sin(np.radians(5))
    upright = vectors[:, 2:].copy()
    vectors[:, 2:] = np.array([[cosine, -sine], [sine, cosine]]) @ upright
    # The same displacements, along the tilted detector's own rows and columns.
    stored = shifts @ [[cosine, -sine], [sine, cosine]]
    integrals = orbits.vector_integrals(orbits.shifted(vectors, stored), (112, 160), samples=1)
    frames = oracle.detect(integrals, (0.4, 0.4), 0.7, 0.9, orbits.AIR)[1]
    geometry = {**CIRCLE, "pixel_mm": 0.4, "angles_deg": TURN, "axis_column": 79.5, "tilt_deg": 5}
    geometry |= {"central_row": 55.5, "slant_deg": 0, "turn_deg": 360, "direction": "as-given"}
    plain = {"binning": 2, "scatter": 0, "beam_hardening": [1], "suppress_rings": False}
    report = cbct_mbir.characterize.scan(frames, config_of(geometry, scan=plain))
    assert np.sqrt(np.mean((report.curves["shifts_px"] - stored) ** 2)) < 0.1
    report.write(tmp_path / "scanner.h5")
    found = cbct_mbir.read_config(tmp_path / "scanner.yaml")["geometry"]
    assert_spheres(reconstruct(frames, geometry | found, scan={"binning": 2}))


def test_a_clean_wandering_scan_gets_no_rings_from_their_correction():
    vectors, shape = ORBITS["wandering"]
    sharp = orbits.AIR * np.exp(-orbits.vector_integrals(vectors, shape, samples=1))
    plain, judged = (
        reconstruct(sharp, as_given(vectors), scan={"suppress_rings": on}).values for on in (False, True)
    )
    assert relative_error(judged, plain) < 0.01
