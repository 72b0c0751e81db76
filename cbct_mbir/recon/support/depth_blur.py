"""A projector that blurs each voxel's shadow by the focal spot's size as seen from that voxel's depth.

The one-stage method blurs the transmission by B_0, the spot's blur for the rotation axis. At depth t the blur
is B_t, so this projector filters that depth's line integrals by C_t = B_t / B_0. That is exact where the
contrast is low, and for any contrast at the axis's depth.

C_t is taken as a polynomial in t, so the result is a sum of filtered moments, the projections of t^p x. Along
one ray, t is a linear function of any coordinate s that the ray advances in. So the moments follow from the
projections of s^p x, with one s for all the views of a sector. Each term costs one more projection.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import conjugate_of
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Backend, Plan, Projector
from cbct_mbir.projector.interface import consecutive_runs
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats, constant
from cbct_mbir.runtime.blocks import zeros_beside
from cbct_mbir.runtime.chunks import FEWEST_CHUNK_VIEWS
from cbct_mbir.runtime.threads import map_blocks, split_range

SECTORS = 4  # in half a turn, so that a ray is within 23 degrees of s, plus its fan angle
MOST_TERMS, TOLERANCE = 6, 0.02  # of the polynomial, and its largest error in B_t
FAINTEST = 0.05  # where B_0 passes less than this, C_t fades to 1, or it would sharpen without bound


@dataclass(frozen=True)
class DepthBlur:
    """The spot's blur for what lies within `radius_mm` of the axis. Depths are in units of that radius."""

    scanner: Scanner
    blur: Blur
    radius_mm: float

    def _at(self, depth: float, axial: Doubles, transaxial: Doubles) -> Array:
        size = self.blur.relative_spot(self.scanner, depth * self.radius_mm)
        return self.blur.source(size * axial, size * transaxial)

    def _polynomial(self, terms: int, axial: Doubles, transaxial: Doubles) -> Array:
        """The coefficients of B_t in powers of t, as [power, axial, transaxial]."""
        nodes = np.polynomial.chebyshev.chebpts1(terms)
        blurs = np.array([self._at(node, axial, transaxial) for node in nodes])
        return np.tensordot(np.linalg.inv(np.vander(nodes, increasing=True)), blurs, 1)

    @cached_property
    def terms(self) -> int:
        """The fewest terms that give B_t within the tolerance, wherever the scintillator passes it."""
        down, across = (np.linspace(0, 0.5 / pitch, 32) for pitch in self.scanner.pixel_mm)
        band = (down[:1] if self.scanner.is_fan_beam else down, across)
        depths, passed = np.linspace(-1, 1, 9), np.abs(self.blur.detector(*band))
        exact = np.array([self._at(depth, *band) for depth in depths])
        for terms in range(2, MOST_TERMS):
            fitted = np.tensordot(
                np.vander(depths, terms, increasing=True), self._polynomial(terms, *band), 1
            )
            if (np.abs(fitted - exact) * passed).max() < TOLERANCE:
                return terms
        return MOST_TERMS

    def _term(self, power: int, axial: Doubles, transaxial: Doubles) -> Array:
        central = self.blur.source(axial, transaxial)
        change = self._polynomial(self.terms, axial, transaxial)[power] - central * (power == 0)
        return np.asarray(change * central.conj() / (np.abs(central) ** 2 + FAINTEST**2))

    @cached_property
    def padding(self) -> PaddedFrame:
        """The padding for the widest blur, which is nearest the source."""
        return PaddedFrame.around(self.scanner, lambda *band: self._at(-1, *band))

    @cached_property
    def tables(self) -> list[Array]:
        """The coefficients of C_t - 1 in powers of t, as tables for the padded frame."""
        return [constant(self.padding.sample(partial(self._term, power))) for power in range(self.terms)]

    @cached_property
    def conjugates(self) -> list[Array]:
        """The tables of the adjoint."""
        return list(map(conjugate_of, self.tables))


@dataclass(frozen=True, kw_only=True)
class _Sector:
    """The views that look along one direction s, or against it."""

    projector: Projector
    runs: list[tuple[slice, slice]]  # each run of consecutive views: its place in the sector, and in the scan
    coordinate: Floats  # s in each voxel, as [y, x, 1]
    offsets: Floats  # t = offset + slope s along each ray, as [view, 1, column]
    slopes: list[Floats]  # each power of the slope

    @classmethod
    def of(cls, plan: Plan, views: Array, angle: float, depth: DepthBlur, backend: Backend) -> "_Sector":
        """The sector of these views, for the direction at `angle` from x towards y."""
        scanner, along = plan.scanner.select_views(views), np.array([math.cos(angle), math.sin(angle)])
        (rows, columns), source, radius_mm = scanner.shape, scanner.vectors.source[:, :2], depth.radius_mm
        pixels = [np.arange(columns), np.full(columns, (rows - 1) / 2), np.ones(columns)]
        rays = scanner.vectors.rays(scanner.shape)[:, :2] @ pixels
        distances = np.linalg.norm(source, axis=1, keepdims=True)
        slopes = np.einsum("vi,vic->vc", -source / distances, rays) / (along @ rays)
        offsets = -(distances + (source @ along)[:, None] * slopes) / radius_mm
        coordinate = along[0] * plan.grid.centres_mm(2) + along[1] * plan.grid.centres_mm(1)[:, None]
        return cls(
            projector=backend.projector(replace(plan, scanner=scanner)),
            runs=consecutive_runs(views),
            coordinate=constant(as_floats(coordinate[..., None] / radius_mm)),
            offsets=constant(as_floats(offsets[:, None])),
            slopes=[constant(as_floats(slopes[:, None] ** power)) for power in range(depth.terms)],
        )

    def in_blocks(self, work: Callable[[slice, slice], None], frames: Floats) -> None:
        """Call `work` on a few views at a time, with their place in the sector and in the scan."""
        for place, views in self.runs:

            def block(part: slice, first: int = place.start, view: int = views.start) -> None:
                work(slice(first + part.start, first + part.stop), slice(view + part.start, view + part.stop))

            count = place.stop - place.start
            if isinstance(frames, np.ndarray):
                map_blocks(block, (count, *frames.shape[1:]))
            else:  # only one thread may use a GPU
                for part in split_range(count, FEWEST_CHUNK_VIEWS):
                    block(part)


def _shift_pairs(terms: int) -> list[int]:
    """The order in which adding offset times moment p - 1 to moment p expands every (offset + s)^p."""
    return [power for least in range(1, terms) for power in range(terms - 1, least - 1, -1)]


class DepthBlurredProjector(Projector):
    """The projector with C_t in it. Its adjoint is exact."""

    def __init__(self, plan: Plan, depth: DepthBlur, backend: Backend) -> None:
        super().__init__(plan)
        source, self.depth = plan.scanner.vectors.source, depth
        numbers = np.rint(np.arctan2(source[:, 1], source[:, 0]) / np.pi * SECTORS) % SECTORS
        self.sectors = [
            _Sector.of(plan, np.flatnonzero(numbers == number), number * np.pi / SECTORS, depth, backend)
            for number in np.unique(numbers).tolist()
        ]

    def forward(self, volume: Floats) -> Floats:
        frames = zeros_beside(volume, self.plan.frames_shape(volume.shape[2]))
        for sector in self.sectors:
            self._forward(sector, volume, frames)
        return frames

    def _forward(self, sector: _Sector, volume: Floats, frames: Floats) -> None:
        padding, tables = self.depth.padding, self.depth.tables
        moments, weighted = [sector.projector.forward(volume)], volume * sector.coordinate
        for power in range(1, len(tables)):
            if power > 1:
                weighted *= sector.coordinate
            moments.append(sector.projector.forward(weighted))

        def combine(place: slice, views: slice) -> None:
            parts = [
                moment[place] * slopes[place] for moment, slopes in zip(moments, sector.slopes, strict=True)
            ]
            for power in _shift_pairs(len(parts)):
                parts[power] += sector.offsets[place] * parts[power - 1]
            spectra = (
                padding.spectrum(padding.extend(p)) * table for p, table in zip(parts, tables, strict=True)
            )
            frames[views] = parts[0] + padding.crop(padding.image(sum(spectra, next(spectra))))

        sector.in_blocks(combine, frames)

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        assert not fdk  # FDK knows no blur
        for sector in self.sectors:
            volume += self._adjoint(sector, frames)

    def _adjoint(self, sector: _Sector, frames: Floats) -> Floats:
        padding, tables = self.depth.padding, self.depth.conjugates
        moments = [zeros_beside(frames, (len(sector.offsets), *frames.shape[1:])) for _ in tables]

        def spread(place: slice, views: slice) -> None:
            spectrum = padding.spectrum(padding.embed(frames[views]))
            parts = [padding.fold(padding.image(spectrum * table)) for table in tables]
            parts[0] += frames[views]
            for power in _shift_pairs(len(parts))[::-1]:
                parts[power - 1] += sector.offsets[place] * parts[power]
            for moment, part, slopes in zip(moments, parts, sector.slopes, strict=True):
                moment[place] = part * slopes[place]

        sector.in_blocks(spread, frames)
        total = sector.projector.adjoint(moments.pop())
        while moments:  # Horner's rule
            total *= sector.coordinate
            sector.projector._add_back(moments.pop(), slice(None), total, fdk=False)
        return total
