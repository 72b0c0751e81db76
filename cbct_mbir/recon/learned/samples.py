"""Blocks of the deblurred FDK from all over the volume, each with draws of its noise, for training.

The noise is drawn from the paper's model. Half the difference of the even and the odd views has the same
spectrum, and corrects the model's. It cannot serve as a draw, since it also holds the streaks of half the
views.

It all runs on the CPU, in chunks of a fixed size, so that memory, ranks and the back end change no bit of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.fdk import sees
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION, Truncation
from cbct_mbir.recon.deblur import Restoration, integral_reader, restored
from cbct_mbir.recon.learned.filters import AXIAL_BINS, power_table, shaped
from cbct_mbir.recon.learned.places import Place
from cbct_mbir.recon.noise_draws import DRAWN_SHARE, with_drawn_noise
from cbct_mbir.recon.support.field_of_view import rows_seeing
from cbct_mbir.recon.tuning.frame_noise import FrameNoise
from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import split_range, within
from cbct_mbir.scan import Scan

VOLUME_DRAWS, IMAGE_DRAWS = 2, 8  # a volume gets more from other heights
CHUNK_PIXELS, MOST_CHUNK_VIEWS = 1 << 19, 32
MARGIN_ROWS = 12  # for deblurring. A sample need not be as exact as the volume.
# Streaks change slowly along z, so the halves are believed only above this share of the axial frequencies.
STREAKY_SHARE = 0.4
MOST_IMAGE_RATIO = 1.3  # of the halves' power to the model's, in a fan-beam scan, where streaks hide anywhere
MOST_NOISE_RATIO = 1.5  # of the same powers; what the halves have beyond it counts as streaks


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A block as [y, x, z], or [1, y, x] in a fan-beam scan, with its noise."""

    volume: Floats
    halves: Floats  # half the difference of the even and the odd views' FDK
    draws: list[Floats]
    margins: tuple[int, ...]  # the voxels at each side that are only context


def _at_one_height(
    scan: Scan,
    restoration: Restoration | None,
    truncation: Truncation,
    noise: FrameNoise | None,
    places: Sequence[Place],
) -> list[Sample]:
    """The samples at these places, from one pass over the detector rows that see them."""
    radius, grids = scan.scanner.field_radius_mm, [place.grid for place in places]
    spans = [rows_seeing(scan.scanner, grid, radius) for grid in grids]
    first, stop = min(span.start for span in spans), max(span.stop for span in spans)
    scan = scan.select_rows(slice(max(first - MARGIN_ROWS, 0), stop + MARGIN_ROWS))
    scanner, seeds = scan.scanner, range(IMAGE_DRAWS if scan.scanner.is_fan_beam else VOLUME_DRAWS)

    frames, views = np.zeros(0, np.float32), slice(0, 0)  # the chunk in hand, read once for all its uses
    held = replace(scan, transmission=lambda part: frames[within(part, views)].copy())
    versions = [held, *(with_drawn_noise(held, noise, DRAWN_SHARE, seed) for seed in seeds if noise)]
    plain, *noisier = (
        integral_reader(restored(each, restoration) if restoration else each) for each in versions
    )
    ramps = RampFilter(scanner, truncation, "ramp"), RampFilter(scanner, NO_TRUNCATION, "ramp")
    projectors = [
        [CpuBackend().projector(Plan(scanner=ramp.scanner, grid=grid, radius_mm=radius)) for grid in grids]
        for ramp in ramps
    ]
    signs = as_floats(1 - np.argsort(np.argsort(scanner.coverage.angles, kind="stable")) % 2 * 2)
    totals = [[np.zeros(grid.native_shape, np.float32) for grid in grids] for _ in range(2 + len(noisier))]

    def backproject(filtered: Floats, views: slice, which: int) -> None:
        for projector, total in zip(projectors[which >= 2], totals[which], strict=True):
            projector.accumulate_fdk(filtered, views, total)

    size = min(CHUNK_PIXELS // math.prod(scanner.shape), MOST_CHUNK_VIEWS)
    for views in split_range(scanner.views, size):
        if any(sees(scanner, views, grid, radius) for grid in grids):
            frames = scan.transmission(views)
            backproject(filtered := ramps[0].apply(integrals := plain(views), views), views, 0)
            backproject(filtered * signs[views, None, None], views, 1)
            for which, read in enumerate(noisier, 2):
                drawn = (read(views) - integrals) / np.float32(DRAWN_SHARE)
                backproject(ramps[1].apply(drawn, views), views, which)
    return [
        Sample(volume=volume, halves=halves, draws=draws, margins=place.margins)
        for place, *blocks in zip(places, *totals, strict=True)
        for volume, halves, *draws in [[laid_out(block, scanner.is_fan_beam) for block in blocks]]
    ]


def laid_out(volume: Floats, is_flat: bool) -> Floats:
    """A volume [y, x, z] as the denoiser takes it, which for a fan-beam scan's slice is [1, y, x]."""
    return volume[None, :, :, 0] if is_flat else volume


def take_samples(
    scan: Scan,
    restoration: Restoration | None,
    truncation: Truncation,
    noise: FrameNoise | None,
    places: Sequence[Place],
) -> list[Sample]:
    """Reconstruct these places from frames with this `restoration`, if any, and draw any `noise` for them."""
    by_height: dict[tuple[float, float], list[Place]] = {}
    for place in places:
        by_height.setdefault(place.grid.bounds_mm(0), []).append(place)
    samples = []
    with Progress("Sampling the volume", len(places)) as progress:
        for together in by_height.values():
            samples += _at_one_height(scan, restoration, truncation, noise, together)
            progress.advance(len(together))
    return samples


def with_measured_noise(samples: Sequence[Sample]) -> tuple[list[Sample], Doubles, Doubles]:
    """The samples with their draws filtered to the spectrum that the halves show.

    Also gives two tables of power: that of the halves, and the part of it that the model's noise explains.
    """
    measured, drawn = power_table(s.halves for s in samples), power_table(s.draws[0] for s in samples)
    if len(samples[0].volume) == 1:
        most: Doubles | float = MOST_IMAGE_RATIO
    else:
        fine = np.s_[:, round(STREAKY_SHARE * AXIAL_BINS) :]
        most = (measured[fine].sum(axis=1) / drawn[fine].sum(axis=1))[:, None]
    ratio = np.minimum(measured / drawn, most)
    matched = [replace(each, draws=[shaped(draw, np.sqrt(ratio)) for draw in each.draws]) for each in samples]
    return matched, measured, drawn * np.minimum(ratio, MOST_NOISE_RATIO)
