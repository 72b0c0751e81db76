"""The preview's slice is the one that `reconstruct` makes with the same settings."""

import numpy as np
import pytest
from scipy import ndimage

import cbct_mbir
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.compiled import KERNELS
from cbct_mbir.runtime.held_rows import HeldRows
from cbct_mbir.runtime.rows import ByRows
from cbct_mbir.runtime.watching import Stopped, Watcher, watched_by
from tests import oracle, orbits
from tests.builders import relative_error
from tests.lab.scenes import exploring, merged, slice_with, write_scene


def reconstructed(path, config, grid):
    return cbct_mbir.reconstruct(path, merged(config, volume=vars(grid)), backend="cpu").values[0]


def smooth_error(image, truth):
    """The two interpolate a rolled detector differently, which shows only at the scale of a voxel."""
    return relative_error(*(ndimage.gaussian_filter(each, 1) for each in (image, truth)))


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_interpolates_as_scipy_does(kernels, seed):
    rng = np.random.default_rng(seed)
    (views, rows, columns), (height, width), repeats = (
        (5, *rng.integers(1, (9, 120))),
        rng.integers(1, 300, 2),
        seed % 2,
    )
    frames = rng.random((views, rows, columns), np.float32)
    matrices = rng.uniform(-1, 1, (views, 3, 3)) * [[1.5, 0.3, 60], [0.1, 0.05, 6], [1e-3, 1e-3, 0]]
    matrices[:, 2, 2], matrices[0, 0, 0] = 1, 4
    spans = np.sort(rng.integers(0, width + 1, (height, 2)), axis=1).astype(np.int32)
    image = np.zeros((height, width), np.float32)
    _cpu.fdk_slice(frames, matrices.astype("f4"), spans, image, bool(repeats), 2, kernels)

    y, x = np.indices(image.shape)
    expected = np.zeros(image.shape)
    for frame, matrix in zip(frames, matrices, strict=True):
        across, down, depth = np.einsum("ij,jyx->iyx", matrix, [x, y, np.ones_like(x)])
        row = np.clip(down / depth, 0, rows - 1) if repeats else down / depth
        expected += (
            ndimage.map_coordinates(frame, [row, across / depth], order=1, mode="grid-constant") / depth**2
        )
    np.testing.assert_allclose(image, expected * ((spans[:, :1] <= x) & (x < spans[:, 1:])), atol=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_an_axis_hardening_and_a_region_give_the_full_runs_slice(tmp_path, seed):
    rng = np.random.default_rng(seed)
    true = write_scene(path := tmp_path / "scan.h5", seed, axis_shift=rng.uniform(-8, 8))
    true = merged(true, scan={"binning": 1 + seed % 2, "columns": [seed, 72], "rows": [2 * seed, 40]})
    changes = {
        "geometry": {"axis_column": true["geometry"]["axis_column"]},
        "scan": {"beam_hardening": [1, rng.uniform(0, 0.3)]},
        "reconstruction": {"window": "hann"},
        "volume": {"shape": [9, 50, 41], "voxel_mm": 0.15, "center_mm": rng.uniform(-3, 3, 3)}
        if seed
        else {},
    }
    with exploring(path, merged(true, geometry={"axis_column": 35.0})) as explorer:
        image = slice_with(explorer, rng.uniform(-5, 5), **changes)
    assert relative_error(image.values, reconstructed(path, merged(true, **changes), image.grid)) < 1e-4


@pytest.mark.parametrize(("loaded_tilt", "tilt"), [(0.0, 2.5), (-6.0, -4.0), (7.0, 7.0)])
def test_a_tilt_and_a_centre_are_followed_from_any_that_were_loaded(tmp_path, loaded_tilt, tilt):
    true = write_scene(path := tmp_path / "scan.h5", 3, axis_shift=3, tilt_deg=tilt)
    true = merged(true, geometry={"central_row": 19.5})
    wrong = {"axis_column": 31.0, "central_row": 27.0, "tilt_deg": loaded_tilt}
    with exploring(path, merged(true, geometry=wrong)) as explorer:
        image = slice_with(explorer, 4.5, geometry=true["geometry"])
        volume, others = {"volume": vars(image.grid)}, []
        for key, slip in (("tilt_deg", 1.5), ("axis_column", 0.4)):
            for value in (true["geometry"][key] - slip, true["geometry"][key] + slip):
                others.append(slice_with(explorer, geometry=true["geometry"] | {key: value}, **volume))
        assert not explorer.can_follow(explorer.config_with([mapping_layer({"geometry": {"tilt_deg": 20}})]))
    truth = reconstructed(path, true, image.grid)
    assert smooth_error(image.values, truth) < min(
        0.01, *(smooth_error(each.values, truth) for each in others)
    )


@pytest.mark.parametrize("orbit", ["c-arm", "helix", "wandering helix"])
def test_any_orbit(tmp_path, orbit):
    vectors = orbits.ORBITS[orbit][0][::2]
    oracle.write_scan(path := tmp_path / "scan.h5", orbits.frames_of(orbit)[::2], np.arange(len(vectors)))
    with exploring(path, config := orbits.config_of(orbits.as_given(vectors))) as explorer:
        image = slice_with(explorer, 1.7)
    assert smooth_error(image.values, reconstructed(path, config, image.grid)) < 0.01


def test_a_fan_beam_scan_and_a_slower_method(tmp_path):
    true = merged(write_scene(path := tmp_path / "scan.h5", 4), scan={"rows": [20, 21]})
    solve = {"method": "correlated", "beta": 1e3}
    with exploring(path, true) as explorer:
        images = slice_with(explorer), slice_with(explorer, reconstruction=solve)
    for image, config in zip(images, (true, merged(true, reconstruction=solve)), strict=True):
        assert relative_error(image.values, reconstructed(path, config, image.grid)) < 1e-4
    assert [image.method for image in images] == ["fdk", "correlated"]


def test_wiener_fdk(tmp_path):
    with exploring(path := tmp_path / "scan.h5", true := write_scene(path, 8)) as explorer:
        image = slice_with(
            explorer, -2, reconstruction=(asked := {"method": "wiener-fdk", "resolution_mm": 0.9})
        )
    assert (
        relative_error(image.values, reconstructed(path, merged(true, reconstruction=asked), image.grid))
        < 1e-4
    )
    assert (image.method, image.resolution_mm) == ("wiener-fdk", pytest.approx(0.9, rel=0.02))


@pytest.mark.parametrize("loaded", [False, True])
def test_rings_are_taken_out_and_put_back(tmp_path, loaded):
    true = write_scene(path := tmp_path / "scan.h5", 5, gain_error=0.02)
    with exploring(path, merged(true, scan={"suppress_rings": loaded})) as explorer:
        same, other = (slice_with(explorer, scan={"suppress_rings": each}) for each in (loaded, not loaded))
    truth = reconstructed(path, merged(true, scan={"suppress_rings": not loaded}), other.grid)
    assert relative_error(other.values, truth) < 1e-3 and relative_error(same.values, truth) > 0.02


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(("gain_error", "tilt"), [(0.0, 0.0), (0.02, 0.0), (0.02, 1.0)])
def test_rings_are_found_for_the_alignment_that_is_chosen(tmp_path, loaded, gain_error, tilt):
    true = merged(
        write_scene(path := tmp_path / "scan.h5", 7, tilt_deg=tilt, gain_error=gain_error),
        scan={"suppress_rings": True},
    )
    wrong = merged(true, geometry={"axis_column": 33.0, "tilt_deg": 0}, scan={"suppress_rings": loaded})
    with exploring(path, wrong) as explorer:
        explorer.rings.prepare()
        draft, image = (
            slice_with(explorer, 3, seconds, geometry=true["geometry"], scan=true["scan"])
            for seconds in (9, np.inf)
        )
    assert draft.is_draft and not image.is_draft
    truth = reconstructed(path, true, image.grid)
    assert smooth_error(image.values, truth) < 0.01 if tilt else relative_error(image.values, truth) < 1e-3


def test_a_kernel_stops_when_its_watcher_asks():
    arguments = (
        np.ones((1, 2, 2), "f4"),
        np.eye(3, dtype="f4")[None],
        np.int32([[0, 1]]),
        np.zeros((1, 1), "f4"),
    )
    with watched_by(watcher := Watcher()):
        _cpu.fdk_slice(*arguments, True, 1, KERNELS[0])
        watcher.is_stopped = True
        with pytest.raises(Stopped):
            _cpu.fdk_slice(*arguments, True, 1, KERNELS[0])


def test_a_draft_is_the_same_slice_more_coarsely(tmp_path):
    with exploring(path := tmp_path / "scan.h5", write_scene(path, 6)) as explorer:
        full, draft = slice_with(explorer, 4), slice_with(explorer, 4, seconds=1e-3)
    assert draft.is_draft and not full.is_draft
    assert draft.grid.center_mm[0] == pytest.approx(full.grid.center_mm[0])
    places = [(draft.grid.centres_mm(a) - full.grid.origin_mm[a]) / full.grid.voxel_mm[a] for a in (1, 2)]
    blurred = ndimage.gaussian_filter(full.values, 0.4 * draft.grid.voxel_mm[2] / full.grid.voxel_mm[2])
    assert (
        relative_error(draft.values, ndimage.map_coordinates(blurred, np.meshgrid(*places, indexing="ij")))
        < 0.15
    )


def test_rows_are_read_once_while_they_fit():
    frames, reads = np.random.default_rng(0).random((6, 30, 5), "f4"), []
    source = ByRows(lambda views, rows: reads.append(rows) or frames[views, rows].copy(), range(30))
    held = HeldRows(source, frames.shape, frames[:, :10].nbytes)
    for rows, is_held in [(slice(26, 29), True), (slice(2, 8), True), (slice(5, 20), False)]:
        held.hold(rows, 30)
        reads.clear()
        held.reader.read(slice(1, 5), rows)[...] = 0  # the caller's to change
        np.testing.assert_array_equal(held.reader.read(slice(1, 5), rows), frames[1:5, rows])
        assert bool(reads) != is_held
