"""Each method's local transfer function and noise power spectrum, by the Fourier slice theorem.

A frequency f of the volume is measured by the views whose rays cross it at right angles, from either side.
Near one place, each of them has one weight and one magnification, so a method acts as a convolution there.
With D the spectrum of A^T W A, and N that of the noise in A^T W l, a solve passes D / (D + beta R), and
leaves a noise power of N / (D + beta R)^2.

Voxels sample the result, so each frequency of the grid collects its aliases. The rays' slope is ignored, and
so is the gap between views. The noise is that of equation 9. Frequencies are (z, y, x) in 1/mm.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from cbct_mbir.design.sightlines import Sightlines
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.recon.analytic.ramp import WINDOWS
from cbct_mbir.recon.objective.pwls import thresholded_inverse
from cbct_mbir.recon.objective.spectrum import ZERO, roughness
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.settings.reconstruction import Window

TABLE_SHAPE = (96, 384)  # of a transfer function; the steps grow with frequency
TINY = 1e-100  # keeps a frequency that is neither measured nor penalised from dividing by zero
SAME_HEIGHT = 0.05  # the share by which a slice may differ from a row, and count as one
ALIAS_REACH = 0.7  # cycles a pixel, beyond which the pixel's aperture and interpolation leave little


@dataclass(frozen=True, kw_only=True)
class System:
    """All that sets a design's response at one place."""

    scanner: Scanner
    blur: Blur
    sightlines: Sightlines
    voxel_mm: tuple[float, float, float]

    @property
    def axes(self) -> range:
        """The axes along which the volume varies."""
        return range(self.scanner.is_fan_beam, 3)

    @property
    def voxel_volume(self) -> float:
        """A voxel's volume, or in fan-beam its area."""
        return math.prod(self.voxel_mm[axis] for axis in self.axes)

    @cached_property
    def finest_pixel_mm(self) -> tuple[float, float, float]:
        """The smallest that a pixel looks from the place, along z, y and x."""
        pairs = zip(self.scanner.pixel_mm, self.sightlines.magnification, strict=True)
        down, across = (pitch / float(each.max()) for pitch, each in pairs)
        return down, across, across

    @cached_property
    def alias_orders(self) -> list[int]:
        """How many of the grid's periods the data reach, to each side, along z, y and x."""
        ratios = np.divide(self.voxel_mm, self.finest_pixel_mm)
        return [math.ceil(ALIAS_REACH * ratios[axis]) * (axis in self.axes) for axis in range(3)]

    def aliases(self, frequencies: Doubles) -> Doubles:
        """All that the grid cannot tell from these frequencies, as [axis, alias, point]."""
        periods = 1 / np.array(self.voxel_mm)[:, None]
        steps = np.reshape(np.meshgrid(*(np.arange(-n, max(n, 1)) for n in self.alias_orders)), (3, -1))
        return np.asarray((frequencies % periods)[:, None] + (steps * periods)[..., None])


class DetectorBand:
    """Some frequencies at the detector, in cycles a pixel, at which transfer functions are looked up."""

    def __init__(self, scanner: Scanner, down: Array, across: Array) -> None:
        self.axes, places = [], []
        for cycles, count, pitch in zip((down, across), TABLE_SHAPE, scanner.pixel_mm, strict=True):
            highest = float(np.abs(cycles).max())
            self.axes.append(np.linspace(0, 1, count) ** 2 * highest / pitch if highest else ZERO)
            places.append(np.rint(np.sqrt(np.abs(cycles) / (highest or 1)) * (count - 1)).astype(np.intp))
        self.places = places[0] * len(self.axes[1]) + places[1]

    def __call__(self, transfer: Transfer) -> Doubles:
        """The transfer function's size at each frequency, negative where it reverses the contrast."""
        table = transfer(*self.axes)
        return np.asarray(np.copysign(np.abs(table), table.real).take(self.places))


class Measured:
    """How the views measure some frequencies, given as [axis, ...]. Each array here is [side, ...]."""

    def __init__(self, system: System, frequencies: Doubles) -> None:
        scanner, lines, blur, (fz, fy, fx) = system.scanner, system.sightlines, system.blur, frequencies
        self.system, self.radial = system, np.hypot(fy, fx)
        count = len(lines.views)
        direction = (
            np.arctan2(fy, fx) * count / (2 * np.pi) + np.reshape([0.25, 0.75], (2, *[1] * fz.ndim)) * count
        )
        self._before, self._between = np.floor(direction).astype(np.intp) % count, direction % 1
        tall, self.width = (
            pitch / self.of(m) for pitch, m in zip(scanner.pixel_mm, lines.magnification, strict=True)
        )
        self.pixel_area = self.width * (1 if scanner.is_fan_beam else tall)
        down, across = fz * tall, self.radial * self.width
        self.aperture = np.sinc(down) * np.sinc(across)
        self.down, self.across = down - np.rint(down), np.abs(across - np.rint(across))  # as sampled
        self.sampled, true = (
            DetectorBand(scanner, self.down, self.across),
            DetectorBand(scanner, down, across),
        )
        if blur.system.extended_source:
            size = blur.relative_spot(scanner, self.of(lines.depth_mm))
            spot = DetectorBand(scanner, down * size, across * size)(blur.source)
            self.signal = self.aperture * true(blur.detector) * spot
        else:
            self.signal = self.aperture * true(blur.total)
        self.readout = blur.system.readout_noise_photons**2 / self.of(lines.photons)
        self.noise = self.sampled(blur.detector) ** 2 + self.readout  # over that of a sharp detector

    def of(self, values: Doubles) -> Doubles:
        """A quantity of the `Sightlines`, for the views that measure each frequency."""
        return np.asarray(
            values.take(self._before) + (np.roll(values, -1) - values).take(self._before) * self._between
        )


class Response(ABC):
    """A method's response at some frequencies, given as [axis, point], for any strength."""

    @abstractmethod
    def transfer(self, beta: float) -> Doubles:
        """The share of each of the `System.aliases` that reaches the voxels, as [alias, point]."""

    @abstractmethod
    def noise_power(self, beta: float, *, in_slice: bool = False) -> Doubles:
        """The noise power at each frequency, aliases included, in 1/mm^2 times a volume or an area.

        It is that of a typical slice near the place, or with `in_slice` that of the place's own.
        """


def row_phase(system: System, down: Array) -> Doubles:
    """The power that interpolation between rows keeps at the place's height, over that at a typical height.

    Near the orbit's plane, a slice lies on a row, or between two, in every view.
    """
    lost, between = 2 * (1 - np.cos(2 * np.pi * down)), system.sightlines.between_rows
    return np.asarray((1 - np.mean(between * (1 - between)) * lost) / (1 - lost / 6))


class FdkResponse(Response):
    """FDK's response, after a filter on the frames that may depend on beta."""

    def __init__(
        self,
        system: System,
        frequencies: Doubles,
        window: Window,
        filter_at: Callable[[float], Transfer] | None,
    ) -> None:
        seen, lines = Measured(system, system.aliases(frequencies)), system.sightlines
        radial = np.maximum(seen.radial, 1e-12)
        # The ramp repeats with the pixels, and linear interpolation passes the aperture's square.
        gain = seen.across / (radial * seen.width) * WINDOWS[window](seen.across) * seen.aperture**2
        self.signal = seen.of(lines.fdk_share) * gain * seen.signal
        self.noise = seen.of(lines.fdk_noise) * gain**2 * seen.noise * radial * seen.pixel_area
        self.phase, band = row_phase(system, seen.down), seen.sampled
        self._filter = lru_cache(1)(lambda beta: band(filter_at(beta)) if filter_at else 1.0)

    def transfer(self, beta: float) -> Doubles:
        return np.asarray((self.signal * self._filter(beta)).sum(axis=0))

    def noise_power(self, beta: float, *, in_slice: bool = False) -> Doubles:
        noise = self.noise * self._filter(beta) ** 2
        return np.asarray((noise * self.phase if in_slice else noise).sum(axis=(0, 1)))


def _log_noise(seen: Measured, threshold: float) -> Doubles:
    """The noise power that the logarithm adds to deblurred line integrals, on the scale of `Measured.noise`.

    A relative error e leaves e^2 / 2 as well. Deblurring makes e large at high frequencies, where the weights
    ignore it, but its square reaches the low ones.
    """
    scanner, blur, count = seen.system.scanner, seen.system.blur, 256
    band = [np.asarray(fft.fftfreq(count, pitch), float) for pitch in scanner.pixel_mm]
    band[0] = ZERO if scanner.is_fan_beam else band[0]
    gain = np.abs(thresholded_inverse(blur.total(*band), threshold)) ** 2
    covariance = fft.ifft2((blur.detector(*band) ** 2 + np.mean(seen.readout)) * gain).real
    places = (np.rint(np.abs(cycles) * count).astype(np.intp) for cycles in (seen.down, seen.across))
    return np.asarray(fft.fft2(covariance**2).real[*places] / (2 * seen.of(seen.system.sightlines.photons)))


class SolveResponse(Response):
    """The response of a solve with the quadratic penalty, from frames deblurred at a `threshold`."""

    def __init__(
        self, system: System, frequencies: Doubles, threshold: float, *, is_correlated: bool
    ) -> None:
        aliases, lines, voxel = system.aliases(frequencies), system.sightlines, system.voxel_mm
        seen, self.volume = Measured(system, aliases), system.voxel_volume
        assumed = seen.sampled(system.blur.total)
        inverse = thresholded_inverse(assumed, threshold)
        noise = seen.noise * inverse**2  # of the line integrals
        weight = 1 / (1 + seen.readout)
        if is_correlated:
            weight = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        noise += _log_noise(seen, threshold)
        box = np.prod([np.sinc(aliases[axis] * voxel[axis]) for axis in system.axes], axis=0)
        radial = np.hypot(seen.radial, 0.2 / system.scanner.field_radius_mm)  # rays have a finite length
        back = seen.of(lines.views * lines.weight) * self.volume / (seen.pixel_area * radial)
        back *= weight * seen.aperture * box
        self.signal = (back * seen.signal * inverse).sum(axis=0)
        back *= seen.aperture * box
        self.alias_data, self.alias_noise = back.sum(axis=0), (back * weight * noise).sum(axis=0)
        self.data = self.alias_data.sum(axis=0)
        self.system, self.frequencies, self.along_z = system, frequencies, aliases[0]
        self.noise, self.rough = self.alias_noise.sum(axis=0), self._roughness(frequencies[0])

    def _roughness(self, along_z: Doubles) -> Doubles:
        parts = zip((along_z, *self.frequencies[1:]), self.system.voxel_mm, strict=True)
        return np.asarray(sum(roughness(frequency, voxel) for frequency, voxel in parts))

    def transfer(self, beta: float) -> Doubles:
        return np.asarray(self.signal / (self.data + beta * self.rough + TINY))

    def noise_power(self, beta: float, *, in_slice: bool = False) -> Doubles:
        system, data, noise = self.system, self.data + TINY, self.noise
        if in_slice and not system.scanner.is_fan_beam:
            row = system.scanner.pixel_mm[0] / float(system.sightlines.magnification[0].mean())
            if abs(system.voxel_mm[0] / row - 1) < SAME_HEIGHT:  # all slices lie alike between two rows
                phase = row_phase(system, self.frequencies[0] * system.voxel_mm[0])
                data, noise = phase * data + TINY, phase * noise
            else:
                noise = self._with_twins(beta, row)
        return np.asarray(self.volume * noise / (data + beta * self.rough) ** 2)

    def _with_twins(self, beta: float, row_mm: float) -> Doubles:
        """N in the place's slice, allowing for each frequency's twin, which the rows cannot tell from it.

        The two share one measurement, in inverse proportion to their roughness. Their noise adds up in a
        slice that lies on a row, and cancels in one that lies between two.
        """
        own, twin = self.along_z, self.along_z - np.sign(self.along_z) / row_mm
        passed, twins = (np.sinc(f * row_mm) * np.sinc(f * self.system.voxel_mm[0]) for f in (own, twin))
        measured = twins * passed / (passed**2 + 1e-12)
        drawn, curvature = measured * self.rough / self._roughness(twin), self.data + beta * self.rough + TINY
        alignment = np.cos(2 * np.pi * self.system.sightlines.between_rows).mean()
        kept = curvature / (curvature + abs(alignment) * self.alias_data * measured * drawn)
        return np.asarray(np.maximum((self.alias_noise * kept**2 * (1 + alignment * drawn)).sum(axis=0), 0))
