"""Layers of settings, one for each source, and how a later layer overrides an earlier one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.config.yaml_text import MOST_BYTES, Document, Key, decode
from cbct_mbir.errors import InputError
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import ALTERNATIVES

# Keys of `reconstruction` that every release has written into each config that it stores.
ALWAYS_STORED = frozenset(
    ("window", "solver", "inner_iterations", "extend_grid", "non_negative", "model_blur", "model_correlation")
)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def as_released(values: dict[str, Any]) -> dict[str, Any]:
    """Keep the per-axis form of Huber's penalty in a config that a release stored before there was another.

    A stored config lists every default, which tells it from one that a person wrote.
    """
    settings = values.get("reconstruction")
    if isinstance(settings, dict) and settings.get("penalty") == "huber" and settings.keys() >= ALWAYS_STORED:
        settings.setdefault("isotropic", False)
    return values


@dataclass
class Layer:
    """The settings from one source, with its name and line numbers for error messages."""

    name: str
    values: dict[str, Any]
    lines: Mapping[Key, int] = field(default_factory=dict)
    folder: Path = Path()  # file names in the settings are relative to this
    files: tuple[Path, ...] = ()  # the files that were read to make this layer
    provenance: Mapping[str, Any] | None = None  # that of the volume whose settings these are

    @classmethod
    def from_mapping(cls, name: str, values: Mapping[str, Any]) -> "Layer":
        """A copy of settings given in Python, which may hold NumPy values and paths."""
        if not isinstance(values, Mapping):
            raise InputError(
                f"A config must be a mapping of sections, such as geometry, not {type(values).__name__}."
            )
        return cls(name, as_released(_plain(values)))

    @classmethod
    def from_text(cls, name: str, text: str, folder: Path = Path()) -> "Layer":
        """Parse YAML text into a layer."""
        document = Document(name)
        values = document.parse(text)
        if not isinstance(values, dict | None):
            raise InputError(f"{name} must hold sections such as `geometry:`, each with indented keys.")
        # A section with every key commented out parses as null. It must not reset the earlier layers.
        sections: dict[str, Any] = {key: {} if v is None else v for key, v in (values or {}).items()}
        return cls(name, as_released(sections), document.lines, folder)

    @classmethod
    def from_file(cls, path: Path) -> "Layer":
        """Read a layer from a YAML file, in UTF-8, UTF-16 or UTF-32."""
        try:
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"The config {path} cannot be read: {error.strerror}.") from error
        if len(data) > MOST_BYTES:
            raise InputError(f"{path} is larger than the {MOST_BYTES >> 20} MiB that a config may be.")
        layer = cls.from_text(str(path), decode(data), path.parent)
        if not layer.values:
            warn("The config %s holds no settings.", path)
        return replace(layer, files=(path,))

    @classmethod
    def from_override(cls, text: str) -> "Layer":
        """Parse one `--set SECTION.KEY=VALUE` into a layer."""
        key, equals, written = text.partition("=")
        parts = key.strip().split(".")
        if not equals or len(parts) < 2:
            raise InputError(
                f"--set {text}: write it as SECTION.KEY=VALUE, such as reconstruction.method=fdk."
            )
        is_name = (
            parts[-1].endswith(("pattern", "dataset", "file"))
            and written[:1] not in "\"'"
            and written != "null"
        )
        value: Any = written if is_name else Document(f"--set {text}").parse(written)
        for part in reversed(parts):
            value = {part: value}
        return cls(f"--set {text}", value)


def _overlay(below: Any, above: Any) -> Any:
    """Merge `above` into `below`, recursively. A null removes its key, which brings back the default."""
    if not isinstance(above, dict):
        return above
    below = below if isinstance(below, dict) else {}
    merged = below | {key: _overlay(below.get(key), value) for key, value in above.items()}
    return {key: value for key, value in merged.items() if value is not None}


def merge(layers: list[Layer]) -> dict[str, Any]:
    """Merge the layers into one mapping, in which later layers win. A null brings back the default."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for section, keys in ALTERNATIVES:
            new, old = layer.values.get(section), merged.get(section)
            if (
                isinstance(new, dict)
                and isinstance(old, dict)
                and any(new.get(key) is not None for key in keys)
            ):
                merged[section] = {key: value for key, value in old.items() if key not in keys or key in new}
        merged = _overlay(merged, layer.values)
    return merged
