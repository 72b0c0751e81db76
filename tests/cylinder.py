"""The measured cylinder, and measures of its wall's width and its noise that do not use the product."""

import numpy as np
from scipy import optimize, special

KNOWN = {"source_to_axis_mm": 308.7, "source_to_detector_mm": 457.7, "pixel_mm": 0.3703}
SIDE, VOXEL = 240, 0.25
Y, X = (np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2) * VOXEL
RADIUS = np.hypot(X, Y)


def slab(slices):
    """The `volume` section for slices through the lattice."""
    return {"shape": [slices, SIDE, SIDE], "voxel_mm": VOXEL, "center_mm": [-8, 0, 0]}


class Landmarks:
    """The tube's wall and the lattice's cells, located in a thick slab."""

    def __init__(self, thick):
        image, near, inner = thick.mean(axis=0, dtype=float), abs(RADIUS - 26) < 3.5, RADIUS < 21

        def from_ellipse(p):
            angle = 2 * np.arctan2(Y - p[1], X - p[0])
            return np.hypot(X - p[0], Y - p[1]) - p[2] - p[3] * np.cos(angle) - p[4] * np.sin(angle)

        def misfit(p):
            return (p[5] * np.exp(-((from_ellipse(p) / p[6]) ** 2)) + p[7] - image)[near]

        self.from_wall = from_ellipse(optimize.least_squares(misfit, [0, 0, 26, 0, 0, 0.03, 1, 0]).x)
        pattern = (image - image[inner].mean()) * inner
        power = abs(np.fft.fft2(pattern, (2048, 2048)))
        fx, fy = np.meshgrid(*[np.fft.fftfreq(2048, VOXEL)] * 2)
        self.phases = []
        for half in (fx > abs(fy), fy > abs(fx)):
            peak = np.argmax(power * half * (np.hypot(fx, fy) > 0.15))
            wave = 2 * np.pi * (fx.flat[peak] * X + fy.flat[peak] * Y)
            self.phases.append(wave + np.angle((pattern * np.exp(-1j * wave)).sum()))

    def edge_mm(self, volume):
        """The FWHM of two error functions, fitted to the wall's mean profile."""
        near = abs(self.from_wall) < 3.5
        bins = ((self.from_wall[near] + 3.5) / 0.1).astype(int)
        x, profile = (
            np.bincount(bins, values[near]) / np.bincount(bins)
            for values in (self.from_wall, volume.mean(axis=0))
        )

        def misfit(p):
            inside, outside = (
                (1 + special.erf(2 * np.sqrt(np.log(2)) * (x - at) / p[3])) / 2 for at in p[1:3]
            )
            return p[0] * (inside - outside) + p[4] * (1 - inside) + p[5] - profile / profile.max()

        return abs(optimize.least_squares(misfit, [1, -0.8, 0.8, 1.2, 0.1, 0]).x[3])

    def noise(self, volume):
        """What the lattice's own pattern does not explain within its cells, over the image's mean."""
        cells = (RADIUS > 6) & (RADIUS < 21) & (np.cos(self.phases) < 0).all(axis=0)
        shapes = [RADIUS**0, X, Y, RADIUS**2] + [
            np.cos(n * phase) for phase in self.phases for n in (1, 2, 3)
        ]
        basis, values = np.array(shapes)[:, cells].T, volume[:, cells].T.astype(float)
        left = values - basis @ np.linalg.lstsq(basis, values)[0]
        return left.std() / abs(volume[:, RADIUS < 28].mean())
