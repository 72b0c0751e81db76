"""The readings that a solve fits, held in memory: this rank's views of the rows in use."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.recon.deblur import CONTEXT_ROWS, deblurred, lowest_transmission, with_context
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """One rank's readings, with the scan that they came from."""

    scan: Scan  # cut to the rows in use
    readings: Readings
    checksum: int  # of all the ranks' views, before deblurring


def rows_for_method(scan: Scan, rows: slice) -> Scan:
    """These rows as the scan's method takes them: deblurred, except for the one-stage method."""
    if scan.config.reconstruction.method != "one-stage":
        return deblurred(scan, rows)
    if scan.deblurred and (scan.blur or scan.config.deblur.method == "wiener"):
        raise InputError(
            "The one-stage method fits the measurements themselves. Give it the scan before `deblur`."
        )
    return replace(scan.select_rows(rows), deblurred=False)


def read_readings(used: Scan, views: slice) -> Readings:
    """Read these views, in photons, from a scan that `rows_for_method` returned."""

    def in_photons(read: Callable[[slice], Floats], floor: float | None) -> Floats:
        frames = np.empty((views.stop - views.start, *used.scanner.shape), np.float32)
        # Context rows are read too, so the chunks are sized for those.
        for part in own_chunks(
            (len(frames), frames.shape[1] + 2 * CONTEXT_ROWS * (frames.shape[1] > 1), frames.shape[2])
        ):
            frames[part] = read(slice(views.start + part.start, views.start + part.stop))
        if floor is not None:
            np.maximum(frames, floor, out=frames)
        frames *= np.float32(used.air_photons)
        return frames

    return Readings(
        photons=in_photons(used.transmission, lowest_transmission(used) if used.deblurred else None),
        air_photons=used.air_photons,
        beam=used.beam.select_views(views),
        scatter=in_photons(used.scatter.of_views, 0.0) if used.scatter else None,
        hardening=used.hardening,
    )


def read_measurements(scan: Scan, rows: slice, ranks: Communicator) -> Measurements:
    """Read this rank's views of these rows."""
    checksums, own = np.zeros(scan.scanner.views, "<u4"), ranks.own_part(scan.scanner.views)
    context, rows = with_context(scan, rows)

    def summed(views: slice) -> Floats:
        frames = context.transmission(views)
        checksums[views] = [zlib.crc32(np.ascontiguousarray(frame[rows]).data) for frame in frames]
        return frames

    used = rows_for_method(replace(context, transmission=summed), rows)
    readings = read_readings(used, own)
    checksum = zlib.crc32(np.concatenate(ranks.allgather(checksums[own])).data)
    return Measurements(scan=used, readings=readings, checksum=checksum)
