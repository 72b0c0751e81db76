"""The first image, from which a solve starts: FDK, filtered to the resolution that the solve will reach."""

from collections.abc import Callable

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import faintest_transmission, lowest_transmission
from cbct_mbir.recon.measurements import Measurements
from cbct_mbir.recon.objective.pwls import line_integrals, thresholded_inverse
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import fill, within
from cbct_mbir.scan import Scan

# Deblurring leaves at least this share of a reading. Behind metal it rings below zero, and clipping to the
# floor would make the metal ten times too dense.
DEEPEST_SHARPENING = np.float32(0.25)


def _expected_transfer(spectrum: DataSpectrum, beta: float) -> Callable[[Doubles, Doubles], Array]:
    scanner = spectrum.scanner
    (dz, _, dx), (dv, du) = spectrum.voxel_mm, scanner.pixel_at_axis_mm

    def gain(frequency: Doubles, voxel: float, pixel: float) -> Doubles:
        """The gain that undoes the voxel's and pixel's apertures and FDK's interpolation, as a solve does."""
        within = frequency * voxel <= 0.5
        apertures = np.sinc(frequency * voxel * within) * np.sinc(frequency * pixel) ** 3
        return np.asarray(within / np.maximum(apertures, 0.5))

    def transfer(axial: Doubles, transaxial: Doubles) -> Array:
        along_z, across = np.abs(axial) * scanner.magnification, np.abs(transaxial) * scanner.magnification
        return np.asarray(
            spectrum.passed(beta, along_z, across) * np.outer(gain(along_z, dz, dv), gain(across, dx, du))
        )

    return transfer


def smoothed_integrals(
    scan: Scan, photons: Callable[[slice], Floats], spectrum: DataSpectrum, beta: float
) -> Callable[[slice], Floats]:
    """Return a function that gives any views' line integrals, filtered to the solve's resolution.

    `photons` gives the readings of any views.
    """
    transfer, floor = _expected_transfer(spectrum, beta), lowest_transmission(scan)
    padding = PaddedFrame.around(scan.scanner, transfer)
    smooth, sharpen = Filter(padding, padding.sample(transfer)), None
    if not scan.deblurred:
        # The one-stage method has no deblurred data. Smoothing before the log also keeps clear of the floor.
        floor = faintest_transmission(scan)
        if scan.config.reconstruction.model_blur and scan.blur:
            inverse = thresholded_inverse(padding.sample(scan.blur.total), scan.config.deblur.cutoff)
            sharpen = Filter(padding, smooth.table * inverse)

    def filtered(frames: Floats) -> Floats:
        if sharpen is None:
            return smooth.forward(frames)
        return np.asarray(np.maximum(sharpen.forward(frames), DEEPEST_SHARPENING * frames))

    def integrals(views: slice) -> Floats:
        frames = photons(views) / np.float32(scan.air_photons)
        if scan.deblurred:
            line_integrals(frames, floor, scan.hardening)
        fill(frames, lambda part: filtered(frames[part]))
        return frames if scan.deblurred else line_integrals(frames, floor, scan.hardening)

    return integrals


def first_image(
    measured: Measurements,
    spectrum: DataSpectrum,
    beta: float,
    support: Support,
    truncation: Truncation,
    backend: Backend,
    ranks: Communicator,
) -> tuple[Floats, Floats | None]:
    """Make the first image: this rank's planes of the working grid, and of the surroundings if any.

    The surroundings are zero where the working grid lies.
    """
    scan = measured.scan
    own = ranks.own_part(scan.scanner.views)
    photons = measured.readings.photons
    integrals = smoothed_integrals(
        scan, lambda views: photons[views.start - own.start : views.stop - own.start], spectrum, beta
    )
    ramp = RampFilter(scan.scanner, truncation, "ramp")
    working, surroundings = support.working, support.surroundings

    def image_on(grid: Grid) -> Floats:
        bundles = scan.config.reconstruction.bundle_views
        return fdk(ramp, integrals, grid, support.radius_mm, backend, ranks, bundle_views=bundles)

    if surroundings is None:
        return image_on(working), None

    around = image_on(surroundings)
    (along_y, *rest), planes = surroundings.place_of(working), ranks.own_part(surroundings.shape[1])
    hole = around[within(along_y, planes), *rest]
    # Each grid is split over the ranks separately, so their planes match only if both have as many.
    same_voxels = working.voxel_mm == surroundings.voxel_mm and (
        ranks.size == 1 or working.shape[1] == surroundings.shape[1]
    )
    volume = hole.copy() if same_voxels else image_on(working)
    hole[...] = 0
    return volume, around
