"""Simulates a scan, or calibration frames, from a config."""

from cbct_mbir.io.configs.phantoms import phantom_shapes
from cbct_mbir.jobs.frames import FrameStream
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.settings import Config, SimulationSettings
from cbct_mbir.simulate.acquisition import Acquisition


def simulate(config: Config) -> FrameStream:
    """Simulate the frames that the `simulation` section describes, on the other sections' scanner."""
    settings = config.simulation or SimulationSettings()
    acquisition = Acquisition(config, phantom_shapes(settings), CpuBackend())
    shape = acquisition.scanner.frames_shape
    return FrameStream(
        shape=shape,
        chunks=acquisition.chunks(),
        angles_deg=acquisition.scanner.angles_deg if acquisition.phantom else None,
        config=acquisition.config,
        summary={"acquisition": settings.acquisition, "shape": list(shape), "seed": settings.seed},
        truth=acquisition.truth,
    )
