"""How well each ray matches its opposite, for a trial axis, tilt and direction of rotation."""

import numpy as np
from scipy import optimize

from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array


def _continued_past_the_arc(band: Array, angles: Array) -> tuple[Array, Array]:
    """With a view extrapolated at each end of a short scan, so that a bare half turn meets its opposite."""
    gaps = np.diff(angles, append=angles[0] + 360)
    last, step = int(gaps.argmax()), float(np.median(gaps))
    if gaps[last] < 8 * step:
        return band, angles
    ends = [(last, last - 1, 1.05 * step), ((last + 1) % len(angles), (last + 2) % len(angles), -1.05 * step)]
    views = [band[end] + 1.05 * (band[end] - band[inner]) for end, inner, _ in ends]
    angles = np.append(angles, [(angles[end] + beyond) % 360 for end, _, beyond in ends])
    return np.concatenate([band, views])[angles.argsort()], np.sort(angles)


class OppositeRays:
    """A sinogram that can be compared with its own mirror image."""

    def __init__(self, band: Array, scanner: Scanner, *, is_lenient: bool = False) -> None:
        """`band` holds rows around the orbit's plane, for views at distinct, increasing angles.

        If lenient, the rays that the two sides share may be few or nearly alike, as in a half-fan scan.
        """
        self.band, self.scanner, self.is_lenient = band, scanner, is_lenient
        self.angles = np.array(scanner.angles_deg)
        if is_lenient:
            self.band, self.angles = _continued_past_the_arc(band, self.angles)
        self.wrapped = np.append(self.angles, self.angles[0] + 360)
        gaps = np.diff(self.wrapped)
        self.is_close = gaps < 2.5 * np.median(gaps)

    def sinogram(self, axis: float, tilt_deg: float) -> Array:
        """Along the line in which the orbit's plane meets the detector."""
        rows, columns = self.scanner.shape
        slope = np.tan(np.radians(tilt_deg)) * self.scanner.pixel_mm[1] / self.scanner.pixel_mm[0]
        row = np.clip(self.scanner.central_row + (np.arange(columns) - axis) * slope, 0, rows - 1)
        above, below = (self.band[:, index.astype(int), np.arange(columns)] for index in (row, np.ceil(row)))
        return np.asarray(above + (below - above) * (row % 1))

    def mismatch(
        self, sinogram: Array, axis: float, tilt_deg: float, direction: int, stride: int = 1
    ) -> float:
        """The mean square difference over the rays' own variance; infinite if too few have an opposite."""
        reach = min(axis, self.scanner.shape[1] - 1 - axis) - 2
        offsets = np.arange(-int(reach / stride), int(reach / stride) + 1) * stride
        if len(offsets) < 5:
            return np.inf
        whole, part = int(axis // 1), axis % 1
        # Catmull-Rom, which smooths noise far less unevenly than linear interpolation.
        weights = (
            np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]).T
            @ part ** np.arange(4)
            / 2
        )
        own = np.asarray(
            sum(weight * sinogram[:, whole + offsets + tap - 1] for tap, weight in enumerate(weights))
        )
        across = offsets * self.scanner.pixel_mm[1] / np.cos(np.radians(tilt_deg))
        fan = np.degrees(np.arctan(across / self.scanner.source_to_detector_mm))
        opposite = (self.angles[:, None] + 180 - 2 * direction * fan - self.angles[0]) % 360 + self.angles[0]
        before = np.minimum(np.searchsorted(self.wrapped, opposite, "right") - 1, len(self.angles) - 1)
        share = (opposite - self.wrapped[before]) / np.diff(self.wrapped)[before]
        mirrored = np.arange(len(offsets))[::-1]
        other = own[before, mirrored] * (1 - share) + own[(before + 1) % len(own), mirrored] * share
        usable = self.is_close[before]
        if usable.sum() < max(len(offsets) // 2, 10):
            return np.inf
        # The allowance keeps plain air, which matches anywhere, from winning.
        allowance, spread = 0.02 * sinogram.var() + 1e-12, own[usable].var()
        content = np.mean((own[usable] - min(sinogram.min(), 0)) ** 2) / 25 if self.is_lenient else spread
        squares = np.mean((own - other)[usable] ** 2)
        return float((squares + allowance * np.exp(-content / allowance)) / (spread + allowance))

    def best_axis(self, near: float, within: float, tilt_deg: float, direction: int) -> tuple[float, float]:
        """The least mismatch within this many columns of `near`, and the column that has it."""
        sinogram = self.sinogram(near, tilt_deg)
        found = optimize.minimize_scalar(
            lambda axis: min(self.mismatch(sinogram, axis, tilt_deg, direction), 1e3),
            bounds=(near - within, near + within),
            options={"xatol": 2e-3},
        )
        return float(found.fun), float(found.x)
