"""The thin, binned part of a scan in which hardening and scatter are judged."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.correct.normalized import FAINTEST_READING
from cbct_mbir.estimate.bands import occupied_rows
from cbct_mbir.estimate.circular import CircularView
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.scatter import Cells, ScatterKernel, ScatterModel, ratio_views
from cbct_mbir.recon.analytic.slices import one_row
from cbct_mbir.recon.deblur import FAINTEST_PRIMARY
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.chunks import stacked_views
from cbct_mbir.scan import Scan
from cbct_mbir.selection import block_means

MOST_COLUMNS, MOST_VIEWS = 320, 400  # shading is smooth, so more would only take longer
MOST_BANDS, BAND_PIXELS = 4, 6  # a band is this many binned pixels thick, which quiets its noise
STEADY_ROWS = 0.03  # the spread of the rows' means, over the shadow's depth, that any band may have
NEAR_THE_PLANE_DEG = 3.0  # further from the orbit's plane, a row is too unlike a slice


def _bands(scan: Scan, binning: int) -> Array:
    """The rows as [band, row]: near the orbit's plane, and where the object changes least from row to row."""
    scanner, occupied = scan.scanner, occupied_rows(scan)
    # In a thin object, a thicker band would take in its faces, where air is mixed in.
    span = math.ceil(
        min(BAND_PIXELS * binning * scanner.pixel_mm[1] / scanner.pixel_mm[0], len(occupied) / 3)
    )
    slant = np.degrees(np.arctan(np.abs(scanner.rows_mm[occupied]) / scanner.source_to_detector_mm))
    near = occupied[slant <= max(NEAR_THE_PLANE_DEG, np.sort(slant)[span - 1])]
    frames = stacked_views(scan.transmission, np.arange(4) * scanner.views // 4)
    lines = np.pad(frames.mean(axis=(0, 2)), (1, span), "edge")
    middles = near[((np.arange(len(near) // span * 2) + 1) * len(near) // (len(near) // span * 2 + 1))]
    firsts = np.unique(
        np.clip(np.append(middles, near[len(near) // 2]) - span // 2, 0, scanner.shape[0] - span)
    )
    changes = np.array([lines[first : first + span + 2].var() for first in firsts])
    usable = changes <= 4 * changes.min() + STEADY_ROWS**2 * (1 - lines.min()) ** 2
    chosen: list[int] = []
    for first in firsts[usable][np.argsort(changes[usable])].tolist():
        chosen += [first] * all(abs(first - other) >= span for other in chosen)
    return np.asarray(np.sort(chosen[:MOST_BANDS])[:, None] + np.arange(span))


def _crossed_rows(scanner: Scanner, band: Array) -> slice:
    """The rows that show the heights through which a band's rays pass, and one more for the blur."""
    height = np.abs(scanner.rows_mm[band]).max() / scanner.pixel_mm[0]
    reach = 1 + int(height * scanner.field_radius_mm / scanner.source_to_axis_mm)
    return slice(max(band[0] - reach, 0), band[-1] + reach + 1)


def ratio_cells(scan: Scan, cells: Cells) -> Floats:
    """The cells' means in the views that define the scatter-to-primary ratio."""
    views = ratio_views(scan.scanner.views).tolist()
    return np.stack([cells.means(scan.transmission(slice(view, view + 1))[0]) for view in views])


@dataclass(frozen=True, kw_only=True)
class ShadingBands:
    """Some bands of rows, and the coarse frames that their scatter comes from."""

    scanner: Scanner  # one row of binned columns, and the views that were taken
    transmission: Floats  # [view, band, column], with its scatter
    mixing: Floats  # likewise: how far the line integrals may be off, since the object changes with height
    rows: Array  # [view, band]: each band's middle, in the scan's pixels
    columns: Array  # each binned column's middle, likewise
    beam: Floats  # the beam's profile in the bands
    cells: Cells
    coarse: Floats  # [view, cell row, cell column]
    defining: Floats  # the same cell means, for the scan's `ratio_views`
    has_air: bool

    @classmethod
    def of(cls, scan: Scan, *, has_air: bool) -> Self:
        """Cut the bands from a scan. `has_air` says that its air level was taken from steady air."""
        circular, cells = CircularView.of(scan.scanner), Cells(scan.scanner, scan.beam.profile)
        scanner = circular.scanner
        binning = math.ceil(scanner.shape[1] / MOST_COLUMNS)
        bands, columns = _bands(circular.scan(scan), binning), scanner.shape[1] // binning

        def binned(frame: Floats) -> Floats:
            lines = frame[bands, : columns * binning]
            return as_floats(lines.reshape(len(bands), -1, columns, binning).mean(axis=(1, 3)))

        views = np.arange(0, scanner.views, math.ceil(scanner.views / MOST_VIEWS))
        lines, mixing, coarse = [], [], []
        crossed = [_crossed_rows(scanner, band) for band in bands]
        for view in views.tolist():
            frame = stacked_views(scan.transmission, circular.views[view, None])[0]
            lines.append(binned(steady := circular.frame(view, frame)))
            parts = [block_means(steady[rows], 1, binning) for rows in crossed]
            # The log of a mean falls short of the mean of the logs by half their variance.
            mixing.append(
                [part.var(axis=0) / (2 * part.mean(axis=0) ** 2 + FAINTEST_READING**2) for part in parts]
            )
            coarse.append(cells.means(frame))
        return cls(
            scanner=one_row(scanner.select_views(views)).binned(1, binning),
            transmission=np.stack(lines),
            mixing=as_floats(np.array(mixing)),
            rows=circular.real_rows(views, bands.mean(axis=1)),
            columns=(np.arange(columns) + 0.5) * binning - 0.5,
            beam=np.ones((1, 1), np.float32)
            if cells.profile is None
            else binned(circular.frame(len(circular.views) // 2, cells.profile)),
            cells=cells,
            coarse=np.stack(coarse),
            defining=ratio_cells(scan, cells),
            has_air=has_air,
        )

    def primary(self, ratio: float, fwhm_mm: float) -> Floats:
        """The bands' transmission, less a scatter of this ratio and width."""
        if not ratio:
            return self.transmission.copy()
        kernel = ScatterKernel(self.cells, fwhm_mm)
        model = ScatterModel.within(kernel, self.defining, ratio, has_air=self.has_air)
        sources = model.sources_within(self.coarse)
        scatter = kernel.shares(0, self.rows) @ sources @ kernel.shares(1, self.columns).T / self.beam
        return as_floats(np.maximum(self.transmission / model.air - scatter, FAINTEST_PRIMARY * model.level))
