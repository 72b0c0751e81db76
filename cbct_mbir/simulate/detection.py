"""Blur and noise, as in section 2.4 of the paper."""

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import Filter
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.threads import fill
from cbct_mbir.settings import SimulationSettings

POISSON_BELOW = 100.0  # photons; above it the paper's Gaussian is as good, and faster
GAIN_SEED = 2017  # fixed, so that flats simulated with another seed share the scan's pixel gains


class Detector:
    """Turns arriving photons into readings: quantum noise, the scintillator's blur, then readout noise."""

    def __init__(self, scanner: Scanner, blur: Blur, settings: SimulationSettings) -> None:
        self.scintillator = Filter.of(scanner, blur.detector)
        self.system, self.settings = blur.system, settings
        errors = np.random.default_rng(GAIN_SEED).standard_normal(scanner.shape, np.float32)
        self.gains = np.exp(np.float32(settings.gain_error) * errors)

    def _noise(self, arriving: Floats, view: int) -> Floats:
        """One view's quantum noise, blurred by the scintillator, plus its readout noise, in photons.

        Each view has its own random stream, so that the result does not depend on how views are grouped.
        """
        rng = np.random.default_rng((self.settings.seed, view))
        padding = self.scintillator.padding
        # Photons that land just off the frame light it too.
        mean = np.maximum(padding.extend(arriving[None]), 0)
        quantum = np.sqrt(mean) * rng.standard_normal(mean.shape, np.float32)
        few = mean < POISSON_BELOW
        quantum[few] = rng.poisson(mean[few]) - mean[few]
        spread = padding.crop(padding.convolve(quantum, self.scintillator.table))[0]
        return np.asarray(
            spread + self.system.readout_noise_photons * rng.standard_normal(spread.shape, np.float32),
            np.float32,
        )

    def counts(self, mean: Floats, arriving: Floats, first_view: int) -> Floats:
        """The detector's readings, in counts.

        `arriving` is the mean number of photons at the scintillator, and `mean` is that after its blur.
        """

        def read(part: slice) -> Floats:
            frames = mean[part].copy()
            for view in range(part.start, part.stop) if self.settings.noise else ():
                frames[view - part.start] += self._noise(arriving[view], first_view + view)
            return as_floats(frames * self.gains / np.float32(self.system.photons_per_count or 1))

        return fill(np.empty(mean.shape, np.float32), read)
