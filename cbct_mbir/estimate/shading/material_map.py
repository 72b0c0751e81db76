"""Finds where the denser of two materials lies, by rounds of FDK and projection on binned frames."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.calibration import MaterialMap
from cbct_mbir.correct.materials import binning_for, paths_mm
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.mixture import Mixture
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.recon.support.field_of_view import heights_crossed_mm
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan
from cbct_mbir.selection import block_means
from cbct_mbir.settings import ScanSettings

ROUNDS = 2  # a third changes bone by under 0.01%
VIEWS_A_COLUMN = 1.5  # in a turn
SAMPLED_RAYS = 4096


@dataclass(frozen=True, kw_only=True)
class BinnedScan:
    """Some views of a scan, binned, and a grid that holds all that their rays cross in the field of view."""

    scanner: Scanner
    transmission: Floats
    floor: float
    grid: Grid

    @classmethod
    def of(cls, scan: Scan, most_columns: int, most_voxels: int) -> Self:
        """Bin a scan until its grid is within these limits."""
        fine, radius = scan.scanner, scan.scanner.field_radius_mm
        (low, high), (tall, wide) = heights_crossed_mm(fine, radius), fine.pixel_at_axis_mm
        filling = 0 if fine.is_fan_beam else (4 * radius**2 * (high - low) / most_voxels) ** (1 / 3)
        side = max(2 * radius / most_columns, filling)
        sizes = [pixel * math.ceil(side / pixel - 0.05) for pixel in (tall, wide, wide)]
        binning = binning_for(fine, (sizes[0], sizes[1], sizes[2]))
        scanner = fine.binned(*binning)
        (dz, dx), count = scanner.pixel_at_axis_mm, math.ceil(2 * radius / scanner.pixel_at_axis_mm[1])
        views = np.arange(0, fine.views, max(int(fine.views_per_voxel / (VIEWS_A_COLUMN * count)), 1))
        frames = [block_means(scan.transmission(slice(v, v + 1))[0], *binning) for v in views.tolist()]
        grid = Grid(
            shape=(1 if fine.is_fan_beam else math.ceil((high - low) / dz) + 2, count, count),
            voxel_mm=(dz, dx, dx),
            center_mm=((low + high) / 2, 0.0, 0.0),
        )
        return cls(
            scanner=scanner.select_views(views),
            transmission=as_floats(np.stack(frames)),
            floor=faintest_transmission(scan),
            grid=grid,
        )

    def _fdk(self, transmission: Floats, hardening: Hardening) -> Floats:
        integrals = line_integrals(transmission, self.floor, hardening)
        profiles = sample_profiles(self.scanner, integrals.__getitem__, SINGLE_PROCESS)
        ramp = RampFilter(self.scanner, Truncation.measure(self.scanner, profiles), "ramp")
        radius = self.scanner.field_radius_mm
        return fdk(ramp, integrals.__getitem__, self.grid, radius, CpuBackend(), SINGLE_PROCESS)

    def _matching_kev(self, settings: ScanSettings, paths: Floats) -> float:
        rays = np.random.default_rng(0).integers(paths.size, size=SAMPLED_RAYS)
        measured = -np.log(np.clip(self.transmission.ravel()[rays], self.floor, 0.999).astype(float))
        return Mixture(settings).matching_kev(measured, np.maximum(paths.ravel()[rays], 0).astype(float))

    def volume(self, settings: ScanSettings) -> tuple[Floats, Mixture | None]:
        """FDK as [y, x, z], after steps 1 and 2 of the correction, and the mixture if there is one.

        The mixture has the effective energy that suits this scan, whichever the settings give.
        """
        hardening, frames = Hardening.of(settings), self.transmission
        volume = self._fdk(frames.copy(), hardening)
        if len(settings.sorted_materials) < 2:
            return volume, None

        def paths(mixture: Mixture) -> Floats:
            return paths_mm(self.scanner, self.grid, mixture.shares(volume, (0, 1)))

        def matching(known: Floats) -> Mixture:
            return Mixture(settings.model_copy(update={"effective_kev": self._matching_kev(settings, known)}))

        # The energy and the paths depend on each other, so the first energy is that of rays with no paths.
        mixture = matching(paths(matching(np.zeros_like(frames))))
        for _ in range(ROUNDS):
            volume = self._fdk(_corrected(frames, mixture, paths(mixture)), hardening)
        return volume, mixture


def _corrected(frames: Floats, mixture: Mixture, paths: Floats) -> Floats:
    return fill(np.empty_like(frames), lambda part: frames[part] * mixture.factors(frames[part], paths[part]))


def material_map(shares: Floats, grid: Grid) -> MaterialMap:
    """The box of these shares that holds any of the material. It is quicker to project than the whole."""
    shares = as_floats(np.round(shares * 256) / 256)  # which lets it be stored compactly
    boxes = ndimage.find_objects((shares > 0).view(np.uint8))
    along_y, along_x, along_z = boxes[0] if boxes else (slice(0, 1),) * 3
    first, stop = zip(*((part.start, part.stop) for part in (along_z, along_y, along_x)), strict=True)
    return MaterialMap(as_floats(shares[along_y, along_x, along_z]), grid.window(first, stop))
