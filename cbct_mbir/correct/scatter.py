"""Takes the object's scatter off a scan's frames, and keeps it for the weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import ScatterScale
from cbct_mbir.physics.scatter import Cells, Scatter, ScatterKernel, ScatterModel, usual_width_mm
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.scan import Scan


def scatter_kernel(scan: Scan) -> ScatterKernel:
    """The spread of scatter over this scan's frames, at the width in its config or else the usual one."""
    width = scan.config.scan.scatter_fwhm_mm or usual_width_mm(scan.scanner)
    return ScatterKernel(Cells(scan.scanner, scan.beam.profile), width)


class _ScatterByView:
    """Caches each view's coarse scatter sources, so that the whole view is read only once."""

    def __init__(self, scan: Scan, kernel: ScatterKernel, sources: Callable[[Floats], Floats]) -> None:
        self.scan, self.kernel, self.sources = scan, kernel, sources
        self.known: dict[int, Floats] = {}

    def measured(self, view: int, rows: slice) -> Floats:
        """Some rows of a view, with its scatter still in it."""
        one = slice(view, view + 1)
        if view in self.known:
            return as_floats(only_rows(self.scan.transmission, rows)(one)[0])
        frame = self.scan.transmission(one)[0]
        self.known[view] = self.sources(self.kernel.cells.means(frame))
        return as_floats(frame[rows])

    def of_views(self, views: slice, rows: slice) -> Floats:
        """The scatter in some rows of some views, over the air's signal."""
        indices = range(self.scan.scanner.views)[views]
        for view in indices:
            if view not in self.known:
                self.measured(view, rows)
        return self.kernel.at_pixels(np.stack([self.known[view] for view in indices]), rows)


def without_scatter(scan: Scan, scale: ScatterScale) -> Scan:
    """The scan with its scatter taken off as it is read."""
    model = ScatterModel(kernel=scatter_kernel(scan), **scale._asdict())
    scatter, (count, height, width) = (
        _ScatterByView(scan, model.kernel, model.sources_within),
        scan.scanner.frames_shape,
    )

    def primary(views: slice, rows: slice) -> Floats:
        frames = np.empty((len(range(count)[views]), rows.stop - rows.start, width), np.float32)
        for frame, view in zip(frames, range(count)[views], strict=True):
            np.divide(scatter.measured(view, rows), np.float32(model.air), out=frame)
        frames -= scatter.of_views(views, rows)
        return frames

    return replace(
        scan,
        air_photons=scan.air_photons * model.air,
        transmission=ByRows(primary, range(height)),
        scatter=Scatter(ByRows(scatter.of_views, range(height)), model.level),
    )


def with_noise_of_scatter(scan: Scan, scale: ScatterScale) -> Scan:
    """Recompute the scatter that `deblur` has taken off a scan, since the weights need its noise."""
    model = ScatterModel(kernel=scatter_kernel(scan), **scale._asdict())
    scatter = _ScatterByView(scan, model.kernel, model.sources_of)
    return replace(scan, scatter=Scatter(ByRows(scatter.of_views, range(scan.scanner.shape[0])), model.level))
