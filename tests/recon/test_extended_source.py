"""A focal spot that blurs by depth: in `simulate`, in the projector and in a solve."""

from dataclasses import replace

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.geometry.orbits import detector_turned
from cbct_mbir.physics.blur import Blur
from cbct_mbir.projector import Plan
from cbct_mbir.recon.support.depth_blur import DepthBlur, DepthBlurredProjector
from cbct_mbir.settings import SystemSettings
from tests import oracle
from tests.builders import adjoint_mismatch, relative_error, scanner_of, voxelised

SAD, SDD, FWHM_PER_SIGMA = 100.0, 150.0, 2.35482


def shadows(system, shape, pixel=0.1, frame=(48, 64), **geometry):
    config = {
        "geometry": {"source_to_axis_mm": SAD, "source_to_detector_mm": SDD, "pixel_mm": pixel, **geometry},
        "system": system,
        "volume": {"shape": [1, 8, 8], "voxel_mm": 0.2},
        "simulation": {"detector_shape": frame, "views": 2, "noise": False, "photons": 1, "oversampling": 4},
    }
    config["simulation"]["phantom"] = [
        {"shape": "ellipsoid", "size_mm": [0.5] * 3, "attenuation_per_mm": 0.2, **shape}
    ]
    return 1.0 - cbct_mbir.simulate_scan(config).frames


def variances(frame, pixel):
    """The second moments of a shadow about its centroid, along the rows and the columns."""
    places = np.indices(frame.shape).reshape(2, -1) * pixel
    return np.diag(np.cov(places, aweights=np.maximum(frame.ravel(), 0), bias=True))


@pytest.mark.parametrize("path", ["circle", "poses", "texture"])
def test_a_simulated_shadow_is_blurred_by_its_own_magnification(path):
    rng = np.random.default_rng(len(path))
    spot, depth = rng.uniform(0.5, 0.9, 2), rng.uniform(15, 25)
    shape = {"center_mm": [0, -depth, 0]} | (
        {"trabeculae": {"spacing_mm": 1, "fill": 0.99}} if path == "texture" else {}
    )
    geometry = {"shifts_px": [[1, -2], [0, 1]]} if path == "poses" else {}
    sharp = shadows({}, shape, **geometry)
    blurred = shadows({"focal_spot_fwhm_mm": spot, "extended_source": True}, shape, **geometry)
    for view, distance in enumerate((SAD - depth, SAD + depth)):
        added = variances(blurred[view], 0.1) - variances(sharp[view], 0.1)
        assert FWHM_PER_SIGMA * np.sqrt(added) == pytest.approx(spot * (SDD / distance - 1), rel=0.04)
        assert blurred[view].sum() == pytest.approx(sharp[view].sum(), rel=0.03)


@pytest.mark.parametrize(
    "system",
    [
        {"focal_spot_image": {"pixel_mm": 0.4, "values": [[3, 1, 0], [1, 0.3, 0], [0.5, 0, 0]]}},
        {"focal_spot_fwhm_mm": 1.2, "anode": {"angle_deg": 10, "side": "left"}},
        {"focal_spot_fwhm_mm": 1.2, "anode": {"angle_deg": 10, "side": "top"}},
    ],
    ids=["lopsided", "anode on the left", "anode on top"],
)
def test_at_the_axis_the_sourcelets_give_the_usual_blur(system):
    """The ball lies towards the anode. To one side, a real spot looks sheared, unlike the usual blur."""
    is_top = system.get("anode", {}).get("side") == "top"
    scene = {"center_mm": [6, 0, 0] if is_top else [0, 0, 6]}, 0.1, (216, 28) if is_top else (28, 216)
    usual, summed = (shadows({**system, "extended_source": on}, *scene)[0] for on in (False, True))
    plain = shadows({"focal_spot_fwhm_mm": 1.2}, *scene)[0]
    assert relative_error(summed, usual) < min(0.04, relative_error(plain, usual) / 3)


def projector_for(backend, rows, tilt_deg=0.0, seed=0):
    degrees = np.sort(np.random.default_rng(seed).uniform(0, 360, 9))
    exact = oracle.Scanner(SAD, SDD, (rows, 200), (0.5, 0.45), degrees, (0.3 * (rows > 1), 2.2))
    scanner = detector_turned(scanner_of(exact), tilt_deg=tilt_deg) if tilt_deg else scanner_of(exact)
    grid = Grid(shape=(min(rows, 5), 90, 80), voxel_mm=(0.4, 0.45, 0.5), center_mm=(0, 1, -2))
    system = SystemSettings(focal_spot_fwhm_mm=(1.0, 1.6), detector_blur_fwhm_mm=0.5, extended_source=True)
    plan, blur = Plan(scanner=scanner, grid=grid, radius_mm=24), Blur.of(system, scanner)
    return exact, DepthBlurredProjector(plan, DepthBlur(scanner, blur, 24), backend)


@pytest.mark.every_backend
@pytest.mark.parametrize(("rows", "tilt_deg"), [(1, 0), (14, 0), (14, 3)])
def test_the_adjoint_is_exact(backend, rows, tilt_deg):
    projector = projector_for(backend, rows, tilt_deg)[1]
    assert adjoint_mismatch(projector, projector.plan.grid.native_shape) < 1e-5


@pytest.mark.parametrize(("rows", "seed"), [(1, 1), (1, 2), (24, 3)])
def test_each_voxel_gets_the_blur_of_its_depth(backend, rows, seed):
    exact, projector = projector_for(backend, rows, seed=seed)
    grid, turn = projector.plan.grid, np.random.default_rng(seed).uniform(0, 6.3)
    volume = np.zeros(grid.native_shape, np.float32)
    y, x = (abs(grid.centres_mm(axis) - 18 * f(turn)).argmin() for axis, f in ((1, np.sin), (2, np.cos)))
    volume[y, x, grid.shape[0] // 2] = 1
    angles, spot = np.radians(exact.degrees), np.array([1.0, 1.6])
    distances = SAD + grid.centres_mm(1)[y] * np.cos(angles) - grid.centres_mm(2)[x] * np.sin(angles)
    plain = backend.projector(projector.plan).forward(volume)
    right = [
        oracle.blur(frame[None], exact.pixel, np.hypot(0.5, spot * (SDD / distance - 1)))[0]
        for frame, distance in zip(plain, distances, strict=True)
    ]
    modelled, usual = (
        oracle.blur(each, exact.pixel, np.hypot(0.5, spot / 2)) for each in (projector.forward(volume), plain)
    )
    assert relative_error(modelled, right) < min(0.02, relative_error(usual, right) / 8)


DISCS = [(0, 0, 0, 22, 0.02), *((15 * np.cos(t), 15 * np.sin(t), 0, 2.5, 0.04) for t in (0.3, 2.2, 4.4))]


@pytest.fixture(scope="module")
def scan():
    """Moving the source is moving the object and the detector the other way."""
    exact = oracle.Scanner(SAD, SDD, (1, 190), (0.4, 0.4), np.arange(0, 360, 2.0))
    offsets, arriving = np.linspace(-3, 3, 19), []
    shares = np.exp(-(offsets**2) / 2) / np.exp(-(offsets**2) / 2).sum()
    for degrees in exact.degrees:
        cosine, sine, frames = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), []
        for shift in offsets * 1.8 / FWHM_PER_SIGMA:
            view = replace(exact, degrees=[degrees], shift=(0, shift / 0.4))
            moved = [(x - shift * cosine, y - shift * sine, *rest) for x, y, *rest in DISCS]
            frames.append(np.exp(-oracle.line_integrals(view, moved, 2)[0]))
        arriving.append(np.tensordot(shares, frames, 1))
    return oracle.detect(-np.log(arriving), exact.pixel, 0.4, 0)[1], {
        "geometry": {**exact.config(), "angles_deg": exact.degrees},
        "scan": {"air_level": 1e6},
        "system": {"detector_blur_fwhm_mm": 0.4, "focal_spot_fwhm_mm": 1.8, "photons_per_count": 1},
        "volume": {"shape": [1, 160, 160], "voxel_mm": 0.3},
        "reconstruction": {"beta": 3e4},
    }


def extended(config, **reconstruction):
    system, settings = config["system"] | {"extended_source": True}, config["reconstruction"] | reconstruction
    return config | {"system": system, "reconstruction": settings}


def test_a_solve_that_knows_of_depth_has_less_error(scan):
    frames, config = scan
    usual = cbct_mbir.reconstruct(frames, config | {"reconstruction": {"beta": 3e4, "method": "one-stage"}})
    volume = cbct_mbir.reconstruct(frames, extended(config))
    assert (volume.summary["method"], volume.summary["warnings"]) == ("one-stage", [])
    truth = voxelised(Grid(shape=(1, 160, 160), voxel_mm=(0.3,) * 3), DISCS)
    assert relative_error(volume.values, truth) < 0.9 * relative_error(usual.values, truth)
    assert volume.summary["misfit"] < usual.summary["misfit"] / 1.5


def test_what_cannot_follow_it_says_so(scan):
    frames, config = scan
    assert (
        "Only the one-stage"
        in cbct_mbir.reconstruct(frames, extended(config, method="wiener-fdk")).summary["warnings"][0]
    )
    with pytest.raises(InputError, match="not parallel"):
        shadows({"source_blur_fwhm_mm": 1, "extended_source": True}, {}, parallel=True)
