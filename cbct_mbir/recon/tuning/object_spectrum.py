"""How much detail the object has at each frequency, from the power spectrum of its projections.

Where the projections' power stands above their noise, it is measured. Beyond that it is taken to fall as the
cube of frequency, as it does in every direction for any object made of parts with sharp borders.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.recon.tuning.frame_spectrum import FrameSpectrum
from cbct_mbir.runtime.arrays import Doubles

# Directions of frequency, as angles from the transaxial axis. Sectors near that axis are narrower, since
# vertical structures put their power there.
SECTOR_EDGES_DEG = np.array([0, 5, 15, 30, 50, 70, 90])
BINS_PER_OCTAVE, OCTAVES = 4, 9  # of frequency, down from the detector's highest
LEAST_SIGNAL_TO_NOISE = 1.0  # in power; below it, an error in the noise model would pass for detail
LEAST_TRANSFER = 0.1  # below it, an error in the blur would pass for detail


@dataclass(frozen=True, kw_only=True)
class ObjectSpectrum:
    """The sum of squares of the noise-free, sharp line integrals of one frame, split by frequency."""

    axial: Doubles  # of each cell, in 1/mm at the detector
    transaxial: Doubles
    energy: Doubles

    @classmethod
    def of(cls, frames: FrameSpectrum, pitch_mm: float) -> Self:
        """Estimate the spectrum in cells: sectors of direction, cut into logarithmically spaced rings."""
        radius = np.hypot(frames.axial[:, None], frames.transaxial)
        angle = np.degrees(np.arctan2(frames.axial[:, None], frames.transaxial))
        edges = 0.5 / pitch_mm * 2.0 ** (np.arange(-OCTAVES * BINS_PER_OCTAVE, 1) / BINS_PER_OCTAVE)
        rings = np.sqrt(edges[:-1] * edges[1:])

        def binned(values: Doubles) -> Doubles:
            cells = (SECTOR_EDGES_DEG, edges)
            return np.asarray(np.histogram2d(angle.ravel(), radius.ravel(), cells, weights=values.ravel())[0])

        signal, noise = binned(frames.power - frames.noise), binned(frames.noise)
        count = binned(np.ones_like(radius))
        passed = binned(frames.transfer**2) / np.maximum(count, 1)
        energy = np.array([_continued(*sector, rings) for sector in zip(signal, noise, passed, strict=True)])
        directions = np.radians((SECTOR_EDGES_DEG[:-1] + SECTOR_EDGES_DEG[1:]) / 2)
        directions[0] = 0  # the first sector's energy lies on the axis itself
        return cls(
            axial=np.outer(np.sin(directions), rings).ravel(),
            transaxial=np.outer(np.cos(directions), rings).ravel(),
            energy=energy.ravel(),
        )


def _continued(signal: Doubles, noise: Doubles, passed: Doubles, rings: Doubles) -> Doubles:
    """One sector's energy in each ring: measured up to the last reliable ring, and extrapolated beyond."""
    energy = np.divide(
        np.maximum(signal, 0), passed, out=np.zeros_like(signal), where=passed > LEAST_TRANSFER**2
    )
    trusted = np.flatnonzero((signal > LEAST_SIGNAL_TO_NOISE * noise) & (energy > 0))
    if not trusted.size:
        return np.zeros_like(signal)
    # A ring's width grows with its frequency, so a density that falls as the cube gives rings that fall as
    # the square.
    last = trusted[-1]
    octave = slice(max(last + 1 - BINS_PER_OCTAVE, 0), last + 1)
    energy[last + 1 :] = np.mean(energy[octave] * rings[octave] ** 2) / rings[last + 1 :] ** 2
    return energy
