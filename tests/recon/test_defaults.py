"""With nothing tuned, a volume has less error than any smoothing of FDK, and no more noise than FDK."""

import logging

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.recon.tuning.sample import FrameSample
from tests.builders import relative_error, scan_of
from tests.discs import PIN, Discs
from tests.random_scans import RandomScan

CASES = {
    "the paper's dose": (Discs(photons=1e7), "correlated"),
    "a low dose": (Discs(photons=1e3), "one-stage"),
    "a steel pin": (Discs(PIN, 1e7), "one-stage"),
    "no blur": (Discs(photons=1e4, detector=0, source=0), "correlated"),
    "cone-beam": (Discs(photons=2e3, rows=8), "one-stage"),
}


@pytest.mark.parametrize(("scan", "method"), CASES.values(), ids=CASES)
def test_the_default_beats_fdk_and_says_what_it_chose(caplog, scan, method):
    caplog.set_level(logging.INFO, "cbct_mbir")
    volume = scan.reconstruct()
    assert (volume.summary["method"], volume.summary["converged"]) == (method, True)
    assert f"reconstruction.method is {method}: " in caplog.text and "reconstruction.beta is " in caplog.text
    assert "WARNING" not in caplog.text
    assert scan.error(volume.values) < scan.best_smoothed_error()
    assert scan.noise() < 1.1 * scan.noise(method="fdk")


def test_at_a_high_dose_the_noise_is_about_that_of_fdk():
    scan = Discs(photons=1e7)
    assert scan.noise() / scan.noise(method="fdk") == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("orbit", "row_offset"), [("full turn", 0), ("short scan", 30)])
def test_a_blurred_scan_in_8_bits_is_no_noisier_than_fdk(orbit, row_offset):
    scan = RandomScan.of(1, "fruit", orbit, row_offset=row_offset, detector=1.6)
    config = scan.true_config() | {"scan": {"air_level": 200}, "reconstruction": {}}
    config["system"] = {"photons_per_count": scan.photons / 200, "detector_blur_fwhm_mm": scan.detector}
    scans = [np.uint8(np.round(scan.but(noise_seed=seed).frames * 200 / scan.photons)) for seed in (1, 2)]
    first = cbct_mbir.reconstruct(scans[0], config)
    solved = first.values - cbct_mbir.reconstruct(scans[1], first.config).values
    one, other = (
        cbct_mbir.reconstruct(each, config | {"reconstruction": {"method": "fdk"}}) for each in scans
    )
    inside = np.s_[4:-4, 20:-20, 20:-20]
    assert 0.7 < solved[inside].std() / (one.values - other.values)[inside].std() < 1.1


def test_the_threshold_is_the_papers_where_that_is_safe():
    assert Discs(photons=1e7).reconstruct().summary["deblur_threshold"] == 0.01
    assert Discs(photons=1e4).reconstruct(method="correlated").summary["deblur_threshold"] > 0.01


@pytest.mark.parametrize("settings", [{}, {"penalty": "huber"}, {"method": "wiener-fdk"}], ids=str)
def test_the_stored_config_repeats_the_choices(settings):
    scan = Discs(photons=3e3)
    first = scan.reconstruct(**settings)
    assert first.config["reconstruction"]["method"] != "auto" and "beta" in first.config["reconstruction"]
    assert relative_error(cbct_mbir.reconstruct(scan.frames, first.config).values, first.values) < 1e-6


def test_the_strength_does_not_depend_on_the_part_that_is_asked_for():
    scan = Discs(photons=3e3)
    part = scan.config() | {"volume": {"shape": [1, 20, 20], "voxel_mm": 0.1, "center_mm": [0, 2, 1]}}
    assert cbct_mbir.reconstruct(scan.frames, part).summary["beta"] == scan.reconstruct().summary["beta"]


@pytest.mark.parametrize("photons", [1e3, 1e4])
def test_huber_tunes_itself_to_beat_the_linear_methods(photons):
    scan = Discs(photons=photons)
    huber = scan.reconstruct(penalty="huber")
    linear = min(scan.error(scan.image(method=method)) for method in ("auto", "wiener-fdk"))
    assert huber.summary["converged"] and scan.error(huber.values) < 0.9 * linear


def test_a_wrong_gain_that_is_only_assumed_changes_little():
    """Without air there is no estimate of the gain, and the noise is judged from the frames alone."""
    scan = Discs(((0, 0, 0, 9, 0.05), (-2.5, 2, 0, 1.6, 0.16)), 2e3)
    config = scan.config({"photons_per_count": None, "readout_noise_photons": 0}) | {
        "scan": {"air_level": 2e5}
    }
    assumed = cbct_mbir.reconstruct(100 * scan.frames, config).summary
    assert not assumed["gain_estimated"]
    assert assumed["resolution_mm"] == pytest.approx(scan.reconstruct().summary["resolution_mm"], rel=0.15)


@pytest.mark.parametrize("rows", [1, 16])
def test_readout_noise_that_nobody_gave_is_measured(rows):
    scan = Discs(photons=1e4, rows=rows)
    frames = scan.frames + 20 * np.random.default_rng(1).standard_normal(scan.frames.shape)
    system = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7}
    noise = FrameSample.take(scan_of(scan.exact, frames, 1e4, system=system)).noise
    assert noise.readout_variance == pytest.approx(400, rel=0.25)


def test_one_stage_goes_on_converging_where_its_cost_is_lost_in_rounding():
    scan = Discs(photons=2e4)
    volume, limit = (
        scan.reconstruct(method="one-stage", tolerance=tolerance, max_iterations=60)
        for tolerance in (1e-5, 0)
    )
    assert 0 < volume.summary["estimated_error"] <= 1e-5 and volume.history["step"].all()
    assert relative_error(volume.values, limit.values) < 2e-5
