"""HDF5 outputs, each marked with its format, the product's version and the config."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from cbct_mbir.config.dump import dump_config
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.settings import Config
from cbct_mbir.version import product_version

# Version 2 adds volumes whose stored numbers are not in 1/mm. Only those carry it, since a release that knows
# version 1 alone would misread them, and can read all else.
USUAL_VERSION, FORMAT_VERSION = 1, 2


def format_marks(config: Config | str, format_version: int = USUAL_VERSION) -> dict[str, Any]:
    """The format, the product's version and the config, which every output carries."""
    return {
        "format_version": format_version,
        "cbct_mbir_version": product_version(),
        "config": config if isinstance(config, str) else dump_config(config),
    }


def check_format(attributes: Mapping[str, Any], name: object) -> bool:
    """Whether these attributes mark a file that this product wrote. A newer file format is refused."""
    if "cbct_mbir_version" not in attributes:
        return False
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{name} has format_version {attributes['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade cbct-mbir."
        )
    return True


class _ForgivingFile(io.FileIO):
    """A file that stores a write error in `failure` instead of raising it.

    HDF5 cannot close a file after a failed write, and may crash.
    """

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def open_output(path: Path, config: Config | str, *, is_working_file: bool = False) -> Iterator[h5py.File]:
    """A new HDF5 file with its `format_marks`, which appears at `path` only when it is whole."""
    with (
        atomic_path(path, is_working_file=is_working_file) as temporary,
        _ForgivingFile(temporary, "w+") as raw,
    ):
        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(format_marks(config))
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def store_summary(file: h5py.File, summary: Mapping[str, Any]) -> None:
    """Store the summary in the file's attributes: all of it as JSON, and each number on its own too."""
    file.attrs["summary"] = json.dumps(summary, default=str)
    file.attrs.update({key: value for key, value in summary.items() if isinstance(value, int | float)})
