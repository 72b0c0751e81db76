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
from cbct_mbir.physics.blur import compact_spot
from cbct_mbir.settings import Config
from cbct_mbir.settings.acquisition import PixelMask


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


def _inline_files(layer: Layer) -> Layer:
    """What the files hold goes into the config, so that a stored config needs no other file."""
    if path := _named_file(layer, "geometry", "angles_deg"):
        layer.values["geometry"]["angles_deg"] = read_angles(path).tolist()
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
