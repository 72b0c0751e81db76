"""The noise power spectrum of a flat panel."""

import numpy as np

from cbct_mbir.physics.blur import Blur
from cbct_mbir.runtime.arrays import Doubles


def quantum_noise_power(
    blur: Blur, pixel_mm: tuple[float, float], axial: Doubles, transaxial: Doubles
) -> Doubles:
    """The quantum noise power spectrum for one photon a pixel, as [axial, transaxial]. White noise is 1.

    The scintillator spreads each photon's light, the pixel collects it, and sampling folds the higher
    frequencies back. The covariance of equation 9 leaves out the last two, which matters little to a fit but
    more to a prediction of the image's noise.
    """
    if not blur.has_detector:
        return np.ones((len(axial), len(transaxial)))
    total = np.zeros((len(axial), len(transaxial)))
    # A one-row scan has only zero axial frequency, at which no alias passes the aperture.
    for down in (np.abs(axial), 1 / pixel_mm[0] - np.abs(axial)):
        for across in (np.abs(transaxial), 1 / pixel_mm[1] - np.abs(transaxial)):
            aperture = np.outer(np.sinc(down * pixel_mm[0]), np.sinc(across * pixel_mm[1]))
            total += (blur.detector(down, across) * aperture) ** 2
    return total
