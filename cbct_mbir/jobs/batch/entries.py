"""The scans of a batch: each one's name, its files, and the record of how its last run ended."""

import hashlib
import json
import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.volumes import FOLDER_FORMATS

log = logging.getLogger(__name__)

RECORDS = ".batch"  # the hidden folder of the records
TABLE, PAGE = "results.csv", "index.html"
Record = dict[str, Any]


def _stored(path: Path) -> Record:
    """The record in a file, or an empty one if there is none to read."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_text()))
    return {}


@dataclass(frozen=True)
class Entry:
    """One scan of a batch."""

    scan: Path
    name: str
    volume: Path

    @property
    def log(self) -> Path:
        """The file that gains the log of each run."""
        return self.volume.with_name(f"{self.name}.log")

    @property
    def record_path(self) -> Path:
        """The file that says how the last run ended."""
        return self.volume.parent / RECORDS / f"{self.volume.name}.json"

    @property
    def was_made(self) -> bool:
        """Whether a batch has ever written this volume, so that the picture beside it is the batch's own."""
        return bool(_stored(self.record_path).get("was_made"))

    def record(self) -> Record:
        """How the last run of this scan ended. It is empty if there was none, or if its volume has gone."""
        record = _stored(self.record_path)
        is_own = record.get("scan") == str(self.scan.resolve())
        return record if is_own and (record["verdict"] == "failed" or self.volume.exists()) else {}

    def save(self, record: Record) -> None:
        """Record how a run ended."""
        was_made = self.was_made or record["verdict"] != "failed"
        known = {"scan": str(self.scan.resolve()), "name": self.name, "was_made": was_made}
        with atomic_path(self.record_path, is_working_file=True) as temporary:
            temporary.write_text(json.dumps(known | record))

    def stamp(self, settings: Sequence[str], files: Sequence[Path]) -> str:
        """A hash that changes with the settings, and with the size or date of these files, scan or volume."""
        states = [
            state for path in (self.scan, self.volume, *files) for state in _states(path, self.volume.parent)
        ]
        return hashlib.sha256(json.dumps([settings, states]).encode()).hexdigest()


def _states(path: Path, results: Path) -> Iterator[tuple[int, int]]:
    """The size and date of a file, or of each in a folder. The batch's `results` may lie within a scan's."""
    with suppress(OSError):
        if not path.is_dir():
            yield (status := path.stat()).st_size, status.st_mtime_ns
        elif not path.samefile(results):
            for each in sorted(path.iterdir()):
                if not (each.is_symlink() and each.is_dir()):
                    yield from _states(each, results)


def _candidates(scan: Path) -> list[str]:
    """Names for a scan, shortest first: its stem, and then with one more folder's name before it."""
    whole = Path(os.path.normpath(scan.absolute()))  # a link keeps its own name
    stem = whole.name if whole.is_dir() else Path(whole.name.removesuffix(".gz")).stem
    folders = whole.parts[1:-1]
    names = ["_".join([*folders[len(folders) - count :], stem]) for count in range(len(folders) + 1)]
    return [name.lstrip(".") or "scan" for name in names]


def _names(scans: Sequence[Path]) -> list[str]:
    """The shortest names that differ, on file systems that ignore case too."""
    options, names = list(map(_candidates, scans)), []
    folded = [[name.casefold() for name in each] for each in options]
    for own, candidates in zip(folded, options, strict=True):
        rivals = [other for other in folded if other[0] == own[0] and other != own]
        is_free = [all(name not in other for other in rivals) for name in own]
        names.append(candidates[is_free.index(True) if any(is_free) else -1])
    # Files in one folder may differ only in their suffix, or in case.
    counts = Counter(name.casefold() for name in names)
    return [
        f"{name}_{scan.suffix[1:]}" if counts[name.casefold()] > 1 and scan.suffix else name
        for scan, name in zip(scans, names, strict=True)
    ]


def _earlier_names(folder: Path) -> dict[Path, str]:
    """The names that scans already have in a batch's folder. One that has moved away frees its name."""
    records = filter(None, map(_stored, sorted((folder / RECORDS).glob("*.json"))))
    return {scan: record["name"] for record in records if (scan := Path(record["scan"])).exists()}


def _lasting_names(scans: Sequence[Path], folder: Path) -> list[str]:
    """Each scan's name. It keeps one that it had before, so that adding a scan renames no other."""
    earlier, own = _earlier_names(folder), [scan.resolve() for scan in scans]
    fresh = _names([*scans, *(earlier.keys() - set(own))])
    names, taken = [], {name.casefold() for name in earlier.values()}
    for scan, name in zip(own, fresh, strict=False):
        while scan not in earlier and name.casefold() in taken:
            name += "_"
        names.append(earlier.get(scan, name))
        taken.add(names[-1].casefold())
    return names


def batch_entries(scans: Sequence[Path], folder: Path, volume_format: str) -> list[Entry]:
    """An entry for each scan, in the order given. `volume_format` is a suffix or a format of folder."""
    distinct = {scan.resolve(): scan for scan in reversed(scans)}
    distinct.pop(folder.resolve(), None)  # which a pattern such as data/* matches from the second run on
    kept = list(dict.fromkeys(scan for scan in scans if distinct.get(scan.resolve()) == scan))
    if not kept:
        raise InputError(f"The output {folder} is the only scan. Choose another folder.")
    if len(kept) < len(scans):
        log.info(
            "Left out %d names that repeat another, or name the output's folder.", len(scans) - len(kept)
        )
    suffix = "" if volume_format in FOLDER_FORMATS else f".{volume_format}"
    entries = [
        Entry(scan, name, folder / f"{name}{suffix}")
        for scan, name in zip(kept, _lasting_names(kept, folder), strict=True)
    ]
    if clash := next((entry.volume for entry in entries if entry.volume.resolve() in distinct), None):
        raise InputError(f"{clash} is one of the scans, and would be a volume too. Choose another folder.")
    return entries
