"""Whole reconstructions on the GPU: their results, and what crosses to the host."""

import gc

import numpy as np
import pytest

from benchmarks.gpu_traffic import Report
from cbct_mbir.api.values import opened
from cbct_mbir.estimate import Request, calibrate
from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.cuda.backend import SOLVE_SHARE
from cbct_mbir.projector.cuda.projector import CudaProjector
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.cuda.array import DeviceArray
from tests import oracle
from tests.builders import relative_error, scanner_of
from tests.scans import AIR, EXACT, SPHERES

PIN = (0.5, 3.0, 0.0, 0.7, 2.5)
FAN = oracle.Scanner(100.0, 200.0, (1, 160), (0.3, 0.3), EXACT.degrees)
CASES = {
    **{
        method: {"reconstruction": {"method": method}}
        for method in ("uncorrelated", "correlated", "one-stage")
    },
    "huber": {"reconstruction": {"method": "correlated", "penalty": "huber", "non_negative": True}},
    "huber per axis": {"reconstruction": {"method": "correlated", "penalty": "huber", "isotropic": False}},
    "learned, with metal": {
        "reconstruction": {"method": "one-stage", "penalty": "learned", "prior_weight": 1}
    },
    "readout noise": {"reconstruction": {"method": "correlated"}, "system": {"readout_noise_photons": 60}},
    "metal, hardening, scatter and an anode": {
        "reconstruction": {"method": "one-stage"},
        "scan": {"beam_hardening": [1, 0.05], "scatter": 0.05},
        "system": {"anode": {"angle_deg": 20, "side": "left"}},
    },
    "extended source": {"system": {"extended_source": True}},
    "tilted": {"reconstruction": {"method": "correlated"}},
    "fan": {"reconstruction": {"method": "correlated"}},
}
ANALYTIC = {
    **{method: {"reconstruction": {"method": method}} for method in ("fdk", "deblurred-fdk", "wiener-fdk")},
    "learned-fdk": {"reconstruction": {"method": "learned-fdk"}},
    "tilted fdk": {"reconstruction": {"method": "fdk"}},
    "helical fdk": {"reconstruction": {"method": "fdk"}, "geometry": {"feed_mm_per_turn": 3}},
}


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr("cbct_mbir.recon.learned.training.MOST_STEPS", 10)


def scan_for(case):
    exact, sections = FAN if case == "fan" else EXACT, (CASES | ANALYTIC)[case]
    spheres = [(0, 0, 0, 8, 0.02), PIN] if "metal" in case else SPHERES
    photons = oracle.detect(oracle.line_integrals(exact, spheres, 2), exact.pixel, 0.7, 0.9, AIR)[1]
    config = {
        "geometry": {**exact.config(), "angles_deg": exact.degrees},
        "scan": {"air_level": AIR},
        "system": {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9, "photons_per_count": 1},
        "reconstruction": {"tolerance": 1e-4, "max_iterations": 4},
    }
    if "tilted" in case:
        vectors = scanner_of(exact).vectors
        rise = np.array([0, 0, 0.02]) * np.sin(np.radians(exact.degrees))[:, None]
        config["geometry"] = {"vectors": vectors._replace(column_step=vectors.column_step + rise).table()}
    config = {name: {**keys, **sections.get(name, {})} for name, keys in config.items()}
    with opened(photons, config, None, None) as source:
        return calibrate(Request.of(source.raw, source.config))[1]


class Watcher(Checkpointer):
    def __init__(self):
        self.counts = []

    def after_iteration(self, state):
        self.counts.append(Report.now())
        self.is_on_device = isinstance(state.volume, DeviceArray)


@pytest.mark.cuda
@pytest.mark.parametrize("case", CASES | ANALYTIC)
def test_reconstructions_agree_with_the_cpu(backend, case):
    found, expected = (reconstruct(scan_for(case), each) for each in (backend, CpuBackend()))
    assert relative_error(found.volume, expected.volume) < 1e-5
    assert expected.summary.get("metal", False) == ("metal" in case)


@pytest.mark.stand_in
@pytest.mark.parametrize("case", CASES)
def test_only_scalars_cross_in_an_iteration(backend, case):
    volume = reconstruct(scan_for(case), backend, checkpointer=(watcher := Watcher())).volume
    before, after = watcher.counts[-2:]
    assert after.to_device == before.to_device
    assert after.from_device - before.from_device < 0.01 * volume.nbytes
    assert after.allocations == before.allocations


@pytest.mark.cuda
@pytest.mark.parametrize("case", CASES)
def test_a_finished_solve_leaves_the_memory_to_the_next_slab(backend, case):
    scan = scan_for(case).with_settings("reconstruction", max_iterations=1)
    gc.collect()
    gc.disable()
    try:
        before, volume = backend.room, reconstruct(scan, backend).volume
        assert before - backend.room < 0.1 * volume.size
    finally:
        gc.enable()


@pytest.mark.stand_in
@pytest.mark.parametrize("memory", [1 << 30, 180_000])
def test_fdk_brings_its_volume_back_once(backend, with_memory, monkeypatch, memory):
    monkeypatch.setattr("cbct_mbir.runtime.chunks.CHUNK_PIXELS", 1)
    scan, before = scan_for("fdk"), Report.now()
    with_memory(memory)
    volume = reconstruct(scan, backend).volume
    assert Report.now().from_device - before.from_device == volume.nbytes
    assert relative_error(volume, reconstruct(scan, CpuBackend()).volume) < 1e-5


@pytest.mark.stand_in
@pytest.mark.parametrize(
    "case", ["huber", "readout noise", "metal, hardening, scatter and an anode", "tilted", "extended source"]
)
def test_a_solve_stays_on_the_device_only_if_it_fits(backend, with_memory, monkeypatch, case):
    """With just the memory that it asks for, and then with less."""
    scan, asked, array_ops = (
        scan_for(case).with_settings("reconstruction", max_iterations=2),
        [],
        backend.array_ops,
    )

    def recorded(held, smallest_block, temporaries):
        asked.append(4 * (held + smallest_block * temporaries) / (0.9 * SOLVE_SHARE))
        return array_ops(held, smallest_block, temporaries)

    monkeypatch.setattr(backend, "array_ops", recorded)
    expected = reconstruct(scan, backend).volume
    for share, fits in [(1.01, True), (0.9, False)]:
        with_memory(share * max(asked))
        volume = reconstruct(scan, backend, checkpointer=(watcher := Watcher())).volume
        assert watcher.is_on_device == fits
        assert relative_error(volume, expected) < 1e-5


@pytest.mark.stand_in
def test_small_memory_splits_by_views_and_by_slabs(backend, with_memory):
    with_memory(60000)
    plan = Plan(scanner=scanner_of(EXACT), grid=Grid(shape=(20, 30, 30), voxel_mm=(0.6, 0.6, 0.6)))
    volume = np.random.default_rng(0).random(plan.grid.native_shape, np.float32)
    split, whole = backend.projector(plan), CpuBackend().projector(plan)
    frames = whole.forward(volume)
    assert min(map(len, split.parts(volume, frames, len(frames)))) > 1
    assert relative_error(split.adjoint(split.forward(volume)), whole.adjoint(frames)) < 1e-5


@pytest.mark.stand_in
def test_offsets_past_2_to_the_31(backend, with_memory):
    """One launch on a 9 GB volume, of which only the last row of voxels is ever touched."""
    with_memory(12 << 30)
    exact = oracle.Scanner(600.0, 1200.0, (8, 16), (0.2, 0.2), np.array([0.0]))
    grid = Grid(shape=(1024, 1100, 2048), voxel_mm=(0.1, 0.1, 0.1), center_mm=(0, -54.95, 0))
    projector = CudaProjector(Plan(scanner=scanner_of(exact), grid=grid, radius_mm=0.09), backend.gpu)
    volume = DeviceArray.empty(backend.gpu, grid.native_shape)
    volume[-1] = 1
    assert 1099 * volume[-1].size > 2**31
    np.testing.assert_allclose(on_host(projector.forward(volume))[0, :, 7:9], 0.1, rtol=1e-3)
