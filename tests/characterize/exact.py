"""Calibration images made without the product: blurred in closed form, then integrated over each pixel."""

import numpy as np
from scipy import ndimage, special

SIGMAS = 2 * np.sqrt(2 * np.log(2))


def pixel_means(function, shape, pitch, samples=6):
    down, across = (((np.arange(n * samples) + 0.5) / samples - n / 2) * pitch for n in shape)
    return function(down[:, None], across).reshape(shape[0], samples, shape[1], samples).mean((1, 3))


def edge(degrees, fwhm, pitch=0.2, shape=(90, 100)):
    normal = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return pixel_means(
        lambda v, u: 0.03 + 0.97 * special.ndtr((v * normal[0] + u * normal[1] - 0.3) * SIGMAS / fwhm),
        shape,
        pitch,
    )


def rectangle(height, width, pitch=0.2, shape=(120, 130), softness=0.15):
    def side(x, size):
        return special.ndtr((x + size / 2) / softness) - special.ndtr((x - size / 2) / softness)

    return pixel_means(lambda v, u: side(v - 0.5, height) * side(u + 0.8, width), shape, pitch)


def panel_air(frames, photons, fwhm_pixels, shape=(64, 64), fine=5):
    """Photons land on a fine grid, spread, and are summed by pixel: so the noise is aliased."""
    rng = np.random.default_rng(0)
    landed = rng.poisson(photons / fine**2, (frames, shape[0] * fine, shape[1] * fine)).astype("f4")
    sigma = fwhm_pixels * fine / SIGMAS
    light = ndimage.gaussian_filter(landed, (0, sigma, sigma), mode="wrap", truncate=5)
    return light.reshape(frames, shape[0], fine, shape[1], fine).sum((2, 4))


def tilted_scan(exact, spheres, tilt_deg, samples=3):
    """Line integrals on a detector turned anticlockwise, as the source sees it."""
    v, u = (
        ((np.arange(n * samples) + 0.5) / samples - 0.5 - centre) * pitch
        for n, centre, pitch in zip(exact.shape, exact.centre, exact.pixel, strict=True)
    )
    cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    u, v = u * cos + v[:, None] * sin, u * sin - v[:, None] * cos
    length2, views = u**2 + v**2 + exact.sdd**2, []
    for angle in np.radians(exact.degrees):
        total = 0
        for x, y, z, radius, mu in spheres:
            across, depth = (
                x * np.cos(angle) + y * np.sin(angle),
                exact.sad - x * np.sin(angle) + y * np.cos(angle),
            )
            miss2 = across**2 + depth**2 + z**2 - (across * u + depth * exact.sdd + z * v) ** 2 / length2
            total = total + 2 * mu * np.sqrt(np.maximum(radius**2 - miss2, 0))
        views.append(total.reshape(exact.shape[0], samples, exact.shape[1], samples).mean((1, 3)))
    return np.array(views)
