"""The settings that a user gives, with the files that they name read in."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.io.angles import read_angles
from cbct_mbir.io.images import read_image
from cbct_mbir.io.rtk import read_rtk_matrices
from cbct_mbir.io.tables import read_view_table
from cbct_mbir.physics.blur import compact_spot
from cbct_mbir.settings import Config
from cbct_mbir.settings.acquisition import PixelMask
from cbct_mbir.settings.geometry import ORBIT_KEYS

# The numbers of a view, and of each line if it takes several.
VIEW_TABLES = {"vectors": (12, 3), "matrices": (12, 4), "matrices_mm": (12, 4), "shifts_px": (2, 2)}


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
    """The file of a setting that is written as {file: NAME}."""
    values = layer.values.get(section)
    given = values.get(key) if isinstance(values, dict) else None
    if not (isinstance(given, dict) and given.keys() == {"file"} and isinstance(given["file"], str)):
        return None
    layer.files += (path := layer.folder / given["file"],)
    return path


def _inline_view_tables(layer: Layer) -> None:
    """From files, and from arrays such as [view, 3, 4]. RTK's XML may stand for vectors or for matrices."""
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
            ):  # then it is refused with the other wrong settings
                if (table := np.array(geometry[key], float)).shape[1:] == (count // line_length, line_length):
                    geometry[key] = table.reshape(-1, count).tolist()


def _inline_files(layer: Layer) -> Layer:
    """What the files hold goes into the config, so that a stored config needs no other file."""
    if path := _named_file(layer, "geometry", "angles_deg"):
        layer.values["geometry"]["angles_deg"] = read_angles(path).tolist()
    _inline_view_tables(layer)
    if path := _named_file(layer, "scan", "mask"):
        layer.values["scan"]["mask"] = PixelMask.of(read_image(path)).model_dump(mode="json")
    scan = layer.values.get("scan")
    if isinstance(scan, dict) and isinstance(mask := scan.get("mask"), list):
        with contextlib.suppress(ValueError):  # then it is refused with the other wrong settings
            if (image := np.array(mask, float)).ndim == 2 and image.size:
                scan["mask"] = PixelMask.of(image).model_dump(mode="json")
    return _inline_spot_image(layer)


def user_layers(files: Sequence[Path] = (), overrides: Sequence[str] = ()) -> list[Layer]:
    """From each -c FILE and then each --set, in the order in which they win."""
    return list(map(_inline_files, [*map(Layer.from_file, files), *map(Layer.from_override, overrides)]))


def mapping_layer(config: Mapping[str, Any]) -> Layer:
    """From a config given in Python."""
    return _inline_files(Layer.from_mapping("the config", config))


def load_config(files: Sequence[Path], overrides: Sequence[str] = ()) -> Config:
    """The checked settings of these files and overrides alone."""
    return validate(user_layers(files, overrides))
