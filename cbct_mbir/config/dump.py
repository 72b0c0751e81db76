"""Settings as YAML that reads back to the same values."""

from collections.abc import Mapping
from typing import Any

import yaml

from cbct_mbir.settings import Config


class _Dumper(yaml.SafeDumper):
    """Writes sections as blocks and lists in brackets, and quotes text that could be read as another type."""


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
    """Plain values as YAML, in their own order."""
    return yaml.dump(dict(values), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


def config_values(config: Config) -> dict[str, Any]:
    """Every setting that has a value, as plain data.

    Defaults are included, so that a release with other defaults reads the result the same way. A key that the
    user set to null stays, since it may override a value that the scan carries.
    """
    values = config.model_dump(mode="json", exclude_none=True)
    for name, section in config:
        for key, value in section or ():
            if value is None and f"{name}.{key}" in config.undone:
                values[name][key] = None
    return values


def dump_config(config: Config) -> str:
    """The config as YAML text, with the keys that `config_values` gives."""
    return dump_yaml(config_values(config))
