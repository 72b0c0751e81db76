import h5py
import numpy as np
import pytest
from scipy import ndimage, special
from skimage.metrics import structural_similarity

import cbct_mbir
from cbct_mbir.metrics.tradeoff import PointSetting, Score, matched_points, reaching_further
from tests import oracle
from tests.scans import small_job, volume_in, write_config


def write(path, volume, voxel=0.1, origin=None):
    with h5py.File(path, "w") as file:
        file["volume"] = np.float32(volume)
        file["volume"].attrs.update({"voxel_mm": [voxel] * 3} | ({"origin_mm": origin} if origin else {}))
    return path


@pytest.mark.parametrize(("fwhm", "contrast"), [(0.25, 0.01), (0.6, -0.02)])
def test_the_width_and_mtf_of_a_known_edge(cli, tmp_path, fwhm, contrast):
    y, x = np.ogrid[:200, :220]
    disc = 0.02 + contrast * special.ndtr((4 - np.hypot(y * 0.1 - 9.53, x * 0.1 - 11.2)) * 2.3548 / fwhm)
    path = write(tmp_path / "v.h5", [0 * disc, disc, 0 * disc], origin=[5, -3, 1])
    summary = cli.summary(
        "evaluate", "edge", path, "--center-mm", 5.1, 6.53, 12.2, "--radius-mm", 4, "-o", tmp_path / "e.h5"
    )
    assert (summary["fwhm_mm"], summary["contrast_per_mm"]) == pytest.approx((fwhm, contrast), rel=1e-3)
    assert summary["mtf50_per_mm"] == pytest.approx(2 * np.log(2) / (np.pi * fwhm), rel=0.01)
    wider = cli.summary("evaluate", "edge", path, "--center-mm", 5.1, 6.53, 12.2, "--radius-mm", 8)
    assert (wider["fwhm_mm"], wider["radius_mm"]) == pytest.approx((fwhm, 4), rel=1e-3)
    assert "No edge" in cli.refusal("evaluate", "edge", path, "--center-mm", 5, 6, 12, "--radius-mm", 4)
    assert "Z Y X" in cli.refusal("evaluate", "edge", path, "--center-mm", 12, 6, 5, "--radius-mm", 4)


def test_the_spectrum_of_known_noise(cli, tmp_path):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((60, 90, 90)), (0, 1.5, 1.5))
    region = ["--center-mm", 0, 0, 0, "--radius-mm", 4, "--height-mm", 6]
    summary = cli.summary(
        "evaluate", "noise", write(tmp_path / "v.h5", 3 + noise), *region, "-o", tmp_path / "n.h5"
    )
    assert summary["variance"] == pytest.approx(1 / (4 * np.pi * 1.5**2), rel=0.03)
    with h5py.File(tmp_path / "n.h5") as file:
        frequency, power = file["frequency_per_mm"][2:16], file["nps"][2:16]
    np.testing.assert_allclose(power, 0.01 * np.exp(-((2 * np.pi * 0.15 * frequency) ** 2)), rtol=0.15)


@pytest.mark.parametrize("slices", [1, 30])
def test_compare_agrees_with_scikit_image(cli, tmp_path, slices):
    rng = np.random.default_rng(0)
    truth = np.float32(0.04 + 0.1 * ndimage.gaussian_filter(rng.standard_normal((slices, 40, 44)), 1.5))
    volume = np.float32(truth + rng.normal(0, 0.002, truth.shape))
    paths = write(tmp_path / "v.h5", volume), write(tmp_path / "t.h5", truth)
    summary = cli.summary("evaluate", "compare", *paths, "-o", tmp_path / "c.h5")
    assert summary["rmse"] == pytest.approx(0.002, rel=0.05)
    assert summary["ssim"] == pytest.approx(
        structural_similarity(volume.squeeze(), truth.squeeze(), data_range=np.ptp(truth)), abs=1e-3
    )
    bone, true_bone = volume > 0.04, truth > 0.04
    assert summary["bone_dice"] == pytest.approx(
        2 * np.sum(bone & true_bone) / (bone.sum() + true_bone.sum())
    )


def test_volumes_on_different_grids_are_compared_in_mm(cli, tmp_path):
    def ramp(name, count, voxel, origin):
        z, y, x = np.ix_(*(start + voxel * np.arange(count) for start in origin))
        return write(tmp_path / name, z + 2 * y + 3 * x, voxel, origin)

    fine, coarse = ramp("fine.h5", 12, 0.1, [0.3, 0.2, 0.4]), ramp("coarse.h5", 9, 0.25, [0, 0, 0])
    assert cli.summary("evaluate", "compare", coarse, fine)["rmse"] < 1e-5
    assert "do not overlap" in cli.refusal("evaluate", "compare", ramp("far.h5", 4, 0.1, [9, 9, 9]), fine)


def test_matched_points_on_power_laws():
    def curve(method, level):
        return [Score(method=method, beta=b, fwhm_mm=b**0.25, variance=level / b) for b in (1, 30, 1000)]

    matched = matched_points(curve("correlated", 1), curve("uncorrelated", 16), 0.1)
    assert matched["noise_matched"].fwhm_mm == pytest.approx(2 * matched["reference"].fwhm_mm)
    assert matched["resolution_matched"].variance == pytest.approx(1.6)
    assert matched_points(curve("correlated", 1), curve("uncorrelated", 16), 99) == {}
    assert reaching_further(curve("correlated", 1), curve("uncorrelated", 16), 2) == [
        PointSetting("correlated", 0.25)
    ]
    assert reaching_further(curve("correlated", 1), curve("uncorrelated", 16), 0.01) == [
        PointSetting("uncorrelated", 4000)
    ]


def test_a_sweep_splits_resumes_and_shows_the_gain(cli, drawing_cli, tmp_path):
    exact = oracle.Scanner(600.0, 1200.0, (1, 170), (0.14, 0.14), np.arange(0, 360, 3.0))
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 5, 0.02), (0.3, 0, 0, 2.2, 0.01)])
    for name, frames in zip(
        ("clean", "noisy"), oracle.detect(integrals, exact.pixel, 0.34, 0.7), strict=True
    ):
        oracle.write_scan(tmp_path / f"{name}.h5", frames, exact.degrees)
    system = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7}
    config = write_config(
        tmp_path / "job.yaml", exact, scan={"air_level": 1e6}, system=system, volume={"voxel_mm": 0.1}
    )
    disc = ["--center-mm", 0, 0, 0.3, "--radius-mm", 2.2]
    job = [
        "evaluate",
        "tradeoff",
        tmp_path / "noisy.h5",
        "--clean",
        tmp_path / "clean.h5",
        "-c",
        config,
        *disc,
        "-o",
        tmp_path / "t.h5",
    ]
    assert cli.summary(*job, "--shard", 1, 2) == {"solved": 7}
    summary = drawing_cli.summary(*job, "--solve-matched")
    assert summary["solved"] == 7 + 3
    assert summary["width_reduction"] > 0.3
    assert summary["variance_ratio"] > 8
    assert cli.summary(*job, "--force")["solved"] == 0
    assert cli.summary(*job, "--force", "--beta", 1e6, "--set=deblur.threshold=0.02")["solved"] == 4

    point = next(point for point in summary["points"] if point["method"] == "correlated")
    cli.summary(
        "reconstruct",
        tmp_path / "noisy.h5",
        "-c",
        config,
        f"--set=reconstruction.beta={point['beta']}",
        "-o",
        tmp_path / "v.h5",
    )
    alone = cli.summary("evaluate", "noise", tmp_path / "v.h5", *disc[:-1], 1.1)
    assert alone["variance"] == pytest.approx(point["variance"], rel=0.01)
    assert volume_in(tmp_path / "v.h5").shape[0] == 1


def test_a_sweep_takes_wiener_fdk():
    exact = oracle.Scanner(600.0, 1200.0, (1, 170), (0.14, 0.14), np.arange(0, 360, 3.0))
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 5, 0.02), (0.3, 0, 0, 2.2, 0.01)])
    clean, noisy = oracle.detect(integrals, exact.pixel, 0.34, 0.7)
    config = {
        "geometry": {**exact.config(), "angles_deg": exact.degrees},
        "scan": {"air_level": 1e6},
        "system": {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "photons_per_count": 1},
        "volume": {"voxel_mm": 0.1},
    }
    disc = {"center_mm": (0, 0, 0.3), "radius_mm": 2.2, "resolutions_mm": [0.26, 0.36]}
    methods = ["wiener-fdk", "correlated"]
    summary = cbct_mbir.evaluate.tradeoff(noisy, config, clean=clean, methods=methods, **disc).summary
    sharp, smooth = (point for point in summary["points"] if point["method"] == "wiener-fdk")
    assert [sharp["fwhm_mm"], smooth["fwhm_mm"]] == pytest.approx([0.26, 0.36], rel=0.08)
    assert sharp["variance"] > 2 * smooth["variance"]


def test_a_sweep_refuses_a_centre_outside_the_volume_before_it_solves(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "cbct_mbir.jobs.sweep.DiscStudy.measure", lambda *_: pytest.fail("a point was solved")
    )
    _, *job = small_job(tmp_path)
    disc = ["--center-mm", 0, 0, 500, "--radius-mm", 2]
    assert "x = 500, but the volume spans" in cli.refusal("evaluate", "tradeoff", *job, *disc)
