"""The presampled MTF from a slanted edge (section 2.5 of the paper)."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import ndimage

from cbct_mbir.correct.filling import filled
from cbct_mbir.errors import InputError
from cbct_mbir.physics.blur import gaussian
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.test_objects.lines import bad_lines

WORST_WAVE = 0.05  # RMS, over the edge's width in the trace; more widens the blur by several percent
OTHER_EDGE = 0.01  # a fall of this share of the step within one width is another edge; a beam is gentler
BAD_LINE_SHARE = 0.25  # of its length; a line may be dead in part, or show only on the bright side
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


def _despeckled(image: Array) -> Array:
    """The image without pixels that differ from those above and below by far more than their noise."""
    usual = ndimage.median_filter(image, (5, 1), mode="nearest")
    noise = np.percentile(np.abs(image - usual), 90)
    return np.where(np.abs(image - usual) > 6 * noise + 0.02 * np.ptp(usual), usual, image)


def _rising_rightwards(image: Array) -> tuple[Array, bool]:
    """The image with its sharpest long edge rising to the right, and whether that took a transposition."""

    def sharpness(turned: Array) -> float:
        rise = ndimage.gaussian_filter1d(turned, 1.5, axis=1, order=1, mode="nearest")
        return float(rise.max(axis=1).mean())

    ways = [
        (sign * clean, along_row)
        for along_row in (False, True)
        for clean in [_despeckled(image.T if along_row else image)]
        for sign in (1, -1)
    ]
    return max(ways, key=lambda way: sharpness(way[0]))


def _trace(image: Array, bad: Array) -> tuple[Array, float, Array, float]:
    """Trace an edge that rises to the right, in an image whose `bad` pixels are filled.

    Returns its column in each row, its slope, the rows that it crosses, and its width in columns.
    """
    rise = ndimage.gaussian_filter1d(image, 1.5, axis=1, order=1, mode="nearest")
    rows, columns = np.arange(len(image)), np.arange(image.shape[1])
    peaks, found = rise.max(axis=1), rise.argmax(axis=1).astype(float)
    used = peaks > 0.5 * np.percentile(peaks, 75)
    width = float(np.median((rise > peaks[:, None] / 2)[used].sum(axis=1))) + 1 if used.any() else 1.0
    margin = min(2 * width, len(columns) / 5)
    used &= (found > margin) & (found < len(columns) - 1 - margin)
    # Where a plate ends, its corner is blurred too.
    used = (
        ndimage.binary_erosion(
            ndimage.binary_closing(np.pad(used, 2, "edge"))[2:-2], iterations=int(width), border_value=1
        )
        & used
    )
    is_sound = ~ndimage.binary_dilation(bad, np.ones((1, 3), bool))[rows, found.astype(int)]
    if (used & is_sound).sum() > len(rows) / 4:  # a filled pixel within the edge would move it
        used &= is_sound
    for step in range(4):
        if used.sum() < max(len(rows) // 5, 6):
            raise InputError(f"No edge was found. {ADVICE}")
        # A parabola follows an edge that is bowed, once the line has shown which rows belong to it.
        trace = np.polyval(np.polyfit(rows[used], found[used], 2 if step > 1 else 1), rows)
        stray = np.abs(found - trace)
        if step == 3:
            break
        used &= stray <= 4 * np.median(stray[used]) + 0.5
        near = rise * gaussian((columns - trace[:, None]) / width, 0.5)
        found = (near @ columns) / np.maximum(near.sum(axis=1), 1e-30)
    if np.median(stray[used]) > max(1.0, width / 4):
        raise InputError(f"No straight edge was found. {ADVICE}")
    off = (found - trace)[used]
    # Noise differs from row to row, and a wave does not.
    if (wave := np.sqrt(max(np.mean(off[2:] * off[:-2]), 0))) > WORST_WAVE * width:
        warn("The edge is not straight: it wanders by %.2g pixels, so the blur comes out too wide.", wave)
    return trace, float(np.polyfit(rows[used], trace[used], 1)[0]), used, width


def _plateau_reach(distance: Array, values: Array, width: float) -> float:
    """How far to both sides of the edge the image stays level: up to the frame's side, or another edge."""
    bins = np.round(distance / width).astype(int)
    means = np.bincount(bins - bins.min(), values) / np.maximum(np.bincount(bins - bins.min()), 1)
    places, rise = (np.arange(len(means) - 1) + bins.min() + 0.5), np.diff(means)
    own, noise = rise[np.abs(places) < 2].sum(), np.median(np.abs(rise))
    # The edge's own tails rise ever more slowly. Another edge is a fall, or a fresh rise.
    others = np.abs(
        places[(np.abs(places) > 3) & (np.abs(rise) > OTHER_EDGE * abs(own) + 6 * noise) & (rise * own < 0)]
    )
    return float(min(0.95 * min(-distance.min(), distance.max()), 0.8 * width * others.min(initial=np.inf)))


def _evenly_lit(distance: Array, values: Array, reach: float) -> Array:
    """Divide out the beam's linear gradient across the edge, found from the two plateaus' slopes."""
    far = [(side * distance > reach / 2) & (side * distance < reach) for side in (-1, 1)]
    (low_slope, low), (high_slope, high) = (np.polyfit(distance[part], values[part], 1) for part in far)
    # The blur's long tails slope alike on both sides, so the difference leaves them in.
    dark, lit, slope = (
        (low, high, high_slope - low_slope) if abs(high) > abs(low) else (high, low, low_slope - high_slope)
    )
    beam = 1 + np.clip(slope / (lit - dark) * distance, -0.5, 0.5) if lit != dark else 1
    return np.asarray(dark + (values - dark) / beam)


def _warn_of_clipping(low: Array, high: Array) -> None:
    dark, lit = sorted((np.abs(low), np.abs(high)), key=np.median)
    is_noisy = np.median(np.abs(np.diff(dark))) > 1e-3 * np.median(dark) and len(np.unique(dark)) > 4
    if is_noisy and np.mean(lit == lit.max()) > 0.25:
        warn(
            "The bright side of the edge is clipped at %g, so the blur comes out too narrow. Lower the "
            "exposure.",
            lit.max(),
        )


def measure_edge_response(
    image: Array,
    pixel_mm: tuple[float, float],
    *,
    coarsest_sampling: float = 0.35,
    blind: Array | None = None,
) -> EdgeResponse:
    """Measure an edge of any orientation and polarity. `coarsest_sampling` is in pixels across it.

    Bad lines, and the pixels that are known to be `blind`, are left out: filling them would blur the edge.
    """
    if min(image.shape) < 8:
        raise InputError(f"A frame of shape {image.shape} is too small to show an edge. {ADVICE}")
    bad = bad_lines(image, BAD_LINE_SHARE) | (False if blind is None else blind)
    turned, along_row = _rising_rightwards(filled(image.astype(float), bad))
    bad = bad.T if along_row else bad
    row_pitch, pitch = pixel_mm[::-1] if along_row else pixel_mm
    trace, slope, used, width = _trace(turned, bad)
    slant = np.arctan(slope * pitch / row_pitch)
    distance = ((np.arange(turned.shape[1]) - trace[used, None]) * pitch * np.cos(slant))[~bad[used]]
    values = turned[used][~bad[used]]
    reach = _plateau_reach(distance, values, width * pitch)
    plateaus = [(side * distance > reach / 2) & (side * distance < reach) for side in (-1, 1)]
    _warn_of_clipping(*(values[side] for side in plateaus))
    values = _evenly_lit(distance, values, reach)
    low, high = (values[side] for side in plateaus)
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
    profile = scipy.interpolate.Akima1DInterpolator(centres, means)(offsets)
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

    fit = scipy.optimize.least_squares(misfit, [0.5 / frequency[-1]])
    return float(abs(fit.x[0])), float(np.sqrt(np.mean(fit.fun**2)))


def fit_detector(edge: EdgeResponse) -> tuple[float, float]:
    """Fit a Gaussian times the pixel's sinc to the main lobe. Gives its FWHM and the RMS misfit."""
    lobe = np.minimum.accumulate(edge.aperture) > 0
    return fit_gaussian(edge.frequency_per_mm[lobe], edge.mtf[lobe], edge.aperture[lobe])


def scintillator_mtf(edge: EdgeResponse) -> tuple[Doubles, Doubles]:
    """The frequencies and the scintillator's MTF, up to where the pixel's aperture falls to 0.2.

    The aperture is divided out, since the projector models it.
    """
    safe = np.minimum.accumulate(edge.aperture) > 0.2
    return edge.frequency_per_mm[safe], np.clip(edge.mtf[safe] / edge.aperture[safe], 1e-3, 1)
