"""The rays through one place in a phantom: from which directions they come, and with how many photons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import UP, dot, length, unit
from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.spectrum import Spectrum
from cbct_mbir.recon.analytic.redundancy import redundancy_weights
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.settings import SimulationSettings
from cbct_mbir.settings.materials import Material
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.shapes import add_tilted_chords

DIRECTIONS, VIEWS_A_DIRECTION = 72, 3  # in a turn; a scan of few views gets fewer
SAMPLED_SHAPE = (12, 6, 256)  # the views, rows and columns from which a whole scan's signal is judged


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """A phantom in a beam, which gives the mean reading of any ray."""

    scanner: Scanner
    shapes: Sequence[Shape]
    settings: SimulationSettings
    air_photons: float  # detected, in a pixel
    hardening: Hardening  # the correction that the scan would get

    def _transmission(self, views: Array, rays: Doubles) -> Floats:
        """The primary transmission of these views' rays, given as [view, row, column, (x, y, z)]."""
        in_use = np.array([1, 1, not self.scanner.is_fan_beam])
        source, rays = self.scanner.vectors.source[views, None, None] * in_use, rays * in_use
        integrals: dict[Material, Floats] = {"water": np.zeros(rays.shape[:3], np.float32)}
        for shape in self.shapes:
            part = np.zeros_like(integrals["water"])
            add_tilted_chords(part, shape, np.moveaxis(source, -1, 0), np.moveaxis(rays, -1, 0))
            part *= length(rays) * (shape.trabeculae.fill if shape.trabeculae else 1)
            integrals[shape.material] = as_floats(integrals.get(shape.material, 0) + part)
        if self.settings.spectrum:
            return Spectrum(self.settings.spectrum).transmission(integrals)
        return as_floats(np.exp(-sum(integrals.values())))

    def readings(self, views: Array, rays: Doubles) -> Readings:
        """The mean readings of these rays. Scatter is taken as even, at its level in the shadow's middle."""
        photons = np.maximum(self.air_photons * self._transmission(views, rays), FEWEST_PHOTONS)
        scatter = None
        if self.settings.scatter:
            central = -self.scanner.vectors.source[views, None, None] * (1 - UP)
            level = self.settings.scatter * self.air_photons * self._transmission(views, central).mean()
            scatter = np.full_like(photons, level)
        return Readings(
            photons=photons, air_photons=self.air_photons, scatter=scatter, hardening=self.hardening
        )

    def sampled(self) -> Readings:
        """The readings of a lattice of rays that covers the whole scan."""
        views, rows, columns = (
            (np.arange(min(count, most)) + 0.5) / min(count, most) * count - 0.5
            for count, most in zip(self.scanner.frames_shape, SAMPLED_SHAPE, strict=True)
        )
        chosen = views.round().astype(int)
        pixels = np.stack(np.broadcast_arrays(columns, rows[:, None], 1), -1)
        to_rays = self.scanner.vectors.rays(self.scanner.shape)[chosen]
        return self.readings(chosen, np.einsum("vij,rcj->vrci", to_rays, pixels))


@dataclass(frozen=True, kw_only=True)
class Sightlines:
    """The views of one place, pooled by the direction of their rays. Arrays have a value for each direction.

    Directions are evenly spaced over a turn, from x towards y.
    """

    views: Doubles  # for each radian
    photons: Doubles  # all that are counted, which is what readout noise competes with
    weight: Doubles  # the inverse variance of a line integral, readout noise aside
    magnification: tuple[Doubles, Doubles]  # along the rows' and the columns' pitch
    depth_mm: Doubles  # past the axis, towards the detector
    fdk_share: Doubles  # of FDK's weight, which sums to 1 with the opposite direction's
    fdk_noise: Doubles  # for each radian, the sum of each view's squared weight in FDK over its `weight`
    between_rows: Doubles  # for each view, how far the place lies from one row towards the next
    faintest: float  # the fewest primary photons in any view

    @classmethod
    def of(cls, exposure: Exposure, place_mm: tuple[float, float, float], height_mm: float) -> Self:
        """Find the sightlines through a place, given as (z, y, x), in the slice at `height_mm`."""
        scanner, vectors = exposure.scanner, exposure.scanner.vectors
        point = np.array([place_mm[2], place_mm[1], 0.0 if scanner.is_fan_beam else height_mm])
        rays, normal, outward = point - vectors.source, vectors.normal, vectors.source * (1 - UP)
        rows, columns = vectors.landings(point[None], scanner.shape)[:, 0].T
        is_seen = (np.abs(columns - (scanner.shape[1] - 1) / 2) < scanner.shape[1] / 2) & (
            scanner.is_fan_beam | (np.abs(rows - (scanner.shape[0] - 1) / 2) < scanner.shape[0] / 2)
        )
        if np.hypot(*point[:2]) > scanner.field_radius_mm or is_seen.mean() < 0.25:
            raise InputError(
                f"--center-mm {' '.join(f'{each:g}' for each in place_mm)} is outside the field of view. The "
                "order is Z Y X. Check simulation.detector_shape too."
            )
        level = rays * (1 - UP)
        readings, whole = exposure.readings(np.arange(scanner.views), rays[:, None, None]), slice(None)
        photons, weight = readings.total(whole).ravel(), readings.weights().ravel()
        along_rows = dot(vectors.centre - vectors.source, normal) / dot(rays, normal)
        across_mm = (columns - scanner.axis_column)[:, None] * scanner.pixel_mm[1]
        turning = -dot(outward, level) / length(level) ** 2  # of the ray, as the source turns by a radian
        share = redundancy_weights(scanner, whole, across_mm).ravel() * turning

        in_a_turn = int(scanner.views * 360 / scanner.coverage.arc)
        count = max(min(DIRECTIONS, in_a_turn // VIEWS_A_DIRECTION), 4)
        step = 2 * np.pi / count
        # Each view is shared between the two directions that are nearest to its ray's.
        apart = (np.arctan2(rays[:, 1], rays[:, 0]) / step - np.arange(count)[:, None] + 1) % count - 1
        pooling = np.maximum(1 - np.abs(apart), 0) * is_seen / step
        views = pooling.sum(axis=1)

        def mean(values: Array) -> Doubles:
            """The mean in each direction. One that no view has takes the mean of all."""
            return np.asarray((pooling @ values + 1e-9 * values.mean()) / (views + 1e-9))

        return cls(
            views=views,
            photons=mean(photons),
            weight=mean(weight),
            magnification=(mean(along_rows), mean(along_rows / dot(unit(level), unit(normal * (1 - UP))))),
            depth_mm=mean(-dot(unit(outward), point)),
            fdk_share=pooling @ share,
            fdk_noise=pooling @ (share**2 / weight),
            between_rows=rows[is_seen] % 1,
            faintest=float(readings.photons[is_seen].min()),
        )
