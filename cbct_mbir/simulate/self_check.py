"""Checks a back end against the exact chords of a ball."""

from typing import Any

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.runtime.array_ops import HOST
from cbct_mbir.runtime.arrays import as_floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.phantom import Phantom

BALL = Shape(shape="ellipsoid", center_mm=(1.0, -2.0, 3.0), size_mm=(14, 14, 14), attenuation_per_mm=0.02)
# The limit on projection error allows for the staircase of a ball made of voxels.
LIMITS = {"projection_error": 0.02, "adjoint_mismatch": 1e-5, "fdk_error": 0.01}


def _errors(backend: Backend, rows: int) -> list[float]:
    scanner = Scanner(
        source_to_axis_mm=200,
        source_to_detector_mm=400,
        shape=(rows, 56),
        pixel_mm=(1.1, 1.0),
        angles_deg=tuple(3.0 + 7.5 * view for view in range(48)),
        axis_column=27.9,
        central_row=rows / 2,
    )
    grid = Grid(shape=(1 if rows == 1 else 40, 44, 46), voxel_mm=(0.4, 0.35, 0.35), center_mm=BALL.center_mm)
    phantom, projector = (
        Phantom([BALL], scanner, grid, 3),
        backend.projector(Plan(scanner=scanner, grid=grid)),
    )
    exact, ball = phantom.line_integrals(slice(None), backend), as_floats(phantom.truth().transpose(1, 2, 0))
    noise = np.random.default_rng(0).standard_normal(ball.shape, np.float32)
    projected = projector.forward(noise)
    volume = fdk(
        RampFilter(scanner, Truncation(1.0, 0), "ramp"),
        exact.__getitem__,
        grid,
        np.inf,
        backend,
        SINGLE_PROCESS,
    )
    return [
        float(np.linalg.norm(projector.forward(ball) - exact) / np.linalg.norm(exact)),
        abs(HOST.inner(projector.adjoint(projected), noise) / (HOST.inner(projected, projected) or 1) - 1),
        abs(float(volume[16:28, 17:29, grid.shape[0] // 2].mean()) / BALL.attenuation_per_mm - 1),
    ]


def check_backend(backend: Backend) -> dict[str, Any]:
    """Check a back end's projection, adjoint and FDK against `LIMITS`.

    Returns `passed` and each error, the worse of cone beam and fan beam. An error that is not finite is None.
    """
    errors = dict(
        zip(LIMITS, np.max([_errors(backend, 40), _errors(backend, 1)], axis=0).tolist(), strict=True)
    )
    passed = all(errors[name] < limit for name, limit in LIMITS.items())
    return {
        "passed": passed,
        **{name: error if np.isfinite(error) else None for name, error in errors.items()},
    }
