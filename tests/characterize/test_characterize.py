import h5py
import numpy as np
import pytest
import tifffile

from tests import oracle
from tests.builders import load_config, relative_error
from tests.characterize import exact
from tests.scans import AIR, volume_in, write_config

PITCH = "--set=geometry.pixel_mm=0.2"
SPHERES = [(4, -2, 5, 4, 0.05), (-5, 3, -6, 3.5, 0.08), (1, 6, 0.8, 3, 0.06), (-6, -5, -1, 2, 0.1)]


@pytest.fixture
def characterize(cli, tmp_path):
    def run(kind, frames, *options, name="result", refused=False):
        paths = []
        for index, stack in enumerate(frames if isinstance(frames, list) else [frames]):
            paths.append(tmp_path / f"{name}-{index}.tif")
            tifffile.imwrite(paths[-1], np.float32(stack), photometric="minisblack")
        call = cli.refusal if refused else cli.summary
        return call("characterize", kind, *paths, PITCH, *options, "-o", tmp_path / f"{name}.h5", "--force")

    return run


def noisy(image, frames=4):
    return np.random.default_rng(0).poisson(2e4 * image, (frames, *image.shape))


@pytest.mark.parametrize(
    ("degrees", "fwhm"), [(3, 0.34), (-4, 0.2), (184, 0.8), (93, 0.34), (266.5, 0.5), (31, 0.34)]
)
def test_an_edge_in_any_orientation_and_polarity(characterize, tmp_path, degrees, fwhm):
    summary = characterize("edge", noisy(exact.edge(degrees, fwhm)))
    assert summary["detector_blur_fwhm_mm"] == pytest.approx(fwhm, rel=0.03)
    f, (sin, cos) = summary["mtf50_per_mm"], (np.sin(np.radians(degrees)), np.cos(np.radians(degrees)))
    assert np.exp(-3.5597 * (f * fwhm) ** 2) * np.sinc(0.2 * f * sin) * np.sinc(
        0.2 * f * cos
    ) == pytest.approx(0.5, abs=0.01)
    curve = load_config([tmp_path / "result.yaml"]).system.detector_mtf
    assert np.interp(0.3 / fwhm, curve.frequency_per_mm, curve.values) == pytest.approx(0.726, abs=0.01)


def test_edges_at_the_axis_give_the_spot_at_the_source(characterize, tmp_path):
    characterize("edge", noisy(exact.edge(3, 0.34)), name="detector")
    blurs = {4: 0.9, 87: 0.6, 45: np.sqrt((0.9**2 + 0.6**2) / 2)}
    edges = [noisy(exact.edge(degrees, np.hypot(0.34, blur))) for degrees, blur in blurs.items()]
    options = [
        "--detector",
        tmp_path / "detector.h5",
        "--set=geometry.source_to_axis_mm=400",
        "--set=geometry.source_to_detector_mm=1200",
    ]
    assert characterize("edge", edges, *options)["focal_spot_fwhm_mm"] == pytest.approx([0.3, 0.45], rel=0.03)
    assert load_config([tmp_path / "result.yaml"]).system.focal_spot_mtf
    assert "axial" in characterize("edge", edges[:1], *options, refused=True)


def test_a_pinhole_image_gives_the_spots_size_and_zeros(characterize, tmp_path):
    down, across = np.mgrid[-1:1:120j, -1:1:130j]
    image = (
        exact.rectangle(6.0, 9.0) + 0.3 - 0.1 * (down - 0.2) ** 2 - 0.05 * across**2 + 0.03 * down * across
    )
    assert characterize("pinhole", noisy(image), "--magnification", 10)["spot_size_mm"] == pytest.approx(
        [0.6, 0.9], rel=0.03
    )
    with h5py.File(tmp_path / "result.h5") as file:
        frequency = file["axial/frequency_per_mm"][:60]
        np.testing.assert_allclose(file["axial/transfer"][:60], np.sinc(0.6 * frequency), atol=0.02)
    assert load_config([tmp_path / "result.yaml"]).system.focal_spot_image


@pytest.mark.parametrize(
    ("chain", "fwhm"), [("panel", 0.24), ("panel", 0.5), ("sampled", 0.3), ("sampled", 0.6)]
)
def test_gain_and_blur_through_aliasing_fixed_pattern_and_drift(characterize, tmp_path, chain, fwhm):
    rng, count = np.random.default_rng(1), 48
    if chain == "panel":
        photons = exact.panel_air(count, 5000, fwhm / 0.2)
    else:
        photons = oracle.detect(np.zeros((count, 64, 64)), (0.2, 0.2), fwhm, 0, 5000, 0)[1]
    pattern, drift = rng.normal(1, 0.02, (64, 64)), rng.normal(1, 0.01, (count, 1, 1))
    tifffile.imwrite(tmp_path / "dark.tif", np.float32(rng.normal(100 * pattern, 0.75, (8, 64, 64))))
    counts = photons * pattern * drift / 4 + rng.normal(0, 0.75, photons.shape)
    summary = characterize("noise", counts, "--dark", tmp_path / "dark.tif")
    assert summary["photons_per_count"] == pytest.approx(4, rel=0.05)
    assert summary["detector_blur_fwhm_mm"] == pytest.approx(fwhm, rel=0.03)
    assert summary["readout_noise_photons"] == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(("shape", "views"), [((32, 128), 60), ((1, 300), 360)])
def test_reconstruct_estimates_the_gain_from_the_air_in_a_scan(cli, tmp_path, shape, views):
    scanner = oracle.Scanner(100.0, 200.0, shape, (0.4, 0.4), np.arange(views) * 360 / views)
    integrals = oracle.line_integrals(scanner, [(1, 0, 0, 4, 0.05)], 1)
    oracle.write_scan(
        tmp_path / "scan.h5",
        oracle.detect(integrals, scanner.pixel, 0.7, 0.5, 7 * AIR)[1] / 7,
        scanner.degrees,
    )
    settings = {
        "system": {"photons_per_count": None},
        "reconstruction": {"max_iterations": 1},
        "volume": {"voxel_mm": 1},
    }
    config = write_config(tmp_path / "job.yaml", scanner, **settings)
    summary = cli.summary("reconstruct", tmp_path / "scan.h5", "-c", config, "-o", tmp_path / "v.h5")
    assert (summary["gain_estimated"], summary["photons_per_count"]) == (True, pytest.approx(7, rel=0.05))


@pytest.mark.parametrize(("shift", "tilt", "sign"), [(0.4, 1.0, 1), (-6.3, -0.4, -1), (20.2, 0, 1)])
def test_axis_tilt_and_direction_fed_back_give_a_sharp_image(cli, tmp_path, shift, tilt, sign):
    degrees = np.arange(0, 360, 5.0)
    scanner = oracle.Scanner(100.0, 200.0, (72, 96), (0.6, 0.55), degrees, (0, shift))
    settings = {"reconstruction": {"method": "fdk"}, "volume": {"shape": [48, 60, 60], "voxel_mm": 0.35}}
    for name, turned, angles in (("scan", tilt, sign * degrees), ("level", 0, degrees)):
        frames = oracle.detect(exact.tilted_scan(scanner, SPHERES, turned), scanner.pixel, 0.8, 1.0, 1e8)[1]
        frames *= AIR / 1e8
        oracle.write_scan(tmp_path / f"{name}.h5", frames, angles)
    unknown = write_config(tmp_path / "job.yaml", scanner, geometry={"axis_column": None}, **settings)
    summary = cli.summary(
        "characterize", "geometry", tmp_path / "scan.h5", "-c", unknown, "-o", tmp_path / "found.h5"
    )
    assert summary["axis_column"] == pytest.approx(47.5 + shift, abs=0.1)
    assert summary["tilt_deg"] == pytest.approx(tilt, abs=0.05)
    assert summary["direction"] == ("as-given" if sign > 0 else "reversed")
    cli.summary(
        "reconstruct",
        tmp_path / "scan.h5",
        "-c",
        unknown,
        "-c",
        tmp_path / "found.yaml",
        "-o",
        tmp_path / "a.h5",
    )
    cli.summary(
        "reconstruct",
        tmp_path / "level.h5",
        "-c",
        write_config(unknown, scanner, **settings),
        "-o",
        tmp_path / "b.h5",
    )
    assert relative_error(volume_in(tmp_path / "a.h5"), volume_in(tmp_path / "b.h5")) < 0.015


@pytest.mark.parametrize("degrees", [np.arange(0, 360, 2.0), np.arange(0, 198, 1.0), -np.arange(0, 198, 1.0)])
def test_the_axis_of_fan_beam_and_short_scans(cli, tmp_path, degrees):
    scanner = oracle.Scanner(100.0, 200.0, (1, 120), (0.5, 0.5), degrees, (0, 0.3))
    oracle.write_scan(tmp_path / "scan.h5", AIR * np.exp(-oracle.line_integrals(scanner, SPHERES)), degrees)
    config = write_config(
        tmp_path / "job.yaml", scanner, geometry={"axis_column": "auto"}, reconstruction={"method": "fdk"}
    )
    summary = cli.summary("reconstruct", tmp_path / "scan.h5", "-c", config, "-o", tmp_path / "v.h5")
    assert summary["axis_column"] == pytest.approx(59.8, abs=0.1)


def test_unusable_images_say_what_to_acquire(characterize):
    air = np.ones((80, 80))
    assert "Image a straight" in characterize("edge", noisy(air), refused=True)
    assert "Image a straight" in characterize("edge", air, refused=True)
    assert "Turn it by 2 to 5 degrees" in characterize("edge", noisy(exact.edge(90, 0.3)), refused=True)
    assert "Image a pinhole" in characterize("pinhole", noisy(air), "--magnification", 9, refused=True)
    assert "Acquire 16" in characterize("noise", noisy(air, 1), refused=True)
    assert "Acquire 16" in characterize("noise", np.stack([air] * 5), refused=True)


def test_the_whole_chain_with_no_blur_typed_in(cli, tmp_path):
    def simulated(name, *settings):
        """Only the frames are kept: the simulator's own file would give the blur away."""
        hidden = "detector_blur_fwhm_mm=0.4", "focal_spot_fwhm_mm=[0.5, 0.7]", "photons_per_count=6"
        options = [f"--set=system.{s}" for s in hidden] + [
            f"--set=simulation.{s}" for s in ("photons=1e6", *settings)
        ]
        cli.summary("simulate", "-c", bench, *options, "-o", tmp_path / f"{name}.h5")
        with h5py.File(tmp_path / f"{name}.h5") as file:
            tifffile.imwrite(tmp_path / f"{name}.tif", file["exchange/data"][()], photometric="minisblack")
        return tmp_path / f"{name}.tif"

    def found(name, *arguments):
        cli.summary("characterize", *arguments, "-c", bench, "-o", tmp_path / f"{name}.h5")
        return "-c", tmp_path / f"{name}.yaml"

    bench = tmp_path / "bench.yaml"
    bench.write_text(
        "geometry: "
        "{source_to_axis_mm: 500, source_to_detector_mm: 1000, pixel_mm: 0.2, angles_deg: {step: 2}}\n"
        "reconstruction: {resolution_mm: 0.3}"
    )
    edges = [
        simulated(f"edge{a}", "acquisition=edge", f"edge={{place: axis, angle_deg: {a}}}") for a in (3, 93)
    ]
    calibration = [
        *found("gain", "noise", simulated("air", "acquisition=air")),
        *found("detector", "edge", simulated("face", "acquisition=edge")),
        *found("spot", "edge", *edges, "--detector", tmp_path / "detector.h5"),
    ]
    disc = "phantom=[{shape: cylinder, size_mm: [9, 8, 8], center_mm: [0, 0, 1], attenuation_per_mm: 0.03}]"
    cli.summary(
        "deblur",
        simulated("scan", disc, "detector_shape=[1, 220]"),
        "-c",
        bench,
        *calibration,
        "-o",
        tmp_path / "sharp.h5",
    )
    cli.summary("reconstruct", tmp_path / "sharp.h5", "-o", tmp_path / "volume.h5")
    edge = cli.summary("evaluate", "edge", tmp_path / "volume.h5", "--center-mm", 0, 0, 1, "--radius-mm", 4)
    assert edge["fwhm_mm"] == pytest.approx(0.3, rel=0.1)
    cli.summary("reconstruct", tmp_path / "scan.h5", "-o", tmp_path / "known.h5")
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "known.h5")) < 0.01
