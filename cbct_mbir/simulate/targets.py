"""Mean images of calibration targets. As on a real panel, blur and aperture act before sampling."""

import numpy as np
from scipy import fft

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.settings.simulation import EdgeSettings

EDGE_SAMPLES = 32  # samples per pixel
PINHOLE_BACKGROUND = 0.05  # of the peak: what leaks through the pinhole's plate


def _from_middle(scanner: Scanner, axis: int) -> Doubles:
    return (np.arange(scanner.shape[axis], dtype=float) - (scanner.shape[axis] - 1) / 2) * scanner.pixel_mm[
        axis
    ]


def edge_image(scanner: Scanner, transfer: Transfer, edge: EdgeSettings) -> Doubles:
    """Transmission of a straight edge through the frame's middle."""
    normal = np.array([-np.sin(np.radians(edge.angle_deg)), np.cos(np.radians(edge.angle_deg))])
    distance = _from_middle(scanner, 0)[:, None] * normal[0] + _from_middle(scanner, 1) * normal[1]
    step = min(scanner.pixel_mm) / EDGE_SAMPLES
    count = 2 * fft.next_fast_len(int(np.abs(distance).max() / step) + 32 * EDGE_SAMPLES)
    axial, transaxial = np.outer(normal, fft.rfftfreq(count, step))
    along = np.concatenate(
        [np.diagonal(transfer(axial[part], transaxial[part])) for part in split_range(len(axial), 64)]
    )
    along = along * np.sinc(axial * scanner.pixel_mm[0]) * np.sinc(transaxial * scanner.pixel_mm[1])
    spread = np.cumsum(fft.fftshift(fft.irfft(along, count)))
    rise = np.interp(distance, (np.arange(count) - count // 2 + 0.5) * step, spread)
    return np.asarray(edge.transmission + (1 - edge.transmission) * rise)


def pinhole_image(scanner: Scanner, blur: Blur, magnification: float) -> Doubles:
    """The mean pinhole image: the enlarged focal spot, with a peak of 1, on a gently domed background."""
    if not blur.has_source or not blur.spot_scale:
        raise InputError("A pinhole image needs a focal spot in the system section, and some magnification.")
    enlarge = magnification / blur.spot_scale
    axial, transaxial = (
        fft.fftfreq(2 * length, pitch) for length, pitch in zip(scanner.shape, scanner.pixel_mm, strict=True)
    )
    spectrum = blur.source(axial * enlarge, transaxial * enlarge) * blur.detector(axial, transaxial)
    spectrum = spectrum * np.outer(
        np.sinc(axial * scanner.pixel_mm[0]), np.sinc(transaxial * scanner.pixel_mm[1])
    )
    rows, columns = scanner.shape
    spot = np.roll(fft.ifft2(spectrum).real, (rows // 2, columns // 2), (0, 1))[:rows, :columns]
    down, across = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, columns)
    dome = 1 - 0.2 * (down - 0.3) ** 2 - 0.15 * (across + 0.2) ** 2
    return np.asarray(np.maximum(spot / spot.max(), 0) + PINHOLE_BACKGROUND * dome)
