"""The paper's matrices written out in full, in double precision."""

from functools import reduce

import numpy as np
from scipy import linalg, sparse, special


def graph_laplacian(shape):
    total = 0
    for axis, length in enumerate(shape):
        difference = np.diff(np.eye(length), axis=0)
        factors = [difference.T @ difference if a == axis else np.eye(n) for a, n in enumerate(shape)]
        total = total + reduce(np.kron, factors)
    return total


def gaussian_table(padding, fwhm):
    axial, transaxial = (
        np.exp(-((np.pi * width * np.fft.fftfreq(length, pitch)) ** 2) / (4 * np.log(2)))
        for length, pitch, width in zip(
            padding.shape, padding.pixel_mm, np.broadcast_to(fwhm, 2), strict=True
        )
    )
    return np.outer(axial, transaxial)


def circulant(table):
    down, across = (np.subtract.outer(np.arange(n), np.arange(n)) % n for n in table.shape)
    return np.fft.ifft2(table).real[down[:, None, :, None], across[:, None]].reshape(table.size, -1)


def dense_weighting(padding, photons, detector_fwhm, source_fwhm, readout, threshold=0.01):
    """Equations 8 and 9 for one view, on the product's padded frame."""
    detector = gaussian_table(padding, detector_fwhm)
    total = detector * gaussian_table(padding, source_fwhm)
    spread = circulant(detector) * np.sqrt(padding.extend(photons[None]).ravel(), dtype=float)
    covariance = spread @ spread.T + readout**2 * np.eye(total.size)
    measured = np.arange(total.size).reshape(padding.shape)[: padding.frame[0], : padding.frame[1]].ravel()
    blurred = circulant(np.where(total >= threshold, total, 0))[:, measured] * photons.ravel()
    return blurred.T @ linalg.cho_solve(linalg.cho_factor(covariance), blurred)


def neighbour_differences(shape):
    """One row for each pair of first-order neighbours."""
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    return np.concatenate([np.diff(units, axis=axis).reshape(-1, units.shape[-1]) for axis in range(3)])


def huber(x, differences, threshold, isotropic=True):
    """Huber's penalty and its gradient: on each voxel's gradient, or else on each pair of neighbours."""
    steps = differences @ x
    pooling = abs(differences).T / 2 if isotropic else sparse.eye_array(len(steps))
    sizes = np.sqrt(pooling @ steps**2)
    weights = np.minimum(1, threshold / np.maximum(sizes, 1e-300))
    return special.huber(threshold, sizes).sum(), differences.T @ (steps * (pooling.T @ weights))


def cosines(length, count):
    """The first rows of the orthonormal DCT-II."""
    rows = np.cos(np.pi * np.arange(count)[:, None] * (np.arange(length) + 0.5) / length)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
