"""Scanners' settings files: sections of `key = value` or `key : value`."""

import math
import re
from pathlib import Path

from cbct_mbir.config.yaml_text import MOST_BYTES, decode
from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading


def _folded(name: str) -> str:
    """Normalise a key's name: case, spaces and brackets vary with the scanner and its software version."""
    return re.sub(r"[^a-z0-9#]", "", name.lower().replace("\u00b5", "u").replace("\u03bc", "u"))


def settings_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """The first `most_bytes` of a file, decoded as Unicode or else as Windows-1252."""
    with reading(path), path.open("rb") as file:
        data = file.read(most_bytes)
    return data.decode("cp1252", "replace") if "\ufffd" in (text := decode(data))[:-1] else text


class Keys:
    """The keys and values of a settings file. If a key is in several sections, the `main` section wins."""

    def __init__(self, path: Path, main: str = "") -> None:
        self.path, self.main = path, main
        self.sections: dict[str, dict[str, str]] = {}
        values = self.sections[""] = {}
        for line in map(str.strip, settings_text(path).splitlines()):
            if line.startswith("[") and line.endswith("]"):
                values = self.sections.setdefault(_folded(line), {})
            elif len(parts := re.split("[=:]", line, maxsplit=1)) == 2 and not line.startswith(";"):
                values[_folded(parts[0])] = parts[1].strip().strip('"')

    def text(self, key: str, section: str | None = None) -> str:
        """A key's value as text, or empty if it is absent. With a `section`, no other is searched."""
        names = [_folded(self.main), *self.sections] if section is None else [_folded(section)]
        key = _folded(key)
        return next((self.sections[name][key] for name in names if key in self.sections.get(name, ())), "")

    def number(self, key: str, section: str | None = None) -> float:
        """A key's value as a number. It may have a decimal point or comma, and a unit after a space."""
        try:
            if math.isfinite(value := float(self.text(key, section).replace(",", ".").partition(" ")[0])):
                return value
        except ValueError:
            pass
        place = f" in its [{section or self.main}] section" if section or self.main else ""
        raise InputError(f"{self.path} has no number for {key}{place}.")

    def optional(self, key: str, default: float = 0.0, section: str | None = None) -> float:
        """A key's value as a number, or `default` if it is absent."""
        return self.number(key, section) if self.text(key, section) else default

    def length(self, key: str, section: str | None = None) -> float:
        """A key's value as a number, which must be above zero."""
        if (value := self.number(key, section)) <= 0:
            raise InputError(f"{self.path} gives {key} as {value:g}, but it must be above zero.")
        return value
