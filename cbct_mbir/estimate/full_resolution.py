"""The second pass over a scan whose sample is binned, for the two estimates that need single pixels.

The rings need each row's slice, and the focal spot needs the sharpest edges. Both come from one reading.
"""

from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import SPOT_WIDTH_KEYS, Calibration
from cbct_mbir.correct import corrected
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.correct.scatter import without_scatter
from cbct_mbir.estimate.bands import BandCutter
from cbct_mbir.estimate.blur.focal_spot import find_focal_spot
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.rings.gains import RingSearch
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan


class _LastChunk:
    """Reads a scan's frames, and gives those of the chunk last loaded without reading them again."""

    def __init__(self, scan: Scan) -> None:
        self.read = scan.transmission
        self.release()

    def release(self) -> None:
        self.views, self.frames = slice(0, 0), np.empty(0, np.float32)

    def load(self, views: slice) -> None:
        self.views, self.frames = views, self.read(views)

    def __call__(self, views: slice) -> Floats:
        first = self.views.start
        if first <= views.start and views.stop <= self.views.stop:
            return self.frames[views.start - first : views.stop - first].copy()
        return self.read(views)


def second_pass(
    request: Request,
    frames: NormalizedFrames,
    mean_frame: MeanFrame | None,
    found: Calibration,
    ranks: Communicator,
) -> Calibration:
    """Add the ring gains and the focal spot to the calibration, if they are sought.

    `mean_frame` is the mean of `frames`, or None if rings are not sought. The ranks share the rows that are
    searched for rings, and rank 0 finds the spot.
    """
    found = replace(found, ring_gains=request.known.ring_gains)
    plain = corrected(frames, replace(found, scatter_scale=None))
    chunk = _LastChunk(plain)
    scan, search, cutter = replace(plain, transmission=chunk), None, None
    if mean_frame:
        upright = frames.upright(found.config)
        search = RingSearch(
            request, plain, ranks, mean_frame.mapped(lambda each: upright.frame(each)[frames.asked_rows])
        )
    if request.seeks(*SPOT_WIDTH_KEYS) and ranks.rank == 0:
        cutter = BandCutter(without_scatter(scan, found.scatter_scale) if found.scatter_scale else scan)
        with Progress("Views read in full", scan.scanner.views) as progress:
            for views in search.chunks if search and search.groups else own_chunks(scan.scanner.frames_shape):
                chunk.load(views)
                cutter.add(views)
                if search:
                    search.add(chunk.frames, views)
                chunk.release()  # or two chunks would be held at once
                progress.advance(views.stop - views.start)
    if search:
        found = search.added_to(found)
    if not request.seeks(*SPOT_WIDTH_KEYS):
        return found
    late_gains = found.ring_gains if search else None
    return found.with_findings(
        ranks.from_root(lambda: find_focal_spot(cutter.sinograms(late_gains), found) if cutter else {})
    )
