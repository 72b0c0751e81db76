"""The one sample of a scan that the estimators share, and the pass over the frames that takes it.

The sample is the whole scan in memory, repaired and normalized, and binned if it is large.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, FrameCorrection
from cbct_mbir.correct import corrected
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.correct.reader import FrameReader
from cbct_mbir.estimate.frames.air import Air
from cbct_mbir.estimate.frames.defects import find_defects
from cbct_mbir.estimate.frames.exposure import Exposure
from cbct_mbir.estimate.frames.survey import Survey, kept_bytes
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.rings.mean_frame import FrameSums, MeanFrame
from cbct_mbir.recon.memory import LIBRARIES
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array, Floats, as_floats
from cbct_mbir.runtime.chunks import views_per_chunk
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.runtime.warnings import collected_warnings
from cbct_mbir.scan import Scan
from cbct_mbir.selection import block_means

log = logging.getLogger(__name__)

# A scan is binned until it has at most this many columns or bytes. No estimate of geometry uses more.
SAMPLE_COLUMNS, SAMPLE_BYTES = 640, 1 << 27
SAMPLE_SHARE = 0.3  # the largest share of the memory that the sample may take
FEWEST_PIXELS = 16  # binning leaves at least this many along each axis


def is_large(views: int, shape: tuple[int, int]) -> bool:
    """Whether frames of this shape are so many that an estimate should not use every pixel."""
    return FLOAT_BYTES * views * math.prod(shape) > SAMPLE_BYTES


def coarsening_to_fit(views: int, shape: tuple[int, int], asked_rows: slice) -> tuple[int, int]:
    """The factors by which rows and columns are binned for the sample."""
    room = min(SAMPLE_SHARE * available_bytes(), (available_bytes() - LIBRARIES) / 2)
    for across in range(1, max(shape[1] // FEWEST_PIXELS, 1) + 1):
        down = min(across, max((asked_rows.stop - asked_rows.start) // FEWEST_PIXELS, 1))
        binned = (shape[0] // down, shape[1] // across)
        fits = FLOAT_BYTES * views * math.prod(binned) <= room
        if fits and (binned[1] <= SAMPLE_COLUMNS or not is_large(views, binned)):
            break
    return down, across


def sample_coarsening(request: Request) -> tuple[int, int]:
    """The factors by which this request's sample is binned. They are 1 if it needs no sample."""
    if not request.needs_sample:
        return 1, 1
    selection, asked_rows = request.rows_to_read()
    return coarsening_to_fit(len(selection.views), selection.shape, asked_rows)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A scan's frames as the estimators see them. With several ranks, rank 0 alone holds them."""

    frames: NormalizedFrames  # the sample itself, binned further if the scan is large
    full: NormalizedFrames  # the frames at the job's binning, read on demand unless the scan is small
    mean_frame: MeanFrame | None = None  # the mean of `full`, if rings are sought and `frames` are binned

    @property
    def is_binned(self) -> bool:
        """Whether the sample has larger pixels than the scan."""
        return self.frames.coarsening != (1, 1)

    @property
    def pixel_ratio(self) -> int:
        """How many of the scan's columns make one of the sample's."""
        return self.frames.coarsening[1]

    def with_correction(self, correction: FrameCorrection) -> "Sample":
        """The same readings, under another correction of the same views."""
        if correction is self.frames.correction:
            return self
        return replace(
            self,
            frames=replace(self.frames, correction=correction),
            full=replace(self.full, correction=correction),
        )

    def scan(self, calibration: Calibration) -> Scan:
        """The sample, corrected as far as this calibration goes."""
        if calibration.ring_gains is not None and self.is_binned:
            gains = np.ones(self.full.selection.shape, np.float32)
            gains[self.full.asked_rows] = calibration.ring_gains
            binned = block_means(gains, *self.frames.coarsening)[self.frames.asked_rows]
            calibration = replace(calibration, ring_gains=binned)
        return corrected(self.frames, calibration)


class _Keeper:
    """Keeps what the sample needs of each view that the survey reads on this rank."""

    def __init__(
        self, request: Request, reader: FrameReader, views: Array, air: Air, ranks: Communicator
    ) -> None:
        self.reader, self.views, self.air, self.ranks = reader, views, air, ranks
        shape, own = reader.selection.shape, views[ranks.own_part(len(views))].tolist()
        self.is_sampled = request.needs_sample
        self.coarsening = ranks.from_root(lambda: sample_coarsening(request))
        self.is_small = self.coarsening == (1, 1) and FLOAT_BYTES * len(own) * math.prod(shape) <= kept_bytes(
            ranks.size
        )
        self.held: dict[int, Floats] = {}
        if self.is_sampled or self.is_small:
            # One array goes back to the system whole, where many small ones would leave holes in the heap.
            stack = np.empty((len(own), *reader.selection.coarser(*self.coarsening).shape), np.float32)
            self.held = dict(zip(own, stack, strict=True))
        seeks_rings = request.seeks("suppress_rings") and self.coarsening != (1, 1)
        self.sums = FrameSums(len(views), shape) if seeks_rings else None

    def _integrals(self, counts: Floats) -> Floats:
        faintest = max(self.air.noise**2 / 2, 1e-6)  # half a photon
        return as_floats(-np.log(np.maximum(counts / np.float32(self.air.level), np.float32(faintest))))

    def keep(self, view: int, counts: Floats) -> Callable[[], None]:
        """Keep one view, given in counts at the job's binning.

        Any thread may call this. It returns the addition to the sums, whose order must not vary.
        """
        if self.held:
            self.held[view][...] = block_means(counts, *self.coarsening)
        if not self.sums:
            return lambda: None
        return partial(self.sums.add, self.reader.selection.views.index(view), self._integrals(counts))

    def gathered(self) -> dict[int, Floats]:
        """Gather the sample's frames on rank 0. The other ranks get only their own."""
        held, own = dict(self.held), list(self.held.items()) if self.ranks.rank else []
        if self.is_sampled and self.ranks.size > 1:
            chunk = self.ranks.from_root(lambda: views_per_chunk(self.reader.selection.shape))
            for part in split_range(math.ceil(len(self.views) / self.ranks.size), chunk):
                held.update(pair for share in self.ranks.gather(own[part]) for pair in share)
        return held

    def mean_frame(self, correction: FrameCorrection) -> MeanFrame | None:
        """The mean line integrals of the views that are not blank, each normalized by its own air level."""
        if not self.sums:
            return None
        place, levels = correction.selection.views.index, correction.air_level * correction.drift
        offsets = dict(zip(correction.views.tolist(), np.log(levels / self.air.level), strict=True))
        for view in self.views[self.ranks.own_part(len(self.views))].tolist():
            if view in offsets:
                self.sums.offset(place(view), offsets[view])
            else:
                blank = correction.selection.bin(self.reader.counts(view))
                self.sums.add(place(view), self._integrals(blank), weight=-1)
        return self.sums.mean(self.ranks)


def take_sample(request: Request, ranks: Communicator) -> tuple[Sample, Calibration]:
    """Read every view once, shared among the ranks, and take the sample.

    Returns it and the calibration with its `FrameCorrection`. Nothing is read if that is already known.
    """
    raw, known, settings = request.raw, request.known, request.config.scan
    if known.frames:
        frames = NormalizedFrames(raw=raw, settings=settings, correction=known.frames, checks_rows=True)
        return Sample(frames=frames, full=frames), known
    selection, asked_rows = request.rows_to_read()
    views = np.array(selection.views)
    with collected_warnings() as warnings:
        plain = FrameReader(raw, settings, selection)
        air, defects, heel = ranks.from_root(lambda: find_defects(plain, views, request.bad_pixels))
        reader = FrameReader(raw, settings, selection, defects, heel)
        keeper = _Keeper(request, reader, views, air, ranks)
        survey = Survey.take(reader, views, air, ranks, keeper.keep)
        exposure = Exposure.of(
            reader, air, survey, has_scatter=bool(settings.scatter) or request.seeks("scatter")
        )
    correction = FrameCorrection(
        selection=selection,
        asked_rows=asked_rows,
        defects=defects,
        heel=heel,
        views=survey.views,
        air_level=exposure.level,
        drift=exposure.drift,
        follows_air=exposure.follows_air,
        patches=survey.patches,
        fault_counts=survey.fault_counts,
        row_checksums=survey.row_checksums,
        checksum=survey.checksum,
        warnings=tuple(warnings),
    )
    air_level = known.findings["air_level"]
    if not settings.air_level:
        # Line integrals have no counts, so their air counts as 1 unless a level is given.
        is_signal = settings.values != "line_integrals"
        air_level = Finding(exposure.level, exposure.source) if is_signal else Finding(1.0, "default")
    if keeper.coarsening != (1, 1):
        log.info("The estimates are made from the frames binned %d x %d.", *keeper.coarsening)
    full = NormalizedFrames(
        raw=raw, settings=settings, correction=correction, held=keeper.held if keeper.is_small else {}
    )
    sample = Sample(
        frames=replace(full, coarsening=keeper.coarsening, held=keeper.gathered()),
        full=full,
        mean_frame=keeper.mean_frame(correction),
    )
    return sample, replace(known, frames=correction).with_findings({"air_level": air_level})
