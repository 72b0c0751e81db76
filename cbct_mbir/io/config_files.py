"""The settings that a user gives, with the files that they name read in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.io.images import read_image
from cbct_mbir.physics.blur import compact_spot
from cbct_mbir.settings import Config


def _inline_spot_image(layer: Layer) -> Layer:
    """The picture itself goes into the config, so that a stored config needs no other file."""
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


def user_layers(files: Sequence[Path] = (), overrides: Sequence[str] = ()) -> list[Layer]:
    """From each -c FILE and then each --set, in the order in which they win."""
    return list(map(_inline_spot_image, [*map(Layer.from_file, files), *map(Layer.from_override, overrides)]))


def mapping_layer(config: Mapping[str, Any]) -> Layer:
    """From a config given in Python."""
    return _inline_spot_image(Layer.from_mapping("the config", config))


def load_config(files: Sequence[Path], overrides: Sequence[str] = ()) -> Config:
    """The checked settings of these files and overrides alone."""
    return validate(user_layers(files, overrides))
