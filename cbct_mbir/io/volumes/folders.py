"""Outputs that are folders. Like files, they appear whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import check_writable, may_replace, put_in_place, temporary_name
from cbct_mbir.io.claim import check_claim

RECORD_NAME = "volume.json"
# What an output folder may hold, with what file browsers leave in it: slices, or the parts of an OME-Zarr.
OWN_FILE = re.compile(
    rf"slice_\d+\.(tif|dcm)|{re.escape(RECORD_NAME)}|\.z(attrs|group)|\.DS_Store|Thumbs\.db"
)
ZARR_ARRAY = ".zarray"


def slice_names(count: int, suffix: str) -> list[str]:
    """File names for `count` slices, zero-padded so that they sort in order."""
    return [f"slice_{index:0{max(len(str(count - 1)), 4)}d}{suffix}" for index in range(count)]


def _is_own(entry: Path) -> bool:
    if entry.is_file():
        return bool(OWN_FILE.fullmatch(entry.name))
    return entry.name.isdigit() and (entry / ZARR_ARRAY).is_file()  # a level of a pyramid


def _check_holds_only_a_volume(path: Path) -> None:
    if other := next((each for each in path.iterdir() if not _is_own(each)), None):
        raise InputError(
            f"{path} holds other things than a volume, such as {other.name}, and is not replaced. Choose a "
            "new folder."
        )


def check_output_folder(path: Path, *, force: bool, inputs: Sequence[Path]) -> None:
    """Refuse an output folder unless it is new or empty.

    With `force`, it may hold a volume that this product wrote, but nothing else.
    """
    if path.exists():
        target = path.resolve()
        if not path.is_dir():
            raise InputError(
                f"The output {path} is a file, but this format is a folder. Choose another name."
            )
        if any(target in (each.resolve(), each.resolve().parent) for each in inputs):
            raise InputError(f"The output {path} is also an input. Choose another name.")
        if target == Path.cwd().resolve() or target.is_mount():
            raise InputError(f"The output {path} cannot be replaced as a whole. Name a new folder within it.")
        _check_holds_only_a_volume(path)
        if any(path.iterdir()) and not force:
            raise InputError(f"{path} exists. Use --force to replace it.")
    check_writable(path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary folder to fill, and rename it to `path` once its files are on the disk."""
    target = path.resolve()
    temporary, old = temporary_name(target), temporary_name(target)
    try:
        temporary.mkdir()
        yield temporary
        for written in filter(Path.is_file, temporary.rglob("*")):
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists() and may_replace():
            check_claim()
            _check_holds_only_a_volume(target)  # a solve is long, and something may have been put there since
            target.rename(old)
        put_in_place(temporary, target, replaces=False)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (temporary, old):
            shutil.rmtree(leftover, ignore_errors=True)
