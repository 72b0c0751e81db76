"""Draws of a scan's noise, from the paper's model: quanta that the scintillator spreads, and readout."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.noise_power import quantum_noise_power
from cbct_mbir.recon.deblur import thresholded_restoration
from cbct_mbir.recon.tuning.frame_noise import FrameNoise
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan

DRAWN_SHARE = 0.3  # a share of the noise so small that deblurring and the log stay nearly linear
LEVEL_PIXELS = 3  # averaged along each axis, so that a pixel's own noise does not set its variance
# It sets these random numbers apart from a simulator's, which are also seeded by view. A draw that repeats
# the scan's own noise would teach a network to amplify noise.
STREAM = 0x6E6F6973


def with_drawn_noise(scan: Scan, noise: FrameNoise, share: float, seed: int) -> Scan:
    """The scan with `share` times a draw of its noise added. Each view's draw depends only on `seed`."""

    def spread(axial: Doubles, transaxial: Doubles) -> Doubles:
        return np.sqrt(quantum_noise_power(scan.blur, scan.scanner.pixel_mm, axial, transaxial))

    scintillator = Filter.of(scan.scanner, spread) if scan.blur.has_detector else None
    deblur = None
    if scan.deblurred and scan.blur:
        deblur = thresholded_restoration(scan.blur, scan.config.deblur.cutoff).on(scan.scanner, floor=0)

    def transmission(views: slice) -> Floats:
        frames, numbers = scan.transmission(views), range(scan.scanner.views)[views]
        detected = frames + scan.scatter.of_views(views) if scan.scatter else frames

        def noisier(part: slice) -> Floats:
            air = np.float32(scan.air_photons) * scan.beam.of_views(np.array(numbers[part]))
            photons = ndimage.uniform_filter(detected[part] * air, LEVEL_PIXELS, mode="nearest", axes=(1, 2))
            generators = (np.random.default_rng([STREAM, seed, view]) for view in numbers[part])
            white = np.stack(
                [each.standard_normal((2, *frames.shape[1:]), np.float32) for each in generators]
            )
            quanta = white[:, 0] * np.sqrt(noise.quantum_scale * np.maximum(photons, FEWEST_PHOTONS))
            drawn = scintillator.forward(quanta) if scintillator else quanta
            drawn = drawn + np.float32(noise.readout_variance**0.5) * white[:, 1]
            drawn = deblur(drawn) if deblur else drawn
            return np.asarray(frames[part] + np.float32(share) * drawn / air, np.float32)

        return fill(frames, noisier)

    return replace(scan, transmission=transmission)
