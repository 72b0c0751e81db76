"""The self-tuned Wiener filter, before FDK and on radiographs."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import cbct_mbir
from tests import oracle
from tests.builders import relative_error
from tests.discs import PIN, Discs

WIENER = {"method": "wiener"}


@pytest.mark.parametrize(
    "scan",
    [Discs(photons=1e3), Discs(photons=1e6), Discs(PIN, 1e5), Discs(photons=1e4, rows=16)],
    ids=range(4),
)
def test_it_has_less_error_than_any_smoothing_of_fdk(scan):
    volume = scan.reconstruct(method="wiener-fdk").values
    assert scan.error(volume) < scan.best_smoothed_error()
    assert scan.noise(method="wiener-fdk") < 1.1 * scan.noise(method="fdk")
    tissue = ndimage.binary_erosion(np.isclose(scan.truth[0], 0.08), iterations=5)
    assert volume[:, tissue].mean() == pytest.approx(0.08, rel=0.02)


def test_it_has_the_resolution_that_is_asked_for():
    volume = Discs(((0, 0, 0, 4, 0.02),), 1e8).reconstruct(method="wiener-fdk", resolution_mm=0.33)
    assert cbct_mbir.evaluate.edge(volume, (0, 0, 0), 4).summary["fwhm_mm"] == pytest.approx(0.33, rel=0.07)


def test_deblurring_first_gives_the_same_volume():
    scan = Discs(photons=1e4)
    staged = cbct_mbir.reconstruct(cbct_mbir.deblur(scan.frames, scan.config() | {"deblur": WIENER}))
    assert staged.summary["method"] == "wiener-fdk"
    assert relative_error(staged.values, scan.reconstruct(method="wiener-fdk").values) < 1e-4


@pytest.mark.parametrize("method", ["correlated", "one-stage"])
def test_a_solve_refuses_frames_that_it_has_filtered(method):
    scan = Discs()
    filtered = cbct_mbir.deblur(scan.frames, scan.config() | {"deblur": WIENER})
    with pytest.raises(cbct_mbir.InputError, match=method):
        cbct_mbir.reconstruct(filtered, {"reconstruction": {"method": method}})


@pytest.mark.parametrize("photons", [300, 3e4])
def test_one_radiograph_is_restored_from_its_pitch_and_blur_alone(cli, tmp_path, photons):
    rng = np.random.default_rng(2)
    balls = [(x, 0, z, rng.uniform(0.4, 1.5), 0.15) for x, z in rng.uniform(-4, 4, (12, 2))]
    sharp = oracle.line_integrals(oracle.Scanner(100.0, 200.0, (128, 128), (0.2, 0.2), np.zeros(1)), balls)
    counts = 7 * oracle.detect(sharp, (0.2, 0.2), 0.34, 0.7, photons)[1][0]
    tifffile.imwrite(tmp_path / "one.tif", counts.astype(np.float32))
    given = ["geometry.pixel_mm=0.2", "system.detector_blur_fwhm_mm=0.34", "system.source_blur_fwhm_mm=0.7"]
    options = [f"--set={setting}" for setting in (*given, "deblur.method=wiener")]
    cli.summary("deblur", tmp_path / "one.tif", *options, "-o", tmp_path / "sharp.h5")
    restored = cbct_mbir.read_scan(tmp_path / "sharp.h5").frames
    smoothed = (
        -np.log(ndimage.gaussian_filter(counts, sigma) / 7 / photons) for sigma in np.arange(0, 3, 0.25)
    )
    assert (restored - sharp).std() < 0.9 * min((image - sharp).std() for image in smoothed)


def test_a_radiographs_focal_spot_needs_its_distances():
    config = {"geometry": {"pixel_mm": 0.2}, "system": {"focal_spot_fwhm_mm": 0.5}, "deblur": WIENER}
    with pytest.raises(cbct_mbir.InputError, match="source_blur_fwhm_mm"):
        cbct_mbir.deblur(np.full((1, 32, 32), 1e3), config)
