"""Tells whether a calibration was made from the scan at hand."""

import zlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import Calibration, ScanIdentity
from cbct_mbir.correct.reader import FrameReader, row_checksums
from cbct_mbir.estimate.request import Request
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import RawScan


def _checksum(arrays: Iterable[Array | None]) -> int:
    return zlib.crc32(repr([each is not None and zlib.crc32(each.tobytes()) for each in arrays]).encode())


def identify(raw: RawScan) -> ScanIdentity:
    """The identity of a scan, from three of its views and from its flat and dark fields."""
    views = (raw.read(slice(view, view + 1)) for view in (0, raw.shape[0] // 2, raw.shape[0] - 1))
    flats = (raw.flat, raw.dark, *(flat for _, flat in raw.timed_flats))
    return ScanIdentity(shape=raw.shape, views_checksum=_checksum(views), flats_checksum=_checksum(flats))


def resumed(request: Request, saved: Calibration | None, ranks: Communicator) -> Calibration | None:
    """The calibration that a stopped job saved, if it answers this request and no frame has changed since."""
    if not (saved and saved.frames and saved.request_digest == request.digest()):
        return None
    raw, frames = request.raw, saved.frames
    if saved.scan != identify(raw):
        return None
    reader = FrameReader(raw, request.config.scan, frames.selection)
    views = frames.selection.views
    own, is_same = range(len(views))[ranks.own_part(len(views))], True
    with Progress("Checked views", len(own)) as progress:
        for index in own:
            is_same &= np.array_equal(row_checksums(reader.stored(views[index])), frames.row_checksums[index])
            progress.advance()
    return replace(saved, stated=request.known.stated) if all(ranks.allgather(is_same)) else None
