"""The objective with `extend_grid`, as dense matrices, from its description in docs/explanations/method.md.

From the product come only its inputs: the grids, the first image, and the missing cone's table of gains.
"""

import numpy as np
import pytest
from scipy import linalg

from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.measurements import read_measurements
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.solve.first_image import first_image
from cbct_mbir.recon.support.extrapolation import ExtendedDetector
from cbct_mbir.recon.support.missing_cone import MissingCone
from cbct_mbir.recon.support.region import ObjectExtent, find_support
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from tests import oracle
from tests.builders import Recorder, assert_never_rises, dense, native, relative_error, scan_of
from tests.dense_model import cosines, dense_weighting, graph_laplacian

pytestmark = pytest.mark.every_backend

AIR, BETA, READOUT, DETECTOR, SOURCE = 2000.0, 3000.0, 4.0, 1.6, 2.2
CASES = {
    # The object runs past the grid, so there are surroundings.
    "region": (oracle.Scanner(60.0, 120.0, (1, 30), (2.0, 2.0), np.arange(0, 360, 12.0)), (1, 6, 6), 12.0),
    # It runs past the detector's ends, so there are stand-in rows and a missing cone.
    "cone": (
        oracle.Scanner(30.0, 60.0, (4, 8), (2.0, 2.0), np.arange(0, 360, 60.0), (0, 0.1)),
        (2, 4, 4),
        3.2,
    ),
}


def stand_in_photons(measured, predicted, padding):
    """The prediction, times a mismatch that is continued from the detector's edge and fades over the
    padding.
    """
    inside = np.s_[:, padding[0][0] :, padding[1][0] :]
    mismatch = np.log(measured / predicted[inside][:, : measured.shape[1], : measured.shape[2]])
    fade = np.outer(
        *(np.pad(np.ones(n), pad, "linear_ramp") for n, pad in zip(measured.shape[1:], padding, strict=True))
    )
    return predicted * np.exp(np.pad(mismatch, ((0, 0), *padding), "edge") * fade)


@pytest.mark.parametrize("case", CASES)
def test_the_default_solve_minimises_its_dense_objective(backend, case):
    exact, shape, radius = CASES[case]
    integrals = oracle.line_integrals(
        exact, [(0.2, -0.1, 0, radius, 0.6 / radius), (0.5, 0.8, 0.3, 1.0, 0.2)]
    )
    scan = scan_of(
        exact,
        oracle.detect(integrals, exact.pixel, DETECTOR, SOURCE, AIR, READOUT)[1],
        AIR,
        system={
            "detector_blur_fwhm_mm": DETECTOR,
            "source_blur_fwhm_mm": SOURCE,
            "readout_noise_photons": READOUT,
        },
        deblur={"threshold": 0.01},
        volume={"shape": shape, "voxel_mm": 1},
        reconstruction={"method": "correlated", "beta": BETA, "tolerance": 1e-6, "max_iterations": 300},
    )
    recorder = Recorder()
    result = reconstruct(scan, backend, checkpointer=recorder)

    extent = ObjectExtent.of(scan, result.grid, SINGLE_PROCESS)
    support, truncation = find_support(scan, result.grid, result.grid, extent), extent.truncation
    grid, measured = support.working, read_measurements(scan, support.rows, SINGLE_PROCESS)
    spectrum = NoiseModel(measured.scan, PhotonLevels.measure(measured.readings, SINGLE_PROCESS)).spectrum(
        grid.voxel_mm
    )
    first, around = first_image(measured, spectrum, BETA, support, truncation, CpuBackend(), SINGLE_PROCESS)
    detector = ExtendedDetector.around(measured.scan.scanner, support)
    (above, below), (views, rows, columns) = detector.padding[0], detector.scanner.frames_shape
    assert (around is not None) if case == "region" else (above and below and all(detector.padding[1]))

    def projector(part):
        return CpuBackend().projector(Plan(scanner=detector.scanner, grid=part, radius_mm=support.radius_mm))

    free = np.broadcast_to((grid.radii_mm() <= support.radius_mm)[..., None], grid.native_shape).ravel()
    system, x0 = dense(projector(grid).forward, grid.native_shape)[:, free], first.ravel()[free].astype(float)
    projected = (system @ x0).reshape(views, rows, columns)
    predicted = projected + (0 if around is None else projector(support.surroundings).forward(around))
    predicted = predicted[:, np.clip(np.arange(rows), above, rows - below - 1)]
    photons = stand_in_photons(measured.readings.photons, AIR * np.exp(-predicted), detector.padding)
    target = (-np.log(photons / AIR) - (predicted - projected)).ravel()
    padding = PaddedFrame.around(detector.scanner, scan.blur.total)
    weighting = linalg.block_diag(*(dense_weighting(padding, y, DETECTOR, SOURCE, READOUT) for y in photons))
    roughness = BETA * graph_laplacian(grid.native_shape)[np.ix_(free, free)]

    cone = np.zeros((0, len(x0)))
    if case == "cone":
        gains, heights = MissingCone(spectrum, grid, first).gains, np.abs(grid.centres_mm(0))
        along_y, along_x, along_z = map(cosines, grid.native_shape, gains.shape)
        cone = (
            gains.reshape(-1, 1)
            * np.kron(np.kron(along_y, along_x), along_z * heights / heights.max())[:, free]
        )

    def cost(x):
        residual, drift = system @ x - target, cone @ (x - x0)
        return (residual @ weighting @ residual + x @ roughness @ x + drift @ drift) / 2

    back = system.T @ weighting
    best = np.zeros(free.size)
    best[free] = np.linalg.solve(
        back @ system + roughness + cone.T @ cone, back @ target + cone.T @ (cone @ x0)
    )
    assert (
        relative_error(native(result.volume), best.reshape(grid.native_shape)[grid.place_of(result.grid)])
        < 1e-4
    )
    assert relative_error(recorder.volumes[-1].ravel(), best) < 1e-3
    assert result.history["cost"][-1] == pytest.approx(cost(best[free]), rel=1e-4)
    assert_never_rises([cost(x.ravel()[free].astype(float)) for x in recorder.volumes], 1e-7)
