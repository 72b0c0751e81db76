"""Text files that list each view's angle."""

import re
from pathlib import Path

import numpy as np

from cbct_mbir.config.yaml_text import MOST_BYTES, decode
from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading
from cbct_mbir.runtime.arrays import Doubles

ANGLE_FILE = re.compile(r".*(angle|theta).*\.(txt|csv|dat)|.*\.(ang|tlt|rawtlt)", re.I)


def _fields(line: str, *, has_decimal_commas: bool) -> list[str]:
    line = line.partition("#")[0].replace("\u2212", "-").replace("\u00b0", "")
    return re.findall(r"[^\s:;,\"']+", line.replace(",", ".") if has_decimal_commas else line)


def _table(path: Path, text: str) -> tuple[Doubles, str]:
    """The last run of lines that hold only numbers, and the line above them."""
    # Beside another separator, or alone on lines that start with no counter, a comma is a decimal mark.
    pairs = re.findall(r"(?m)^\s*(-?\d+),\d+\s*$", text)
    is_counted = len(pairs) > 2 and (np.diff(list(map(int, pairs))) == 1).all()
    is_separated = re.search(r"\d[;\t ]+-?\d+,\d|\d,\d+[;\t]", text)
    has_decimal_commas = not re.search(r"\d\.\d", text) and bool(is_separated or (pairs and not is_counted))
    rows: list[list[float]] = []
    heading = ""
    for number, line in enumerate(text.splitlines(), 1):
        if not (fields := _fields(line, has_decimal_commas=has_decimal_commas)):
            continue
        try:
            rows.append(list(map(float, fields)))
        except ValueError:
            if len(rows) > 2:
                raise InputError(f"{path}, line {number}: {line.strip()[:40]!r} is not a number.") from None
            rows, heading = [], line
    if not rows or len(set(map(len, rows))) != 1:
        raise InputError(f"{path} does not list angles: that takes a line of numbers for each view.")
    return np.array(rows), heading


def read_angles(path: Path) -> Doubles:
    """In degrees: one a line or all on one, perhaps under a heading, and perhaps after a counter."""
    with reading(path), path.open("rb") as file:
        table, heading = _table(path, decode(file.read(MOST_BYTES)))
    names = re.split(r"\s*[,;\t]\s*", heading.strip())
    named = [column for column, name in enumerate(names) if re.search("angle|theta", name, re.I)]
    if len(table) == 1:
        angles = table[0]
    elif len(named) == 1 and len(names) == table.shape[1]:
        angles = table[:, named[0]]
    elif table.shape[1] == 1 and len(names) > 1 and named:
        raise InputError(f"{path} has a heading of {len(names)} columns, but only one of numbers.")
    elif table.shape[1] == 1 or ((np.diff(table[:, 0]) == 1).all() and table[0, 0] in (0, 1)):
        angles = table[:, min(table.shape[1] - 1, 1)]
    else:
        raise InputError(
            f"{path} has {table.shape[1]} columns. Head the right one with `angle`, or keep only that."
        )
    return np.asarray(np.degrees(angles) if re.search(r"\brad(ians?)?\b", heading, re.I) else angles)
