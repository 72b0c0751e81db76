"""`evaluate quality`, against repeated scans and against the noise-free one."""

from functools import cache

import numpy as np
import pytest
from scipy import fft

import cbct_mbir
from cbct_mbir.metrics.shells import shell_correlation
from cbct_mbir.recon.memory import Workload
from tests import oracle, orbits
from tests.builders import relative_error
from tests.discs import Discs
from tests.kills import three_slabs
from tests.scans import EXACT, small_frames, small_job
from tests.textures import GRID, Textured


@cache
def textured():
    return Textured(5, 400)


@pytest.mark.parametrize(
    "settings",
    [{"method": "fdk"}, {"penalty": "huber", "tolerance": 0, "max_iterations": 4}],
    ids=["fdk", "huber"],
)
def test_the_map_is_the_spread_of_repeated_scans(settings):
    scan = textured()
    volume = cbct_mbir.reconstruct(scan.frames, scan.config(**settings))
    report = cbct_mbir.evaluate.quality(volume, scan.frames)
    repeats = [
        volume.values,
        *(cbct_mbir.reconstruct(scan.exposed(seed), volume.config).values for seed in (1, 2)),
    ]
    spread = np.sqrt(np.var(repeats, axis=0, ddof=1).reshape(4, 4, 12, 4, 12, 4).mean(axis=(1, 3, 5)))
    radii = GRID.radii_mm().reshape(12, 4, 12, 4).mean(axis=(1, 3))
    for ring in (radii < 4, (radii > 4) & (radii < 8)):
        found, true = (np.sqrt(np.mean(each[:, ring] ** 2)) for each in (report.curves["noise_map"], spread))
        assert found == pytest.approx(true, rel=0.15)


def test_the_resolution_is_where_the_noise_has_the_objects_power():
    scan, config = textured(), textured().config(method="fdk")
    config["volume"] = {"voxel_mm": orbits.VOXEL, "shape": [24, 52, 52]}  # all that the detector sees
    clean = oracle.detect(scan.integrals, (orbits.PITCH,) * 2, 0.7, 0.9, scan.photons)[0]
    volume, exact = (cbct_mbir.reconstruct(frames, config) for frames in (scan.frames, clean))
    frequency = np.sqrt(
        sum(f**2 for f in np.ix_(*(np.arange(n) / (2 * n * orbits.VOXEL) for n in exact.values.shape)))
    )
    shells = np.rint(frequency / 0.025).astype(int).ravel()
    signal, noise = (
        np.bincount(shells, fft.dctn(each).ravel() ** 2)[:50]
        for each in (exact.values, volume.values - exact.values)
    )
    summary = cbct_mbir.evaluate.quality(volume, scan.frames).summary
    assert summary["limited_by"] == "noise"
    assert summary["fsc_frequency_per_mm"] == pytest.approx(
        0.025 * np.flatnonzero(signal > noise)[-1], rel=0.1
    )


def test_halves_that_agree_are_limited_by_the_voxels_and_unrelated_ones_support_nothing_fine():
    first, second = np.random.default_rng(0).standard_normal((2, 30, 40, 20), np.float32)
    assert shell_correlation([(first, first + 0.1 * second)], (0.1, 0.1, 0.25)).limit_per_mm == 2
    assert shell_correlation([(first, second)], (0.1, 0.1, 0.1)).limit_per_mm < 1


def test_a_fan_beam_volume_from_deblurred_frames_has_the_noise_of_one_from_the_scan():
    scan, noises = Discs(), []
    config = scan.config(method="correlated", resolution_mm=0.3)
    for frames, settings in ((scan.frames, config), (cbct_mbir.deblur(scan.frames, config), None)):
        volume = cbct_mbir.reconstruct(frames, settings)
        noises.append(cbct_mbir.evaluate.quality(volume, frames).summary["noise_per_mm"])
    assert noises[0] == pytest.approx(noises[1], rel=0.15)


def test_the_command_writes_a_map_that_opens_as_a_volume_in_any_slabs(
    cli, drawing_cli, tmp_path, monkeypatch
):
    cli.summary(*small_job(tmp_path, "v.nrrd", method="wiener-fdk"))
    job = ["evaluate", "quality", tmp_path / "v.nrrd", tmp_path / "scan.h5"]
    done = drawing_cli.invoke(*job, "-o", tmp_path / "q.h5")
    assert done.exit_code == 0 and "Warning" not in done.stderr and (tmp_path / "q.png").stat().st_size
    monkeypatch.setattr(Workload, "slabs", three_slabs)
    cli.summary(*job, "-o", tmp_path / "slabs.h5")
    volume, whole, in_slabs = (
        cbct_mbir.read_volume(tmp_path / name) for name in ("v.nrrd", "q.h5", "slabs.h5")
    )
    assert relative_error(in_slabs.values, whole.values) < 1e-3
    np.testing.assert_allclose(whole.origin_mm, np.add(volume.origin_mm, np.multiply(volume.voxel_mm, 1.5)))

    oracle.write_scan(tmp_path / "other.h5", np.roll(small_frames(), 9, axis=0), EXACT.degrees)
    assert "Is it the scan that was used?" in cli.invoke(*job[:3], tmp_path / "other.h5").stderr
    assert "no record" in cli.refusal("evaluate", "quality", tmp_path / "q.h5", tmp_path / "scan.h5")
