"""One pass over all the views, for what only the whole scan can tell."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.air import Air
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress

log = logging.getLogger(__name__)

BLANK_FRACTION = 0.1  # of the usual view's brightest part
KEPT_BYTES = 1 << 27  # a scan smaller than this is read only once


@dataclass(frozen=True)
class Survey:
    """Blank frames, the tube's drift and faulty readings."""

    views: Array  # those that are not blank
    drift: Doubles  # the tube's output in each, relative to the usual
    mean: Floats | None  # of the binned frames, if rings are to be suppressed
    pixels: dict[str, int]  # how many readings were amiss, by kind
    kept: dict[int, Floats]  # binned frames that need not be read again

    @classmethod
    def take(cls, frames: FrameReader, views: Array, air: Air, ranks: Communicator) -> "Survey":
        """Each rank reads its own share of `views`, and all get the result."""
        own, tally, rows, kept = views[ranks.own_views(len(views))], Counter[str](), [], {}
        total = np.zeros(())
        with Progress("Checked views", len(own)) as progress:
            for view in own.tolist():
                frame = frames.counts(frames.stored(view), tally)
                binned = frames.selection.bin(frame)
                level = air.patches.level_in(frame) if air.patches else air.level
                rows.append(
                    (np.percentile(binned.ravel()[:: binned.size // 4096 + 1], 98), np.ptp(binned), level)
                )
                if frames.settings.suppress_rings:
                    total = total + binned
                if binned.nbytes * len(own) <= KEPT_BYTES:
                    kept[view] = binned
                progress.advance()
        brightest, contrast, levels = np.array([row for part in ranks.allgather(rows) for row in part]).T
        blank = (brightest <= BLANK_FRACTION * np.median(brightest)) | (
            (contrast == 0) & (np.median(contrast) > 0)
        )
        if blank.all():
            raise InputError(f"{frames.raw.name}: every frame is blank.")
        if blank.any():
            log.warning(
                "Left out %d blank frames: views %s.", blank.sum(), ", ".join(map(str, views[blank][:12]))
            )
        mean = as_floats(sum(ranks.allgather(total)) / len(views)) if frames.settings.suppress_rings else None
        pixels = dict(sorted(sum(ranks.allgather(tally), Counter()).items()))
        return cls(views[~blank], _drift(levels[~blank], air), mean, pixels, kept)


def _drift(levels: Doubles, air: Air) -> Doubles:
    """Ones, unless it stands clear of the noise in measuring it, which dividing would add to every view."""
    if air.patches is None or levels.min() <= 0:
        return np.ones(len(levels))
    drift = levels / np.median(levels)
    # Blur makes neighbours alike: it takes several pixels to make an independent one.
    uncertainty = air.noise / np.sqrt(air.patches.pixels.size / 25)
    return drift if drift.std() > max(2 * uncertainty, 2e-4) else np.ones(len(levels))
