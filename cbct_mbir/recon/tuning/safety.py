"""Checks whether deblurred frames are safe to take the log of, which the two-stage methods linearise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.deblur import Restoration
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.threads import fill

# Noise relative to the deblurred signal. Half its square is the bias of a line integral, here 0.5%.
HARMFUL_NOISE = 0.1
# A reading is harmed if deblurring leaves less than this share of it, as beside metal. What remains is then
# mostly ringing and error in the blur.
HARMFUL_DROP = 0.5
HARMFUL_SHARE = 0.005  # a share of the rays through the object: a pin of a two-hundredth of its width


def noise_gains(padding: PaddedFrame, table: Array, blur: Blur) -> tuple[float, float]:
    """The factors by which a filter multiplies the variance of the arriving photons, and of the readout."""
    power = np.abs(table) ** 2
    return float(np.mean(power * padding.sample(blur.detector) ** 2)), float(power.mean())


@dataclass(frozen=True)
class Risk:
    """The shares of the object's rays that a deblurring filter leaves too noisy, or makes too dark."""

    noisy: float
    dropped: float

    @classmethod
    def of(cls, sample: FrameSample, restoration: Restoration) -> Self:
        """Measure the risk of the filter that the restoration applies before the log."""
        scan, measured = sample.scan, sample.local_photons
        padding = PaddedFrame.around(scan.scanner, restoration.reach)
        sharpen = Filter(padding, restoration.before_log(padding))
        sharp = fill(np.empty_like(sample.photons), lambda part: sharpen.forward(sample.photons[part]))
        quantum, readout = noise_gains(padding, sharpen.table, scan.blur)
        variance = sample.noise.quantum_scale * quantum * measured + sample.noise.readout_variance * readout
        noisy = variance > (HARMFUL_NOISE * measured) ** 2
        dropped = sharp < HARMFUL_DROP * np.maximum(sample.photons, FEWEST_PHOTONS)
        return cls(float(noisy[sample.shadow].mean()), float(dropped[sample.shadow].mean()))

    @property
    def is_safe(self) -> bool:
        """Whether a negligible share of the rays is harmed."""
        return max(self.noisy, self.dropped) <= HARMFUL_SHARE

    @property
    def cause(self) -> str:
        """A description of the harm, for messages."""
        if self.noisy > HARMFUL_SHARE:
            return (
                f"the noise passes {HARMFUL_NOISE:.0%} of the signal in {self.noisy:.1%} of the object's rays"
            )
        return f"{self.dropped:.1%} of the object's rays lose over half their signal, as they do behind metal"
