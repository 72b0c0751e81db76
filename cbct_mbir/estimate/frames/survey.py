"""The survey: one pass over all the views, for blank frames, tube output and faulty readings."""

import logging
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbct_mbir.calibration import Patches
from cbct_mbir.correct.reader import FrameReader, row_checksums
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.frames.air import Air
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.chunks import views_at_once
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import map_in_order
from cbct_mbir.runtime.warnings import warn

log = logging.getLogger(__name__)

USUAL_FAULTS = 0.005  # the share of readings that may need repair without a warning; every panel has some
UNDERSTOOD = ("masked", "shaded", "off_level")  # kinds of reading that the log has explained already
BLANK_FRACTION = 0.1  # a view is blank if its brightest part is under this share of the usual
KEPT_BYTES = 1 << 27  # a scan smaller than this is read only once
KEPT_SHARE = 0.05  # the largest share of the memory for kept frames
PROFILE_ROWS, PROFILE_PARTS = 8, 32  # rows sampled for a profile, and the parts it is averaged into


def kept_bytes(rank_count: int) -> int:
    """The most bytes of frames, or of their repairs, that each rank keeps while it reconstructs."""
    return min(KEPT_BYTES // rank_count, int(KEPT_SHARE * available_bytes()))


def _profile(frame: Floats) -> Doubles:
    """The logarithm of the signal across the frame, coarsely."""
    line = np.log(np.maximum(frame[:: len(frame) // PROFILE_ROWS + 1], 1e-4 * frame[0].max() + 1e-30)).mean(
        axis=0
    )
    starts = np.unique(np.arange(PROFILE_PARTS) * len(line) // PROFILE_PARTS)
    return np.asarray(np.add.reduceat(line, starts) / np.diff(starts, append=len(line)), float)


def _report_faults(counts: Mapping[str, int], readings: int) -> None:
    if counts:
        unexplained = sum(count for kind, count in counts.items() if kind not in UNDERSTOOD)
        listed = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in counts.items())
        (warn if unexplained > USUAL_FAULTS * readings else log.info)(
            "Readings amiss, of all views: %s.", listed
        )


class _Examined(NamedTuple):
    """What the survey learns from one view."""

    view: int
    row: tuple[Any, ...]  # its brightest part, contrast, air level, checksum and profile
    row_checksums: Array
    repairs: Patches
    faults: Counter[str]
    finish_keeping: Callable[[], None]


@dataclass(frozen=True, kw_only=True)
class Survey:
    """The survey's results: blank frames, the tube's output and faulty readings."""

    views: Array  # the views that are not blank
    levels: Doubles | None  # each view's air level, if it can be followed and varies
    profiles: Doubles  # [view, part of the width]: the logarithm of the signal
    fault_counts: dict[str, int]  # how many readings were amiss, by kind
    patches: dict[int, Patches]  # the repairs of each view that has few enough to keep
    row_checksums: Array  # [view, row], blank views included
    checksum: int  # covers all the frames, once repaired and binned

    @classmethod
    def take(
        cls,
        frames: FrameReader,
        views: Array,
        air: Air,
        ranks: Communicator,
        keep: Callable[[int, Floats], Callable[[], None]],
    ) -> "Survey":
        """Read each of `views` once, and hand it to `keep` as binned counts.

        `keep` runs in several threads, and returns what is left to do in the order of the views. Each rank
        reads its own share, and all get the result.
        """
        own, tally, rows, checksums = views[ranks.own_part(len(views))], Counter[str](), [], []
        patches, room = {}, kept_bytes(ranks.size) // len(views)

        def examine(view: int) -> _Examined:
            stored, faults = frames.stored(view), Counter[str]()
            frame, repairs = frames.counts_and_patches(view, stored, faults)
            binned = frames.selection.bin(frame)
            level = air.patches.level_in(frame) if air.patches else air.level
            brightest = np.percentile(binned.ravel()[:: binned.size // 4096 + 1], 98)
            checksum = zlib.crc32(np.ascontiguousarray(binned).data)
            row = (brightest, np.ptp(binned), level, checksum, *_profile(binned))
            return _Examined(view, row, row_checksums(stored), repairs, faults, keep(view, binned))

        with Progress("Checked views", len(own)) as progress:
            for each in map_in_order(examine, own.tolist(), views_at_once(frames.selection.pixels_read)):
                rows.append(each.row)
                checksums.append(each.row_checksums)
                tally.update(each.faults)
                if each.repairs.places.nbytes + each.repairs.values.nbytes <= room:
                    patches[each.view] = each.repairs
                each.finish_keeping()
                progress.advance()
        table = np.array([row for part in ranks.allgather(rows) for row in part])
        brightest, contrast, levels = table.T[:3]
        is_dark = brightest <= BLANK_FRACTION * np.median(brightest)
        blank = is_dark | ((contrast == 0) & (np.median(contrast) > 0))
        if blank.all():
            raise InputError(f"{frames.raw.name}: every frame is blank.")
        if blank.any():
            warn("Left out %d blank frames: views %s.", blank.sum(), ", ".join(map(str, views[blank][:12])))
        if outshining := np.count_nonzero(BLANK_FRACTION * brightest > np.median(brightest)):
            warn(
                "Most views are under a tenth as bright as %d others, as if the tube had been off for much "
                "of the scan. If it was, remove the dark frames.",
                outshining,
            )
        fault_counts = dict(sorted(sum(ranks.allgather(tally), Counter()).items()))
        _report_faults(fault_counts, len(views) * frames.selection.pixels_read)
        return cls(
            views=views[~blank],
            levels=_varying(levels[~blank], air),
            profiles=table[~blank, 4:],
            fault_counts=fault_counts,
            patches={view: each for part in ranks.allgather(patches) for view, each in part.items()},
            row_checksums=np.array([row for part in ranks.allgather(checksums) for row in part]),
            checksum=zlib.crc32(table[:, 3].astype("<u4").data),
        )


def _varying(levels: Doubles, air: Air) -> Doubles | None:
    """The views' air levels, or None unless they vary by more than the noise that dividing would add."""
    known = np.flatnonzero(levels > 0)
    if air.patches is None or not known.size:
        return None
    levels = np.interp(np.arange(len(levels)), known, levels[known])  # fill in where air was hidden
    # Blur makes neighbours alike: it takes several pixels to make an independent one.
    uncertainty = air.noise / np.sqrt(air.patches.pixels.size / 25)
    return levels if levels.std() / np.median(levels) > max(2 * uncertainty, 2e-4) else None
