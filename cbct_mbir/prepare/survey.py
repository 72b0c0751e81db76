"""One pass over all the views, for what only the whole scan can tell."""

import logging
import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.air import Air
from cbct_mbir.prepare.frames import FrameReader, Patches
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.progress import Progress

log = logging.getLogger(__name__)

BLANK_FRACTION = 0.1  # of the usual view's brightest part
KEPT_BYTES = 1 << 27  # a scan smaller than this is read only once
KEPT_SHARE = 0.05  # of the memory, at most
PROFILE_ROWS, PROFILE_PARTS = 8, 32  # that are sampled, and that a profile is averaged into


def kept_bytes(rank_count: int) -> int:
    """The most that each rank keeps of what it has read."""
    return min(KEPT_BYTES // rank_count, int(KEPT_SHARE * available_bytes()))


def _profile(frame: Floats) -> Doubles:
    """The logarithm of the signal across the frame, coarsely."""
    line = np.log(np.maximum(frame[:: len(frame) // PROFILE_ROWS + 1], 1e-4 * frame[0].max() + 1e-30)).mean(
        axis=0
    )
    starts = np.unique(np.arange(PROFILE_PARTS) * len(line) // PROFILE_PARTS)
    return np.asarray(np.add.reduceat(line, starts) / np.diff(starts, append=len(line)), float)


@dataclass(frozen=True)
class Survey:
    """Blank frames, the tube's output and faulty readings."""

    views: Array  # those that are not blank
    levels: Doubles | None  # of air in each, if it can be followed and varies
    profiles: Doubles  # [view, part of the width]: the logarithm of the signal
    pixels: dict[str, int]  # how many readings were amiss, by kind
    kept: dict[int, Floats]  # binned frames that need not be read again
    patches: dict[int, Patches]  # or else, of views that need not be repaired again
    checksum: int  # of all the frames, once repaired

    @classmethod
    def take(cls, frames: FrameReader, views: Array, air: Air, ranks: Communicator) -> "Survey":
        """Each rank reads its own share of `views`, and all get the result."""
        own, tally, rows, kept = views[ranks.own_part(len(views))], Counter[str](), [], {}
        patches, room = {}, kept_bytes(ranks.size) // max(len(own), 1)
        with Progress("Checked views", len(own)) as progress:
            for view in own.tolist():
                frame, repairs = frames.counts_and_patches(view, tally)
                binned = frames.selection.bin(frame)
                level = air.patches.level_in(frame) if air.patches else air.level
                brightest = np.percentile(binned.ravel()[:: binned.size // 4096 + 1], 98)
                rows.append(
                    (
                        brightest,
                        np.ptp(binned),
                        level,
                        zlib.crc32(np.ascontiguousarray(binned).data),
                        *_profile(binned),
                    )
                )
                if binned.nbytes <= room:
                    kept[view] = binned
                elif repairs.places.nbytes + repairs.values.nbytes <= room:
                    patches[view] = repairs
                progress.advance()
        table = np.array([row for part in ranks.allgather(rows) for row in part])
        brightest, contrast, levels = table.T[:3]
        is_dark = brightest <= BLANK_FRACTION * np.median(brightest)
        blank = is_dark | ((contrast == 0) & (np.median(contrast) > 0))
        if blank.all():
            raise InputError(f"{frames.raw.name}: every frame is blank.")
        if blank.any():
            log.warning(
                "Left out %d blank frames: views %s.", blank.sum(), ", ".join(map(str, views[blank][:12]))
            )
        pixels = dict(sorted(sum(ranks.allgather(tally), Counter()).items()))
        return cls(
            views[~blank],
            _varying(levels[~blank], air),
            table[~blank, 4:],
            pixels,
            kept,
            patches,
            zlib.crc32(table[:, 3].astype("<u4").data),
        )


def _varying(levels: Doubles, air: Air) -> Doubles | None:
    """None unless they stand clear of the noise in measuring them, which dividing would add to every view."""
    known = np.flatnonzero(levels > 0)
    if air.patches is None or not known.size:
        return None
    levels = np.interp(np.arange(len(levels)), known, levels[known])  # where the air was hidden
    # Blur makes neighbours alike: it takes several pixels to make an independent one.
    uncertainty = air.noise / np.sqrt(air.patches.pixels.size / 25)
    return levels if levels.std() / np.median(levels) > max(2 * uncertainty, 2e-4) else None
