"""FDK of a single slice, quickly enough to follow a knob. It always runs on the CPU."""

import math

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import slice_matrices
from cbct_mbir.recon.analytic.fdk import sees
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import integral_reader
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.compiled import KERNELS
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import thread_count
from cbct_mbir.scan import Scan

CHUNK_PIXELS = 1 << 21  # few enough for the filtered frames to stay in cache
MOST_VIEWS = 90  # of a chunk, so that progress shows


def fdk_slice(scan: Scan, grid: Grid, radius_mm: float) -> Floats:
    """Reconstruct a grid of one slice as [y, x], from a scan that is cut to the rows which see it.

    A detector that is not upright is sampled where it stands, without the resampling of a full run.
    """
    integrals = integral_reader(scan)
    truncation = Truncation.measure(scan.scanner, sample_profiles(scan.scanner, integrals, SINGLE_PROCESS))
    ramp = RampFilter(scan.scanner, truncation, scan.config.reconstruction.window)
    scanner, image = ramp.scanner, np.zeros(grid.shape[1:], np.float32)
    matrices, spans = (
        slice_matrices(scanner, grid),
        Plan(scanner=scanner, grid=grid, radius_mm=radius_mm).spans(),
    )
    at_once = min(math.ceil(CHUNK_PIXELS / math.prod(scanner.shape)), MOST_VIEWS)
    chunks = [
        views
        for views in own_chunks(scanner.frames_shape, most=at_once)
        if sees(scanner, views, grid, radius_mm)
    ]
    with Progress("FDK views", sum(views.stop - views.start for views in chunks)) as progress:
        for views in chunks:
            frames = ramp.apply(integrals(views), views)
            _cpu.fdk_slice(
                frames, matrices[views], spans, image, not scanner.is_helical, thread_count(), KERNELS[0]
            )
            progress.advance(len(frames))
    image[grid.radii_mm() > radius_mm] = 0
    return image
