"""The sample of a scan that is too large to hold: what it finds, and how often the frames are read."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import yaml

import cbct_mbir
from cbct_mbir.estimate.sample import coarsening_to_fit
from cbct_mbir.runtime.memory import capped
from tests.builders import relative_error
from tests.faulty_scanner import FaultyScanner
from tests.polychromatic import Ball
from tests.random_scans import RandomScan
from tests.scans import MPIEXEC


@pytest.fixture
def bin_sample(monkeypatch):
    """A function after which any scan counts as large, and its sample is binned to so many columns."""

    def to_columns(count):
        monkeypatch.setattr("cbct_mbir.estimate.sample.SAMPLE_COLUMNS", count)
        monkeypatch.setattr("cbct_mbir.estimate.sample.SAMPLE_BYTES", 0)
        monkeypatch.setattr("cbct_mbir.estimate.frames.survey.KEPT_BYTES", 1 << 16)
        monkeypatch.setattr("cbct_mbir.estimate.blur.detector.NOISE_VIEWS", 16)

    return to_columns


@pytest.mark.parametrize(
    ("seed", "scan", "jitter"), [(2, {}, 0.0), (3, {"rows": [13, 37], "columns": [1, 96]}, 0.0), (4, {}, 1.0)]
)
def test_a_binned_sample_finds_the_true_faults(bin_sample, seed, scan, jitter):
    scanner = FaultyScanner(seed, shape=(48, 96))
    frames, config = scanner.frames(seed, jitter=jitter, drift=0.1), scanner.config(scan=scan)
    frames[20] = 0
    config["geometry"] |= {"central_row": 23.5, "slant_deg": 0, "turn_deg": 360}  # a smaller joint fit
    whole = cbct_mbir.reconstruct(frames, config, auto=True)
    bin_sample(48)
    binned = cbct_mbir.reconstruct(frames, config, auto=True)
    found = {key: finding["value"] for key, finding in binned.summary["findings"].items()}
    assert found["axis_column"] == pytest.approx(
        scanner.axis + scanner.shifts(seed, jitter)[:, 1].mean(), abs=0.1
    )
    # Gain errors blur the mirror symmetry that tells the tilt, and its uncertainty must allow for them.
    assert (
        abs(found["tilt_deg"] - scanner.tilt_deg)
        < 3 * binned.summary["findings"]["tilt_deg"]["uncertainty"]
        < 1
    )
    assert (found["shifts_rms_px"] or 0) == pytest.approx(np.sqrt(2) * jitter, abs=0.25)
    assert found["focal_spot_fwhm_mm"] == pytest.approx(scanner.source_blur, rel=0.2)
    # Single pixels' gains are beyond a binned sample, so they must have come from the mean frame.
    ringed = cbct_mbir.reconstruct(frames, {**whole.config, "scan": {**scan, "suppress_rings": False}})
    assert relative_error(binned.values, whole.values) < 0.5 * relative_error(ringed.values, whole.values)


def test_a_thin_crop_keeps_its_rows_though_a_margin_is_read_for_the_tilt(bin_sample):
    scanner = FaultyScanner(2, shape=(48, 96))
    config = scanner.config(scan={"rows": [23, 25]}, volume={"shape": [1, 80, 80]})
    config["system"] = {"source_blur_fwhm_mm": scanner.source_blur}
    bin_sample(48)
    summary = cbct_mbir.reconstruct(scanner.frames(2), config, auto=True).summary
    assert summary["axis_column"] == pytest.approx(scanner.axis, abs=0.1)


def test_a_binned_sample_finds_the_shading(bin_sample):
    ball = Ball(scatter=0.3)
    bin_sample(56)
    plain, corrected = (
        ball.reconstruct(dict.fromkeys(("beam_hardening", "scatter"), way)) for way in (None, "auto")
    )
    assert abs(ball.cupping(corrected.values)) < 0.2 * ball.cupping(plain.values)


def test_auto_passes_three_times_and_a_stored_calibration_once(bin_sample, reads, tmp_path):
    scanner = FaultyScanner(5, shape=(16, 96), views=240)
    frames, config = scanner.frames(), scanner.config(scan={"scatter": 0.05})
    frames[tuple(np.random.default_rng(0).integers(0, frames.shape, (300, 3)).T)] *= 1.4
    bin_sample(48)
    with mock.patch("cbct_mbir.jobs.characterize_scan.plot_evidence"):
        cbct_mbir.characterize.scan(frames, config).write(tmp_path / "scanner.h5")
    volumes = []
    for options, passes in (({"auto": True}, 3), ({"calibration": tmp_path / "scanner.h5"}, 1)):
        reads.clear()
        volumes.append(cbct_mbir.reconstruct(frames, config, **options))
        # A few views are also read on their own, and their number does not grow with the scan.
        assert np.median(list(reads.values())) == passes
        assert reads.total() - passes * scanner.views < 100
    assert volumes[0].summary["gain_error"] > 0.005
    assert relative_error(volumes[1].values, volumes[0].values) < 1e-5


@pytest.mark.parametrize(("columns", "rows"), [(96, None), (48, None), (48, [3, 46])])
def test_a_large_scans_gains_are_found_from_its_mean_frame_alone(bin_sample, columns, rows):
    # In a large scan, an edge stays on one pixel for few of the views. Faint grains stand in for that.
    scan = RandomScan.of(columns, "sponge", shape=(48, 96), gain_error=0.01, photons=1e6)
    config = scan.true_config()
    config["scan"] |= {"rows": rows}
    true, ringed = (
        cbct_mbir.reconstruct(frames, config).values for frames in (scan.frames / scan.gains, scan.frames)
    )
    config["scan"] |= {"suppress_rings": True}
    bin_sample(columns)
    with mock.patch("cbct_mbir.estimate.rings.gains.object_traces") as traces:
        mended = cbct_mbir.reconstruct(scan.frames, config).values
    assert not traces.called
    assert relative_error(mended, true) < relative_error(ringed, true) / 2


@pytest.mark.parametrize("seed", range(20))
def test_the_sample_fits_its_share_of_the_memory(seed):
    rng = np.random.default_rng(seed)
    views, rows, columns = (int(10 ** rng.uniform(low, 3.6)) for low in (2, 0, 2))
    gibibytes = 2 ** rng.uniform(-1, 3)
    with capped(gibibytes):
        down, across = coarsening_to_fit(views, (rows, columns), slice(0, rows))
    assert 0 < 4 * views * (rows // down) * (columns // across) < gibibytes * 2**30 / 3
    assert rows // down >= min(rows, 16)
    assert (down, across) == (1, 1) or 4 * views * rows * columns > 2**27


def test_ranks_share_the_survey_and_find_what_one_process_does(bin_sample, tmp_path):
    scanner = FaultyScanner(6, views=61)  # which three ranks cannot share evenly
    frames = scanner.frames(drift=0.1)
    frames[45] = 0
    np.save(tmp_path / "scan.npy", frames)
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(scanner.config()))
    program = (
        "from cbct_mbir.estimate import sample; sample.SAMPLE_COLUMNS, sample.SAMPLE_BYTES = 48, 0;"
        "from cbct_mbir.cli import main; main()"
    )
    job = ["reconstruct", "scan.npy", "-c", "job.yaml", "--auto", "--strict", "-o", "v.h5"]
    line = [MPIEXEC, "-n", "3", sys.executable, "-c", program, *job]
    done = subprocess.run(
        line, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    assert done.returncode == 3, done.stderr  # for the blank frame
    assert "binned 2 x 2" in done.stderr
    bin_sample(48)
    shared, alone = (
        cbct_mbir.read_volume(tmp_path / "v.h5"),
        cbct_mbir.reconstruct(frames, scanner.config(), auto=True),
    )
    assert shared.summary["warnings"] == alone.summary["warnings"]
    assert shared.summary["gain_error"] > 0.005
    assert relative_error(shared.values, alone.values) < 1e-4
