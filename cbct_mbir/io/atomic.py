"""Checks of output paths, and atomic writes: an output appears whole or not at all."""

import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cbct_mbir.errors import InputError

PARTIAL = ".partial"
ABANDONED_SECONDS = 3600  # a file that is still being written is touched far more often


def beside(path: Path, suffix: str) -> Path:
    """The path of the picture or YAML file that goes with an output: the same stem, with `suffix`."""
    stem = Path(path.name.removesuffix(".gz")).stem
    if not stem or path.suffix.lower() == suffix:
        raise InputError(
            f"The output {path} needs a name such as result.h5: a {suffix} file is written beside it."
        )
    return path.with_name(stem + suffix)


def is_among(path: Path, files: Iterable[Path]) -> bool:
    """Whether `path` exists and is one of these files, by whatever name or link."""
    return path.exists() and any(other.exists() and other.samefile(path) for other in files)


def check_output(path: Path, *, force: bool, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, that is one of `inputs`, or that exists without `force`."""
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file name.")
    if path.exists():
        if is_among(path, inputs):
            raise InputError(f"The output {path} is also an input. Choose another name.")
        if not force:
            raise InputError(f"{path} exists. Use --force to replace it.")
        if not path.is_file():
            raise InputError(f"The output {path} is not an ordinary file.")
    check_writable(path)


def check_writable(path: Path) -> None:
    """Refuse a path in a folder that takes no new files."""
    probe = temporary_name(path.resolve())
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = error.strerror if path.parent.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"{path} cannot be written: {cause}.") from error


def check_disk_space(path: Path, size: int) -> None:
    """Refuse an output of `size` bytes if its disk has less free space than that."""
    usage = shutil.disk_usage(folder := path.resolve().parent)
    if usage.total and size > usage.free:  # some network file systems report nothing
        raise InputError(
            f"{path} takes {size / 2**30:.3g} GiB to write, but the disk of {folder} has "
            f"{usage.free / 2**30:.3g} GiB free. Make room, choose another disk, or ask for less."
        )


def check_outputs(path: Path, companions: Sequence[str], *, force: bool, inputs: Sequence[Path]) -> None:
    """Check an output, and the files with these suffixes that are written beside it."""
    for written in (path, *(beside(path, suffix) for suffix in companions)):
        check_output(written, force=force, inputs=inputs)


def temporary_name(path: Path) -> Path:
    """A new hidden name beside `path`."""
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL}")


def remove_abandoned(path: Path) -> None:
    """Remove the temporary files and folders that a killed run left while it wrote `path`."""
    for partial in path.parent.glob(f".{glob.escape(path.name[:100])}.????????{PARTIAL}"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > ABANDONED_SECONDS:
                (shutil.rmtree if partial.is_dir() else Path.unlink)(partial)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` once the data are on the disk."""
    target = path.resolve()
    temporary = temporary_name(target)
    remove_abandoned(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
