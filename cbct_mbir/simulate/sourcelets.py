"""A focal spot as a lattice of point sources, whose shadows add up to a blur that depends on depth."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import unit
from cbct_mbir.physics.blur import Blur, halving_width_mm
from cbct_mbir.physics.filters import towards_anode
from cbct_mbir.runtime.arrays import Doubles

SPAN = 3.0  # the lattice's width over the spot's FWHM
FEWEST, MOST_IN_A_LINE, MOST_IN_A_PLANE = 7, 65, 17  # sourcelets along each axis
NEGLIGIBLE = 1e-3  # of the brightest sourcelet


class Sourcelet(NamedTuple):
    """A point source: its offset from the spot's centre in mm, and its share of the photons."""

    up: float = 0.0
    across: float = 0.0  # along the detector's rows
    inward: float = 0.0  # towards the detector
    share: float = 1.0

    def seen_from(self, scanner: Scanner) -> Scanner:
        """The scanner with its source moved to this point."""
        if not (self.up or self.across or self.inward):
            return scanner
        vectors = scanner.vectors
        across, up = unit(vectors.column_step), -unit(vectors.row_step)
        offset = self.across * across + self.up * up + self.inward * vectors.normal
        return scanner.with_vectors(vectors._replace(source=vectors.source + offset))


CENTRE = Sourcelet()


def _lattice(scanner: Scanner, blur: Blur, axis: int) -> tuple[Doubles, Doubles]:
    """How far the sourcelets shift the axis's shadow along one detector axis, and their FFT's frequencies."""
    span = SPAN * halving_width_mm(blur.source, axis)
    if not span or scanner.shape[axis] == 1:
        return np.zeros(1), np.zeros(1)
    # The copies of a shadow should lie within a pixel of each other, even for what is nearest the source.
    steps = span * blur.relative_spot(scanner, -scanner.field_radius_mm) / scanner.pixel_mm[axis]
    count = min(max(math.ceil(steps) | 1, FEWEST), MOST_IN_A_LINE if scanner.is_fan_beam else MOST_IN_A_PLANE)
    return np.asarray(fft.fftfreq(count) * span, float), np.asarray(fft.fftfreq(count, span / count), float)


def sourcelets(scanner: Scanner, blur: Blur) -> list[Sourcelet]:
    """The point sources that make up the focal spot. With `system.anode` they lie on the anode's slope."""
    (down, axial), (along, transaxial) = (_lattice(scanner, blur, axis) for axis in (0, 1))
    shares = fft.ifft2(blur.source(axial, transaxial)).real
    rows, columns = np.nonzero(np.abs(shares) > NEGLIGIBLE * shares.max())
    # A shadow moves the other way.
    up, across = down[rows] / blur.spot_scale, -along[columns] / blur.spot_scale
    inward = np.zeros_like(up)
    if anode := blur.system.anode:
        inward = towards_anode(anode, up, across) / np.tan(np.radians(anode.angle_deg))
    kept = shares[rows, columns] / shares[rows, columns].sum()
    return [Sourcelet(*each) for each in np.transpose([up, across, inward, kept]).tolist()]
