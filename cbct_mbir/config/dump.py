"""Settings as YAML that reads back to the same values."""

from collections.abc import Mapping
from typing import Any

import yaml

from cbct_mbir.settings import Config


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
    """Plain values as YAML, in their own order."""
    return yaml.dump(dict(values), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


def config_values(config: Config) -> dict[str, Any]:
    """Every setting that has a value, defaults too, so that a later default cannot change its meaning.

    A key that was set to null stays, since it may undo one that the scan carries.
    """
    values = config.model_dump(mode="json", exclude_none=True)
    for name, section in config:
        for key, value in section or ():
            if value is None and f"{name}.{key}" in config.undone:
                values[name][key] = None
    return values


def dump_config(config: Config) -> str:
    """`config_values`, as YAML."""
    return dump_yaml(config_values(config))
