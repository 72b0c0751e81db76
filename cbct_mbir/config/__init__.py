"""Settings from YAML files and --set, over what an input file holds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.io.readers.images import read_image
from cbct_mbir.physics.blur import compact_spot
from cbct_mbir.settings import Config


def _inline_spot_image(layer: Layer) -> None:
    """The picture itself goes into the config, so that a stored config needs no other file."""
    system = layer.values.get("system")
    spot = system.get("focal_spot_image") if isinstance(system, dict) else None
    if isinstance(spot, dict) and isinstance(spot.get("file"), str):
        spot["values"] = read_image(layer.folder / spot.pop("file")).tolist()
        checked = validate(
            [Layer(layer.name, {"system": {"focal_spot_image": spot}})]
        ).system.focal_spot_image
        assert checked
        spot.update(compact_spot(checked).model_dump(mode="json"))


def user_layers(files: Sequence[Path], overrides: Sequence[str]) -> list[Layer]:
    layers = [*map(Layer.from_file, files), *map(Layer.from_override, overrides)]
    for layer in layers:
        _inline_spot_image(layer)
    return layers


def load_config(files: Sequence[Path], overrides: Sequence[str] = ()) -> Config:
    return validate(user_layers(files, overrides))


class _Dumper(yaml.SafeDumper):
    """Sections as blocks and lists in brackets. Text is quoted where it could be read as anything else."""


_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)
_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if text[:1].isalpha() else "'"
    ),
)


def dump_yaml(values: Mapping[str, Any]) -> str:
    return yaml.dump(dict(values), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


def dump_config(config: Config) -> str:
    return dump_yaml(config.model_dump(mode="json", exclude_none=True))
