"""Checks of output paths, and atomic writes: an output appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.claim import PARTIAL, check_claim, current_claim, hidden_name, remove_partials

ABANDONED_SECONDS = 3600  # a file that is still being written is touched far more often


def beside(path: Path, suffix: str) -> Path:
    """The path of the picture or YAML file that goes with an output: the same stem, with `suffix`."""
    stem = Path(path.name.removesuffix(".gz").replace(".ome.zarr", ".zarr")).stem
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
    """A new hidden name beside `path`. It follows the job's output, whose next claim clears it away."""
    claim = current_claim()
    owner = claim.output if claim and claim.output.parent == path.parent else path
    return hidden_name(owner, f".{secrets.token_hex(4)}{PARTIAL}")


def may_replace() -> bool:
    """Whether a result may replace a file: not if the job claimed its output without `force`."""
    return not (claim := current_claim()) or claim.force


def _rename_if_free(written: Path, target: Path) -> bool:
    """Rename a file or folder unless that would replace something, and say whether it was done."""
    try:
        if written.is_dir():
            written.rename(target)  # this replaces only an empty folder
        else:
            os.link(written, target)  # unlike a rename, this fails if the name is taken
            written.unlink()
    except OSError:
        if os.path.lexists(target):
            return False
        written.rename(target)  # the file system has no hard links
    return True


def put_in_place(written: Path, target: Path, *, replaces: bool) -> None:
    """Give a finished file or folder its name. If that is taken and may not be replaced, both are kept."""
    check_claim()
    if replaces:
        written.replace(target)
    elif not _rename_if_free(written, target):
        kept = written.rename(target.with_name(f"kept-{secrets.token_hex(2)}-{target.name[-50:]}"))
        raise InputError(
            f"{target} appeared while this job ran, and is not replaced without --force. This job's result "
            f"is kept beside it, as {kept.name}."
        )


@contextmanager
def atomic_path(path: Path, *, is_working_file: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` once the data are on the disk.

    A working file, such as a checkpoint, always replaces its earlier version.
    """
    target = path.resolve()
    temporary = temporary_name(target)
    remove_partials(target, ABANDONED_SECONDS)  # no claim covers the points that a sweep's shards write
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        put_in_place(temporary, target, replaces=is_working_file or may_replace())
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
