"""The OME-Zarr is valid to a reader that shares no code with its writer, and others' open in place."""

import json
import tracemalloc

import numpy as np
import pytest
import tensorstore
import yaozarrs
import zarr

import cbct_mbir
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io import volumes
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.lazy_volume import LazyVolume
from cbct_mbir.runtime.memory import capped


def write(path, values, voxel_mm=(0.2, 0.2, 0.2), **options):
    volume = cbct_mbir.Volume(values=values, voxel_mm=voxel_mm, origin_mm=(-3, 1, 2))
    cbct_mbir.write_volume(path, volume, **options)
    return path


@pytest.mark.parametrize(
    ("shape", "voxel_mm", "shapes"),
    [
        ((70, 131, 270), (0.2, 0.2, 0.2), [(70, 131, 270), (35, 65, 135), (17, 32, 67)]),
        ((9, 40, 300), (0.4, 0.2, 0.2), [(9, 40, 300), (9, 20, 150), (4, 10, 75)]),
        ((1, 9, 8), (0.1, 0.2, 0.2), [(1, 9, 8), (1, 4, 4)]),
        ((1, 1, 1), (1, 1, 1), [(1, 1, 1)]),
    ],
)
def test_it_is_valid_and_each_level_lies_in_its_place(tmp_path, shape, voxel_mm, shapes):
    def ramp(shape, scale, translation):
        return (translation + np.moveaxis(np.indices(shape), 0, -1) * scale) @ [0.003, 0.002, -0.001]

    path = write(tmp_path / "v.ome.zarr", ramp(shape, voxel_mm, (-3, 1, 2)), voxel_mm)
    yaozarrs.validate_zarr_store(path)
    (image,) = json.loads((path / ".zattrs").read_text())["multiscales"]
    assert [(axis["name"], axis["unit"]) for axis in image["axes"]] == [
        (name, "millimeter") for name in "zyx"
    ]
    for level, expected in zip(image["datasets"], shapes, strict=True):
        store = {"driver": "zarr", "kvstore": {"driver": "file", "path": str(path / level["path"])}}
        scale, translation = (step[step["type"]] for step in level["coordinateTransformations"])
        values = tensorstore.open(store).result().read().result()
        np.testing.assert_allclose(values, ramp(expected, scale, translation), atol=1e-7)


def test_it_is_written_in_a_fraction_of_its_size(tmp_path):
    grid = Grid(shape=(256, 256, 256), voxel_mm=(1, 1, 1))
    values = LazyVolume.of(np.broadcast_to(np.arange(256, dtype="f4"), grid.shape))
    with capped(0.03):
        tracemalloc.start()
        volumes.write_volume(tmp_path / "v.zarr", None, StoredVolume(values=values, grid=grid))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 256**3 * 4 / 4
    np.testing.assert_array_equal(volumes.open_volume(tmp_path / "v.zarr").values[255:], values[255:])


def test_a_lost_chunk_is_refused_and_labels_are_never_replaced(tmp_path):
    path = write(tmp_path / "v.ome.zarr", np.zeros((2, 4, 200)))
    (path / "0/0/0/1").unlink()
    with pytest.raises(InputError, match="missing"):
        cbct_mbir.read_volume(path)
    assert cbct_mbir.read_volume(write(path, np.ones((2, 2, 2)), force=True)).values.sum() == 8
    (path / "labels").mkdir()
    with pytest.raises(InputError, match="labels"):
        write(path, np.ones((2, 2, 2)), force=True)


def test_another_programs_image_of_version_0_5(tmp_path):
    values = np.random.default_rng(0).integers(0, 999, (1, 1, 3, 4, 5), "u2")
    axes = [{"name": "t"}, {"name": "c"}, *({"name": name, "unit": "micrometer"} for name in "zyx")]
    steps = [
        {"type": "scale", "scale": [1, 1, 30, 20, 10]},
        {"type": "translation", "translation": [0, 0, 500, 0, -100]},
    ]
    image = {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}
    group = zarr.open_group(
        tmp_path / "v.zarr", attributes={"ome": {"version": "0.5", "multiscales": [image]}}
    )
    group["s0"] = values
    volume = cbct_mbir.read_volume(tmp_path / "v.zarr")
    np.testing.assert_array_equal(volume.values, values[0, 0])
    assert (*volume.voxel_mm, *volume.origin_mm) == pytest.approx((0.03, 0.02, 0.01, 0.5, 0, -0.1))
    group["s0"] = np.repeat(values, 2, axis=1)
    with pytest.raises(InputError, match="channels"):
        cbct_mbir.read_volume(tmp_path / "v.zarr")
