"""What the commands do on files, on arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir import recon
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.io.phantoms import phantom_shapes
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.export import deblurred_chunks, deblurred_config
from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.scan import RawScan, Scan
from cbct_mbir.settings import Config, SimulationSettings
from cbct_mbir.simulate.acquisition import Acquisition


@dataclass(frozen=True, kw_only=True)
class Projections:
    """`reconstruct(frames, config)` takes these two as they are."""

    frames: Floats  # [view, row, column]
    config: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Volume:
    values: Floats  # [z, y, x], in 1/mm
    voxel_mm: tuple[float, float, float]
    origin_mm: tuple[float, float, float]  # the centre of the first voxel
    config: dict[str, Any]  # resolved
    summary: dict[str, Any]
    history: dict[str, Doubles]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _checked(config: Mapping[str, Any]) -> Config:
    return validate([Layer("the config", _plain(config))])


def _projections(frames: Floats, config: Config, angles_deg: tuple[float, ...]) -> Projections:
    values = config.model_dump(mode="json", exclude_none=True)
    values["geometry"]["angles_deg"] = list(angles_deg)
    return Projections(frames=frames, config=values)


def _prepared(
    frames: ArrayLike, config: Config, flat: ArrayLike | None, dark: ArrayLike | None, needs_gain: bool
) -> Scan:
    stack = np.asarray(frames)
    if stack.ndim != 3 or not stack.size or stack.dtype.kind not in "iuf":
        raise InputError(
            f"Frames must be real numbers as [view, row, column], not {stack.dtype} of shape {stack.shape}."
        )

    def averaged(given: ArrayLike | None) -> Floats | None:
        return (
            None
            if given is None
            else as_floats(np.asarray(given).mean(axis=0) if np.ndim(given) == 3 else given)
        )

    raw = RawScan(
        name="the frames", shape=stack.shape, read=stack.__getitem__, flat=averaged(flat), dark=averaged(dark)
    )
    if config.scan.rotation_axis == "horizontal":
        raw = raw.rearranged(lambda values: np.swapaxes(values, -1, -2))
    return prepare_scan(raw, config, needs_gain=needs_gain)


def reconstruct(
    frames: ArrayLike,
    config: Mapping[str, Any],
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    backend: str = "auto",
) -> Volume:
    """`config` has the sections and keys of a YAML config. `backend` is auto, cpu or cuda."""
    settings = _checked(config)
    scan = _prepared(frames, settings, flat, dark, settings.reconstruction.is_iterative)
    result = recon.reconstruct(scan, select_backend(backend))
    return Volume(
        values=result.volume,
        voxel_mm=result.grid.voxel_mm,
        origin_mm=result.grid.origin_mm,
        config=result.config.model_dump(mode="json", exclude_none=True),
        summary={**result.summary, **scan.report},
        history=result.history,
    )


def deblur(
    frames: ArrayLike,
    config: Mapping[str, Any],
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
) -> Projections:
    """Corrected and deblurred line integrals."""
    scan = _prepared(frames, _checked(config), flat, dark, needs_gain=True)
    return _projections(
        np.concatenate(list(deblurred_chunks(scan))), deblurred_config(scan), scan.scanner.angles_deg
    )


def simulate_scan(config: Mapping[str, Any]) -> Projections:
    settings = _checked(config)
    acquisition = Acquisition(
        settings, phantom_shapes(settings.simulation or SimulationSettings()), CpuBackend()
    )
    return _projections(
        np.concatenate(list(acquisition.chunks())), acquisition.config, acquisition.scanner.angles_deg
    )
