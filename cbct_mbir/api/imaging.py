"""The API's `reconstruct`, `deblur` and `simulate_scan`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.api.steering import steering_of
from cbct_mbir.api.values import FilePath, Frames, Projections, Settings, Volume, as_mapping, opened
from cbct_mbir.config.validation import validate
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.jobs.deblur import deblur_scan
from cbct_mbir.jobs.frames import FrameStream
from cbct_mbir.jobs.reconstruct import MemoryOutput, reconstruct_scan
from cbct_mbir.jobs.requests import with_calibration
from cbct_mbir.jobs.simulate import simulate
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.warnings import collected_warnings


def _in_memory(stream: FrameStream) -> Projections:
    angles = stream.angles_deg or (0.0,) * stream.shape[0]
    return Projections(frames=np.concatenate(list(stream.chunks)), config=as_mapping(stream.config, angles))


def reconstruct(
    frames: Frames,
    config: Settings | None = None,
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    backend: str = "auto",
    auto: bool = False,
    calibration: FilePath | None = None,
    start: Volume | ArrayLike | None = None,
    prior: Callable[[Floats], ArrayLike] | None = None,
    callback: Callable[[Floats], object] | None = None,
) -> Volume:
    """Reconstruct a volume.

    `frames` is an array [view, row, column], a `Projections`, or the path of any scan that the command line
    reads. `config` has the sections and keys of a YAML config, and wins over settings that the scan carries.
    `flat` and `dark` are one frame or a stack. `backend` is auto, cpu or cuda. With `auto`, the
    alignment, the blurs, hardening, scatter and rings are found from the scan, unless they are given.
    `calibration` is a file that `characterize.scan` wrote; what it holds is not estimated again.

    The last three arguments steer a solve. Their arrays are [z, y, x] in 1/mm, like the result's values.
    `start` is the volume to start from; a `Volume` may be on another grid. `prior` is a denoiser, from such
    an array to another, which takes the penalty's place by plug-and-play ADMM. `callback` gets a copy of the
    volume after each iteration, and may end the solve by raising `StopIteration`.
    """
    output, steering = MemoryOutput(), steering_of(start, prior, callback)
    with collected_warnings() as warnings, opened(frames, config, flat, dark) as source:
        result = reconstruct_scan(
            with_calibration(source, calibration),
            output,
            warnings,
            command=f"cbct_mbir.reconstruct(auto={auto})",
            auto=auto,
            backend=backend,
            steering=steering,
        )
    assert result
    return Volume(
        values=output.sink.volume,
        voxel_mm=result.grid.voxel_mm,
        origin_mm=result.grid.origin_mm,
        config=as_mapping(result.config),
        summary=result.summary,
        history=result.history,
    )


def deblur(
    frames: Frames,
    config: Settings | None = None,
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    calibration: FilePath | None = None,
) -> Projections:
    """Correct and deblur a scan, giving line integrals that `reconstruct` accepts.

    The arguments are those of `reconstruct`.
    """
    with opened(frames, config, flat, dark, needs_views=False) as source:
        return _in_memory(deblur_scan(with_calibration(source, calibration)))


def simulate_scan(config: Settings) -> Projections:
    """Simulate the scan, or the calibration frames, that the config's `simulation` section describes."""
    return _in_memory(simulate(validate([mapping_layer(config)])))
