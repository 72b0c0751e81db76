"""A batch's report: a table for spreadsheets, and one page that needs no other file."""

import base64
import csv
import io
import os
from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np
from PIL import Image

from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.jobs.batch.entries import PAGE, TABLE, Entry, Record
from cbct_mbir.plots.style import grey_window, reduced
from cbct_mbir.settings.reconstruction import method_name

VERDICTS = ("failed", "check", "waiting", "sound")  # in the order of the page
THUMBNAIL_PIXELS, THINNEST = 320, 12
FROM_SUMMARY = ("axis_column", "tilt_deg", "air_level", "unexplained", "iterations", "seconds")
FROM_PROVENANCE = ("date", "version", "checksum")
FORMULA_STARTS = ("=", "+", "-", "@")


def thumbnails(volume: StoredVolume) -> Record:
    """A volume's middle slices as small JPEGs on one scale, with their grey window."""
    sections = [reduced(image) for image in volume.middle_sections()[: 3 if volume.grid.shape[0] > 1 else 1]]
    low, high = volume.output_settings().window_per_mm or grey_window(*sections)
    sizes, images = np.multiply(volume.grid.shape, volume.grid.voxel_mm), []
    for normal, section in enumerate(sections):
        height, width = (
            max(round(THUMBNAIL_PIXELS * size / sizes.max()), THINNEST) for size in np.delete(sizes, normal)
        )
        grey = np.rint(255 * np.clip((section[::-1] - low) / (high - low), 0, 1)).astype(np.uint8)
        Image.fromarray(grey).resize((width, height), Image.Resampling.BILINEAR).save(
            data := io.BytesIO(), "JPEG", quality=90
        )
        images.append(base64.b64encode(data.getvalue()).decode())
    return {"images": images, "window_per_mm": [low, high]}


def _row(entry: Entry, record: Record) -> dict[str, Any]:
    summary = record.get("summary", {})
    return {
        "name": entry.name,
        "verdict": record.get("verdict", "waiting"),
        "messages": " | ".join([record["error"]] if "error" in record else summary.get("warnings", ())),
        "scan": str(entry.scan),
        "volume": entry.volume.name if summary else "",
        "log": entry.log.name if record else "",
        "method": method_name(summary),
        "shape": " x ".join(map(str, summary.get("shape", ()))),
        "voxel_mm": summary["voxel_mm"][2] if summary else None,
        **{key: summary.get(key) for key in FROM_SUMMARY},
        **{key: summary.get("provenance", {}).get(key) for key in FROM_PROVENANCE},
    }


def _cell(value: Any) -> Any:
    """A value as a spreadsheet should show it. An apostrophe keeps text from being run as a formula."""
    if isinstance(value, float):
        return float(f"{value:.6g}")
    if isinstance(value, str):
        text = "".join(each if each.isprintable() else " " for each in value)
        return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
    return value


def _table(rows: Sequence[dict[str, Any]]) -> str:
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
    return text.getvalue()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["link"] = lambda name: quote(os.fsencode(name), safe="")
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))


def _page(rows: Sequence[dict[str, Any]], records: Sequence[Record], title: str) -> str:
    scans = sorted(
        (
            {**row, "record": record, "number": number}
            for number, (row, record) in enumerate(zip(rows, records, strict=True), 1)
        ),
        key=lambda scan: VERDICTS.index(scan["verdict"]),
    )
    return _template().render(
        title=title, scans=scans, counts=Counter(scan["verdict"] for scan in scans), table=TABLE
    )


def write_report(entries: Sequence[Entry], folder: Path) -> None:
    """Write the table and the page, from the records of every shard.

    Shards take no lock. Each writes again if a record has changed meanwhile, so the last writer misses none.
    """
    shown = None
    while (records := [entry.record() for entry in entries]) != shown:
        shown, rows = records, list(map(_row, entries, records))
        for name, text, encoding in (
            (TABLE, _table(rows), "utf-8-sig"),  # without the mark, Excel misreads names
            (PAGE, _page(rows, records, folder.resolve().name), "utf-8"),
        ):
            with atomic_path(folder / name, is_working_file=True) as temporary:
                temporary.write_bytes(text.encode(encoding, "replace"))
