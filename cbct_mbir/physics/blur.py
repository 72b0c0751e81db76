"""Transfer functions of the scintillator and the focal spot, at the detector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.settings import SystemSettings
from cbct_mbir.settings.base import Auto, pair
from cbct_mbir.settings.system import Mtf, SpotImage, Widths

# Takes frequencies along rows and along columns, in 1/mm, and gives the [row, column] table.
Transfer = Callable[[Doubles, Doubles], Array]

LEAST_MAGNIFICATION = 1.01  # at which the blur for the axis tells that for other depths


def gaussian(frequency: Array, fwhm: float) -> Doubles:
    """The transfer function of a Gaussian of this FWHM."""
    return np.asarray(np.exp(-((np.pi * fwhm * frequency) ** 2) / (4 * np.log(2))), dtype=float)


def _interpolate(mtf: Mtf, frequency: Array) -> Doubles:
    """Interpolate a measured MTF. Past its last frequency the last value holds, to avoid a false cut-off."""
    return np.interp(np.abs(frequency), mtf.frequency_per_mm, mtf.values) / mtf.values[0]


def _image_transfer(spot: SpotImage, axial: Doubles, transaxial: Doubles) -> Array:
    """The spot's Fourier transform about its centroid, which the geometry already places."""
    image = np.array(spot.values) / np.sum(spot.values)
    waves = []
    for axis, (frequency, pitch) in enumerate(zip((axial, transaxial), pair(spot.pixel_mm), strict=True)):
        position = np.arange(image.shape[axis]) * pitch
        position -= position @ image.sum(axis=1 - axis)
        # Each sample stands for a small square, which also keeps the spectrum from repeating.
        aperture = np.sinc(frequency * pitch)[:, None]
        waves.append(aperture * np.exp(-2j * np.pi * np.outer(frequency, position)))
    return np.asarray(waves[0] @ image @ waves[1].T)


def _widths(value: Widths | Auto | None) -> tuple[float, float]:
    """A setting's axial and transaxial FWHM; zero if it is not set."""
    assert value != "auto"  # `Blur.of` refuses it
    return pair(value or 0.0)


@dataclass(frozen=True)
class Blur:
    """The blurs of the scintillator (B_d) and the focal spot (B_s), as transfer functions.

    A one-row scan is only ever evaluated at zero axial frequency.
    """

    system: SystemSettings
    spot_scale: float  # a spot of size f blurs the detector by f (SDD - SAD) / SAD

    @classmethod
    def of(cls, system: SystemSettings, scanner: Scanner) -> "Blur":
        """The blur that these settings give at this scanner's magnification. Refuses any left as `auto`."""
        for key, value in system:
            if value == "auto":
                raise InputError(
                    f"system.{key} is auto, which takes a scan to find it from. Give a number, such as "
                    "`cbct-mbir characterize scan` finds."
                )
        if system.extended_source and scanner.magnification < LEAST_MAGNIFICATION:
            raise InputError(
                "system.extended_source needs the detector some way behind the axis, and a beam that is not "
                "parallel. Check geometry.source_to_axis_mm and source_to_detector_mm."
            )
        return cls(system, scanner.magnification - 1)

    @property
    def has_detector(self) -> bool:
        """Whether the scintillator blurs at all."""
        return bool(self.system.detector_mtf or self._detector_fwhm)

    @property
    def has_source(self) -> bool:
        """Whether the focal spot blurs at all."""
        return bool(self.system.focal_spot_image or self.system.focal_spot_mtf or any(self._source_fwhm))

    def __bool__(self) -> bool:
        return self.has_detector or self.has_source

    @property
    def _detector_fwhm(self) -> float:
        return _widths(self.system.detector_blur_fwhm_mm)[1]

    @property
    def _source_fwhm(self) -> tuple[float, float]:
        if self.system.focal_spot_fwhm_mm is None:
            return _widths(self.system.source_blur_fwhm_mm)
        axial, transaxial = _widths(self.system.focal_spot_fwhm_mm)
        return (axial * self.spot_scale, transaxial * self.spot_scale)

    def detector(self, axial: Doubles, transaxial: Doubles) -> Array:
        """B_d: the scintillator's transfer function, without the pixel's aperture."""
        radial = np.hypot(axial[:, None], transaxial)
        if self.system.detector_mtf:
            return _interpolate(self.system.detector_mtf, radial)
        return gaussian(radial, self._detector_fwhm)

    def source(self, axial: Doubles, transaxial: Doubles) -> Array:
        """B_s: the focal spot's transfer function, for an object at the rotation axis."""
        if spot := self.system.focal_spot_image:
            return _image_transfer(spot, axial * self.spot_scale, transaxial * self.spot_scale)
        if mtf := self.system.focal_spot_mtf:
            along = _interpolate(mtf.axial, axial * self.spot_scale)
            return np.outer(along, _interpolate(mtf.transaxial, transaxial * self.spot_scale))
        return np.outer(gaussian(axial, self._source_fwhm[0]), gaussian(transaxial, self._source_fwhm[1]))

    def relative_spot(self, scanner: Scanner, depth_mm: Any) -> Any:
        """The spot's blur at this depth past the axis, towards the detector, over its blur at the axis."""
        nearness = scanner.source_to_detector_mm / (scanner.source_to_axis_mm + depth_mm)
        return np.maximum(nearness - 1, 0) / self.spot_scale

    def widths_mm(self) -> dict[str, Any]:
        """Both blurs' FWHM at the detector, for a summary. An MTF or image gives its `halving_width_mm`."""
        system, source, detector = self.system, None, self._detector_fwhm or None
        if system.focal_spot_image or system.focal_spot_mtf:
            source = [halving_width_mm(self.source, axis) for axis in (0, 1)]
        elif self.has_source:
            source = list(self._source_fwhm)
        if system.detector_mtf:
            detector = halving_width_mm(self.detector, 1)
        return {"source_blur_fwhm_mm": source, "detector_blur_fwhm_mm": detector}

    def total(self, axial: Doubles, transaxial: Doubles) -> Array:
        """Equation 3: B = B_d B_s."""
        return np.asarray(self.detector(axial, transaxial) * self.source(axial, transaxial))


def compact_spot(spot: SpotImage, most: int = 64) -> SpotImage:
    """Bin a focal-spot image to at most `most` samples a side, which is finer than any detector resolves."""
    image = np.array(spot.values)
    down, across = (-(-length // most) for length in image.shape)
    image = np.pad(image, ((0, -image.shape[0] % down), (0, -image.shape[1] % across)))
    image = image.reshape(-1, down, image.shape[1] // across, across).sum(axis=(1, 3))
    axial, transaxial = pair(spot.pixel_mm)
    return SpotImage(
        pixel_mm=(axial * down, transaxial * across), values=np.round(image / image.max(), 4).tolist()
    )


def halving_width_mm(transfer: Transfer, axis: int) -> float:
    """The FWHM of the Gaussian blur with the MTF50 of `transfer` along one axis; zero if it has none."""
    frequency, zero = np.geomspace(1e-3, 1e4, 4097), np.zeros(1)
    values = np.abs(transfer(*((frequency, zero) if axis == 0 else (zero, frequency)))).ravel()
    if not (below := np.flatnonzero(values[1:] < 0.5)).size:
        return 0.0
    around = [below[0] + 1, below[0]]
    return float(2 * np.log(2) / (np.pi * np.interp(0.5, values[around], frequency[around])))
