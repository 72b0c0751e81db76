"""The presampled MTF from a slanted edge (section 2.5 of the paper)."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, optimize

from cbct_mbir.errors import InputError
from cbct_mbir.physics.blur import gaussian
from cbct_mbir.runtime.arrays import Array, Doubles

BINS_PER_PIXEL = 8  # fine enough to blur little, and coarse enough that none is empty
EDGE_FREQUENCIES = 241  # up to 1.2 times the aperture's first zero
ADVICE = "Image a straight, opaque edge that crosses the frame, 2 to 5 degrees off a row or column."


@dataclass(frozen=True, kw_only=True)
class EdgeResponse:
    """An edge's profile, and the transfer function across it."""

    angle_deg: float  # 0 runs down a column, 90 along a row
    pixel_mm: tuple[float, float]
    distance_mm: Doubles
    profile: Doubles  # from 0 to 1
    frequency_per_mm: Doubles
    transfer: Array  # complex, about the edge's middle

    @property
    def mtf(self) -> Doubles:
        """The transfer function's magnitude, with the pixel's aperture in it."""
        return np.asarray(np.abs(self.transfer))

    @property
    def aperture(self) -> Doubles:
        """The pixel's own transfer function across the edge."""
        along = (
            np.sin(np.radians(self.angle_deg)) * self.pixel_mm[0],
            np.cos(np.radians(self.angle_deg)) * self.pixel_mm[1],
        )
        return np.asarray(
            np.sinc(self.frequency_per_mm * along[0]) * np.sinc(self.frequency_per_mm * along[1])
        )


def _trace(image: Array) -> tuple[float, float, Array]:
    """Column = start + slope row, of an edge that rises to the right, and the rows that it crosses."""
    rise = ndimage.gaussian_filter1d(image, 1.5, axis=1, order=1, mode="nearest")
    rows, columns = np.arange(len(image)), np.arange(image.shape[1])
    peaks, found = rise.max(axis=1), rise.argmax(axis=1).astype(float)
    width = np.median((rise > peaks[:, None] / 2).sum(axis=1)) + 1
    margin = min(2 * width, len(columns) / 5)
    used = (peaks > 0.5 * np.percentile(peaks, 75)) & (found > margin) & (found < len(columns) - 1 - margin)
    for step in range(4):
        if used.sum() < max(len(rows) // 5, 6):
            raise InputError(f"No edge was found. {ADVICE}")
        slope, start = np.polyfit(rows[used], found[used], 1)
        stray = np.abs(found - start - slope * rows)
        if step == 3:
            break
        used &= stray <= 4 * np.median(stray[used]) + 0.5
        near = rise * gaussian((columns - start - slope * rows[:, None]) / width, 0.5)
        found = (near @ columns) / np.maximum(near.sum(axis=1), 1e-30)
    if np.median(stray[used]) > max(1.0, width / 4):
        raise InputError(f"No straight edge was found. {ADVICE}")
    return float(start), float(slope), used


def measure_edge_response(
    image: Array, pixel_mm: tuple[float, float], *, coarsest_sampling: float = 0.35
) -> EdgeResponse:
    """For any orientation and polarity. `coarsest_sampling` is in pixels, across the edge."""
    image = image.astype(float)
    if min(image.shape) < 8:
        raise InputError(f"A frame of shape {image.shape} is too small to show an edge. {ADVICE}")
    down, across = (np.diff(image, axis=axis).mean() for axis in (0, 1))
    along_row = abs(down) > abs(across)
    upright, (row_pitch, pitch) = (image.T, pixel_mm[::-1]) if along_row else (image, pixel_mm)
    upright = upright * (np.sign(down if along_row else across) or 1)
    start, slope, used = _trace(upright)
    slant = np.arctan(slope * pitch / row_pitch)
    distance = (
        (np.arange(upright.shape[1]) - start - slope * np.flatnonzero(used)[:, None]) * pitch * np.cos(slant)
    ).ravel()
    values = upright[used].ravel()
    reach = 0.95 * min(-distance.min(), distance.max())
    low, high = (values[side * distance > reach / 2] for side in (-1, 1))
    if not np.median(high) - np.median(low) > 3 * max(low.std(), high.std()):
        raise InputError(f"No edge stands out from the noise. {ADVICE} Average more frames.")
    if np.diff(np.sort(distance[np.abs(distance) < 3 * pitch])).max() > coarsest_sampling * pitch:
        raise InputError(
            f"The edge lies along a pixel row, column or diagonal ({np.degrees(slant):.2f} degrees "
            "off), so it is "
            "not sampled finely enough. Turn it by 2 to 5 degrees."
        )

    step = pitch / BINS_PER_PIXEL
    bins = np.round((distance - distance.min()) / step).astype(int)
    counts = np.bincount(bins)
    centres, means = (
        np.bincount(bins, weights)[counts > 0] / counts[counts > 0] for weights in (distance, values)
    )
    offsets = np.arange(-int(reach / step), int(reach / step) + 1) * step
    profile = interpolate.Akima1DInterpolator(centres, means)(offsets)
    middles = offsets[1:] - step / 2
    spread = np.diff(profile) * np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(middles) / reach, 0, 1)) ** 2
    frequency = np.linspace(0, 1.2 / pitch, EDGE_FREQUENCIES)
    # Binning and differencing each blur by a box of one step.
    transfer = (
        np.exp(-2j * np.pi * np.outer(frequency, middles))
        @ spread
        / spread.sum()
        / np.sinc(frequency * step) ** 2
    )
    main = slice(1, max(int(np.argmax(np.abs(transfer) < 0.5)), 3))
    delay = np.angle(transfer[main]) @ frequency[main] / (frequency[main] @ frequency[main])
    return EdgeResponse(
        angle_deg=float(90 - np.degrees(slant) if along_row else np.degrees(slant)),
        pixel_mm=pixel_mm,
        distance_mm=offsets.astype(float),
        profile=(profile - np.median(low)) / (np.median(high) - np.median(low)),
        frequency_per_mm=frequency,
        transfer=transfer * np.exp(-1j * delay * frequency),
    )


def fit_gaussian(frequency: Doubles, values: Doubles, envelope: Doubles | float = 1.0) -> tuple[float, float]:
    """The FWHM whose Gaussian, times the envelope, fits best, and the RMS misfit."""

    def misfit(width: Array) -> Doubles:
        return gaussian(frequency, width[0]) * envelope - values

    fit = optimize.least_squares(misfit, [0.5 / frequency[-1]])
    return float(abs(fit.x[0])), float(np.sqrt(np.mean(fit.fun**2)))


def fit_detector(edge: EdgeResponse) -> tuple[float, float]:
    """A Gaussian times the pixel's sinc, over the main lobe."""
    lobe = np.minimum.accumulate(edge.aperture) > 0
    return fit_gaussian(edge.frequency_per_mm[lobe], edge.mtf[lobe], edge.aperture[lobe])


def scintillator_mtf(edge: EdgeResponse) -> tuple[Doubles, Doubles]:
    """With the aperture, which the projector models, divided out as far as that is safe."""
    safe = np.minimum.accumulate(edge.aperture) > 0.2
    return edge.frequency_per_mm[safe], np.clip(edge.mtf[safe] / edge.aperture[safe], 1e-3, 1)
