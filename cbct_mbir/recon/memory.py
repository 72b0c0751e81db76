"""Predicts a reconstruction's memory before any frame is read, and splits it into slabs that fit."""

import logging
import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.projector.warp import is_upright
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION, Truncation
from cbct_mbir.recon.deblur import CONTEXT_ROWS
from cbct_mbir.recon.learned.sizes import context_of, denoising_bytes
from cbct_mbir.recon.solve.preconditioner import COARSE_CELLS
from cbct_mbir.recon.support.depth_blur import MOST_TERMS, SECTORS
from cbct_mbir.recon.support.extrapolation import ExtendedDetector
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing, visible_grid
from cbct_mbir.recon.support.region import Support, exact_support, extended_support, overlapped
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.chunks import floats_for_frames, slices_per_chunk, views_per_chunk
from cbct_mbir.runtime.threads import equal_parts, thread_count
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, SystemSettings

log = logging.getLogger(__name__)

LIBRARIES = 190 << 20  # bytes: Python, NumPy, SciPy, HDF5 and Matplotlib
SOLVE_EXTRAS = 60 << 20  # bytes: the samples of frames and voxels from which a solve makes its choices
FEWEST_SOLVED_SLICES = 4  # in a slab; a thinner one saves no memory, because of its overlap
PASSING_COPIES = 3  # of a chunk of output slices: the previous one, and this one in parts and joined
# A GPU cannot swap, so these are upper bounds.
DEVICE_EXTRA_VOLUMES = 1  # for the missing cone, and for fetching the result
DEVICE_TABLES = 24  # each the size of a frame or of a slice
DEVICE_TEMPORARIES = 24  # copies of a padded block, in the covariance's inner solve


def _held_by_solve(config: Config, volume: int, frames: int, *, on_device: bool = False) -> float:
    """Count the floats that a solve keeps between iterations. `volume` and `frames` are sizes in floats."""
    settings = config.reconstruction
    volume_copies = 4.25
    if settings.keeps_edges:
        # ADMM keeps a volume for each axis, which the host packs into two, and one of stiffness.
        volume_copies += 4 if on_device else 3
    volume_copies += settings.is_learned  # the prior image
    volume_copies += 0.25 * (settings.treats_metal + settings.non_negative)  # a mask of bytes for each
    is_one_stage = settings.method in ("one-stage", "auto")  # auto may choose it
    frame_copies = 5 if is_one_stage else 3
    scan = config.scan
    has_trust = bool(scan.scatter or scan.beam_hardening or scan.spectrum)  # for each reading
    if on_device:  # where one-stage has it only within the variance, and metal's is in the same array
        has_trust = not is_one_stage and (has_trust or settings.treats_metal)
    frame_copies += has_trust
    if config.system.extended_source:  # a weighted volume, and the moments of one sector of the views
        volume_copies, frame_copies = volume_copies + 1, frame_copies + math.ceil(2 * MOST_TERMS / SECTORS)
    return volume_copies * volume + frame_copies * frames


class DeviceNeed(NamedTuple):
    """What a solve asks of a GPU's memory, in floats, as the arguments of `Backend.array_ops`."""

    held: float
    smallest_block: int
    temporaries: float

    @classmethod
    def of(
        cls, scanner: Scanner, views: int, grid: Grid, config: Config, blur: Blur, rank_count: int
    ) -> Self:
        """One rank's need, with this many of the scanner's views and its share of the working grid."""
        planes, *plane = grid.native_shape
        planes = math.ceil(planes / rank_count)
        frame, volume = math.prod(scanner.shape), planes * math.prod(plane)
        padded = math.prod(PaddedFrame.around(scanner, blur.total).shape)
        held = _held_by_solve(config, volume, views * frame, on_device=True)
        held += (DEVICE_EXTRA_VOLUMES + (rank_count > 1)) * volume
        held += DEVICE_TABLES * (padded + volume // plane[1]) + min(COARSE_CELLS, planes) * math.prod(plane)
        if scanner.poses:  # a chunk resampled onto the upright detector, which is larger
            held += 2 * min(views_per_chunk(scanner.shape), views) * frame
        smallest_block = max(frame, *(volume // length for length in (planes, plane[0]) if length > 1), 1)
        return cls(held, smallest_block, DEVICE_TEMPORARIES * padded / frame)

    @property
    def bytes(self) -> float:
        """The least memory with which the solve stays on the GPU."""
        return FLOAT_BYTES * (self.held + self.smallest_block * self.temporaries)


def solver_ops(backend: Backend, plan: Plan, scan: Scan, rank_count: int) -> ArrayOps:
    """Choose where a solve keeps its arrays: on the back end's device if they fit, else on the host."""
    need = DeviceNeed.of(plan.scanner, plan.scanner.views, plan.grid, scan.config, scan.blur, rank_count)
    ops = backend.array_ops(*need) if need.bytes <= backend.solve_bytes else HOST
    if ops is HOST and backend.room < math.inf:
        log.info(
            "This solve needs %.3g GiB and may use %.3g of the GPU, so only its projections run there.",
            *(need.bytes / 2**30, min(backend.solve_bytes, FLOAT_BYTES * backend.room) / 2**30),
        )
    return ops


@dataclass(frozen=True, kw_only=True)
class Workload:
    """The grids and memory needs of a reconstruction, for each of `rank_count` processes."""

    scanner: Scanner
    config: Config
    rank_count: int = 1
    overhang: Truncation = NO_TRUNCATION  # how far the object reaches past the detector's side, once known
    settled: Scan | None = None  # the calibrated scan, with its method chosen, once there is one
    device_budget: float = math.inf  # the bytes of a GPU that each slab's solve must fit in

    @cached_property
    def requested(self) -> Grid:
        """The grid of the output."""
        return requested_grid(self.scanner, self.config.volume)

    @cached_property
    def visible(self) -> Grid:
        """The part of the requested grid that the detector sees, and so is reconstructed."""
        return visible_grid(self.scanner, self.requested)

    def support(self, slices: slice) -> Support:
        """The voxels and detector rows needed to reconstruct these slices of the visible grid."""
        scanner, settings, radius = self.scanner, self.config.reconstruction, self.scanner.field_radius_mm
        if not settings.is_iterative:
            grid = self.visible.slices(slices)
            grid = context_of(scanner, grid) if settings.is_learned else grid
            return Support(
                working=grid, surroundings=None, radius_mm=radius, rows=rows_seeing(scanner, grid, radius)
            )
        if not settings.extend_grid:
            return exact_support(scanner, self.requested)
        return extended_support(scanner, overlapped(scanner, self.visible, slices), self.overhang)

    def _own_voxels(self, grid: Grid | None) -> int:
        return math.ceil(grid.shape[1] / self.rank_count) * grid.shape[0] * grid.shape[2] if grid else 0

    def _chunk(self, rows: int) -> int:
        """The pixels that are read at once, of frames of this height."""
        shape = (min(rows, self.scanner.shape[0]), self.scanner.shape[1])
        return min(views_per_chunk(shape), math.ceil(self.scanner.views / self.rank_count)) * math.prod(shape)

    def _fdk_chunk(self, rows: int) -> int:
        """The pixels that FDK holds at once, for a slab that sees this many rows."""
        (height, width), method = self.scanner.shape, self.config.reconstruction.method
        rows = rows if is_upright(self.scanner) else height
        # Each thread deblurs a view at a time, with more rows than it keeps.
        read = {"fdk": rows, "deblurred-fdk": height}.get(method, min(rows + 2 * CONTEXT_ROWS, height))
        chunk = self._chunk(rows)
        return max(chunk, min(thread_count(), chunk // (rows * width)) * read * width)

    def _fitted_detector(self, support: Support) -> Scanner:
        """The detector of a solve's frames."""
        seeing = self.scanner.select_rows(support.rows)
        # `inspect` takes radiographs too, which have no orbit.
        is_extended = self.config.reconstruction.extend_grid and len(set(self.scanner.angles_deg)) > 1
        return ExtendedDetector.around(seeing, support).scanner if is_extended else seeing

    def device_bytes_needed(self, slices: slice) -> float:
        """The memory of one rank's GPU that keeps the solve of these slices there."""
        support, views = self.support(slices), math.ceil(self.scanner.views / self.rank_count)
        config = self.settled.config if self.settled else self.config
        system = SystemSettings() if "auto" in dict(config.system).values() else config.system
        blur = self.settled.blur if self.settled else Blur.of(system, self.scanner)
        detector = self._fitted_detector(support)
        return DeviceNeed.of(detector, views, support.working, config, blur, self.rank_count).bytes

    def fits_device(self, slices: slice, budget: float) -> bool:
        """Whether these slices' solve fits in `budget` bytes of a GPU. True with no GPU, or with no solve."""
        is_limited = budget < math.inf and self.config.reconstruction.is_iterative
        return not is_limited or self.device_bytes_needed(slices) <= budget

    def bytes_needed(self, slices: slice) -> int:
        """One rank's peak memory while it reconstructs these slices of the visible grid and outputs them."""
        scanner, settings, support = self.scanner, self.config.reconstruction, self.support(slices)
        volume, rows = self._own_voxels(support.working), support.rows.stop - support.rows.start
        output = (slices.stop - slices.start, *self.requested.shape[1:])
        passing = PASSING_COPIES * slices_per_chunk(output, self.rank_count) * output[1] * output[2]
        learning = 0
        if settings.is_learned:
            denoised = support.working if settings.is_iterative else self.visible.slices(slices)
            learning = denoising_bytes(scanner, denoised, self.rank_count)
        if not settings.is_iterative:
            chunk = self._fdk_chunk(rows)
            return LIBRARIES + max(
                FLOAT_BYTES * (volume + max(floats_for_frames(chunk, volume), passing)), learning
            )

        frames = math.ceil(scanner.views / self.rank_count) * math.prod(self._fitted_detector(support).shape)
        chunk, visiting = self._chunk(rows), self.rank_count > 1  # room for another rank's planes
        starting = (
            (1 + visiting) * self._own_voxels(support.surroundings)
            + (1 + settings.is_learned) * volume
            + 2 * frames
            + floats_for_frames(chunk, max(volume, self._own_voxels(support.surroundings)))
        )
        solving = _held_by_solve(self.config, volume, frames) + visiting * volume + chunk
        solving += frames * bool(support.surroundings) + 2 * bool(self.config.scan.scatter) * frames
        return (
            LIBRARIES
            + SOLVE_EXTRAS
            + int(max(FLOAT_BYTES * max(starting, solving, volume + passing), learning))
        )

    def _equal_slabs(self, first: int, count: int) -> list[slice]:
        parts = equal_parts(self.visible.shape[0] - first, count)
        return [slice(first + part.start, first + part.stop) for part in parts]

    def _sampled_slabs(self, first: int, count: int) -> list[slice]:
        """The lowest, middle and highest of `count` equal slabs, however many they are."""
        slices = self.visible.shape[0] - first
        return [
            slice(first + slices * place // count, first + slices * (place + 1) // count)
            for place in {0, count // 2, count - 1}
        ]

    def _fit(self, slabs: list[slice], budget: float) -> bool:
        return all(
            self.bytes_needed(slab) <= budget and self.fits_device(slab, self.device_budget) for slab in slabs
        )

    @property
    def _least_thickness(self) -> int:
        settings = self.config.reconstruction
        return (
            1
            if not settings.is_iterative
            else FEWEST_SOLVED_SLICES
            if settings.extend_grid
            else self.visible.shape[0]
        )

    def _most_slabs(self, first: int) -> int:
        return math.ceil((self.visible.shape[0] - first) / self._least_thickness)

    def least_bytes(self) -> int:
        """About the memory that the thinnest slabs allowed would take."""
        return max(map(self.bytes_needed, self._sampled_slabs(0, self._most_slabs(0))))

    def slabs(self, budget: float, first: int = 0) -> list[slice] | None:
        """Split the slices from `first` on into the fewest equal slabs that each fit in `budget` bytes.

        They fit in `device_budget` too. Returns None if even the thinnest do not fit.
        """
        counts = range(1, self._most_slabs(first) + 1)

        def may_fit(count: int) -> bool:
            return self._fit(self._sampled_slabs(first, count), budget)

        # A mistyped voxel size can ask for millions of slices, so the counts are not tried one by one.
        if may_fit(1):
            return self._equal_slabs(first, 1)
        fewest = bisect_left(counts, True, key=may_fit) if may_fit(counts[-1]) else len(counts)
        for count in counts[fewest:]:
            slabs = self._equal_slabs(first, count)
            if self._fit(slabs, budget):
                return slabs
        return None
