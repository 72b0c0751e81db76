"""The readings that a solve fits, held in memory: this rank's views of the rows in use."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.physics.beam import Beam
from cbct_mbir.recon.deblur import deblurred, lowest_transmission
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """In photons: y for the one-stage method, and for the others C'y, floored."""

    scan: Scan  # of these rows
    photons: Floats  # [view, row, column]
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


def read_measurements(scan: Scan, rows: slice, ranks: Communicator) -> Measurements:
    """Read this rank's views of these rows."""
    checksums: list[int] = []

    def summed(views: slice) -> Floats:
        frames = scan.transmission(views)
        checksums.extend(zlib.crc32(np.ascontiguousarray(frame[rows]).data) for frame in frames)
        return frames

    used = rows_for_method(replace(scan, transmission=summed), rows)
    own = ranks.own_views(scan.scanner.views)
    photons = np.empty((own.stop - own.start, *used.scanner.shape), np.float32)
    for views in own_chunks(scan.scanner.frames_shape, ranks):
        photons[views.start - own.start : views.stop - own.start] = used.transmission(views)
    if used.deblurred:
        np.maximum(photons, lowest_transmission(scan), out=photons)
    photons *= np.float32(scan.air_photons)
    checksum = zlib.crc32(np.concatenate(ranks.allgather(np.array(checksums, "<u4"))).data)
    return Measurements(scan=used, photons=photons, checksum=checksum)


def expose(photons: Floats, beam: Beam) -> None:
    """Scale readings, in place, from the usual air level to the photons that each really had."""
    if not beam.is_even:
        fill(photons, lambda part: photons[part] * beam.of_views(part))


def shade(projections: Floats, beam: Beam) -> Floats:
    """Add, in place, the line integrals that would turn the usual air level into this beam.

    With the readings from `expose`, a data term that knows one air level then fits G of each view and pixel.
    """
    return (
        projections
        if beam.is_even
        else fill(projections, lambda part: projections[part] - np.log(beam.of_views(part)))
    )
