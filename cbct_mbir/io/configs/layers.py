"""The settings that a user gives, with the files that they name read in."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.io.configs.angles import read_angles
from cbct_mbir.io.configs.rtk import read_rtk_matrices
from cbct_mbir.io.configs.tables import read_view_table
from cbct_mbir.io.formats.hdf5 import open_hdf5
from cbct_mbir.io.formats.images import read_image
from cbct_mbir.io.reading import recording_files
from cbct_mbir.io.volumes import VOLUME_FORMATS, open_volume
from cbct_mbir.physics.blur import compact_spot
from cbct_mbir.settings.acquisition import PixelMask
from cbct_mbir.settings.geometry import ORBIT_KEYS

# For each table: how many numbers a view has, and how many are on a line if a view takes several lines.
VIEW_TABLES = {
    "vectors": (12, 3),
    "matrices": (12, 4),
    "matrices_mm": (12, 4),
    "shifts_px": (2, 2),
    "motion": (6, 6),
}


def _inline_spot_image(layer: Layer) -> Layer:
    system = layer.values.get("system")
    spot = system.get("focal_spot_image") if isinstance(system, dict) else None
    if isinstance(spot, dict) and isinstance(spot.get("file"), str):
        path = layer.folder / spot.pop("file")
        spot["values"] = read_image(path).tolist()
        checked = validate(
            [Layer(layer.name, {"system": {"focal_spot_image": spot}})]
        ).system.focal_spot_image
        assert checked
        spot.update(compact_spot(checked).model_dump(mode="json"))
        layer.files += (path,)
    return layer


def _named_file(layer: Layer, section: str, key: str) -> Path | None:
    """The path in a setting written as {file: NAME}, or else None. It is added to `layer.files`."""
    values = layer.values.get(section)
    given = values.get(key) if isinstance(values, dict) else None
    if not (isinstance(given, dict) and given.keys() == {"file"} and isinstance(given["file"], str)):
        return None
    layer.files += (path := layer.folder / given["file"],)
    return path


def _inline_view_tables(layer: Layer) -> None:
    """Turn the per-view geometry tables into one flat list a view, in place.

    They may be given as files, or as arrays such as [view, 3, 4]. An RTK XML file, whether given as vectors
    or as matrices, becomes `matrices_mm`.
    """
    geometry = layer.values.get("geometry")
    if not isinstance(geometry, dict):
        return
    for key, (count, line_length) in VIEW_TABLES.items():
        path = _named_file(layer, "geometry", key)
        if path and path.suffix.lower() == ".xml" and key in ORBIT_KEYS:
            del geometry[key]
            geometry["matrices_mm"] = read_rtk_matrices(path).tolist()
        elif path:
            geometry[key] = read_view_table(path, key.partition("_")[0], count, line_length).tolist()
        elif isinstance(geometry.get(key), list):
            with contextlib.suppress(
                ValueError, TypeError
            ):  # validation reports it later, with the other wrong settings
                if (table := np.array(geometry[key], float)).shape[1:] == (count // line_length, line_length):
                    geometry[key] = table.reshape(-1, count).tolist()


def _network_of(path: Path) -> Any:
    """The network that is stored with a volume."""
    stored = Layer.from_text(f"the config in {path}", open_volume(path).config)
    if not (network := stored.values.get("reconstruction", {}).get("network")):
        raise InputError(f"{path} holds no network. Only a volume that a learned method made has one.")
    return network


def _inline_files(layer: Layer) -> Layer:
    """Replace each file that the layer names by its contents, so that a stored config stands alone."""
    if path := _named_file(layer, "geometry", "angles_deg"):
        layer.values["geometry"]["angles_deg"] = read_angles(path).tolist()
    _inline_view_tables(layer)
    if path := _named_file(layer, "reconstruction", "network"):
        layer.values["reconstruction"]["network"] = _network_of(path)
    if path := _named_file(layer, "scan", "mask"):
        layer.values["scan"]["mask"] = PixelMask.of(read_image(path)).model_dump(mode="json")
    scan = layer.values.get("scan")
    if isinstance(scan, dict) and isinstance(mask := scan.get("mask"), list):
        with contextlib.suppress(ValueError):  # validation reports it later, with the other wrong settings
            if (image := np.array(mask, float)).ndim == 2 and image.size:
                scan["mask"] = PixelMask.of(image).model_dump(mode="json")
    return _inline_spot_image(layer)


def _volume_layer(path: Path) -> Layer:
    """The settings that made a volume."""
    if path.is_file() and h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            if "volume" not in file and "truth" not in file:
                raise InputError(
                    f"{path} is HDF5 with no volume, and -c takes YAML or a volume. The HDF5 of "
                    "`characterize scan` goes with --calibration."
                )
    with recording_files() as files:
        volume = open_volume(path)
    if not volume.config:
        raise InputError(f"{path} has no record of its settings. Only a volume that cbct-mbir made has one.")
    values = Layer.from_text(f"the config in {path}", volume.config).values
    return Layer(str(path), values, files=tuple(files), provenance=volume.summary.get("provenance", {}))


def _file_layer(path: Path) -> Layer:
    is_volume = path.is_dir() or path.name.lower().endswith(tuple(VOLUME_FORMATS))
    return (
        _volume_layer(path) if is_volume or (path.is_file() and h5py.is_hdf5(path)) else Layer.from_file(path)
    )


def user_layers(files: Sequence[Path] = (), overrides: Sequence[str] = ()) -> list[Layer]:
    """A layer for each -c FILE, which is YAML or a volume, and then for each --set. Later layers win."""
    return list(map(_inline_files, [*map(_file_layer, files), *map(Layer.from_override, overrides)]))


def variation_layers(variation: Sequence[str]) -> list[Layer]:
    """A layer for each SECTION.KEY=VALUE of one combination of `--vary`."""
    return [
        replace(layer, name=f"--vary {text}")
        for layer, text in zip(user_layers((), variation), variation, strict=True)
    ]


def mapping_layer(config: Mapping[str, Any]) -> Layer:
    """The layer for a config given in Python, with the files that it names read in."""
    return _inline_files(Layer.from_mapping("the config", config))
