"""Converts a volume from one file format to another, and crops and bins it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.config.dump import dump_yaml
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import check_disk_space
from cbct_mbir.io.reading import recording_files
from cbct_mbir.io.volumes import (
    check_output_settings,
    check_volume_path,
    open_volume,
    stored_bytes,
    volume_format,
    write_volume,
)
from cbct_mbir.io.volumes.encoding import Capacity, warn_if_window_is_vast
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.jobs.finished import FINGERPRINT
from cbct_mbir.jobs.provenance import run_record
from cbct_mbir.runtime.lazy_volume import binned, cropped
from cbct_mbir.runtime.warnings import collected_warnings
from cbct_mbir.settings import OutputSettings, VolumeSettings
from cbct_mbir.settings.base import triple

log = logging.getLogger(__name__)

USED_SECTIONS = ("volume", "output")
SAME_SIZE = 1e-3  # relative, since users type voxel sizes to four digits


def _listed(values: Any) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values)}]"


def _check_all_are_used(layers: Sequence[Layer], *, can_use_window: bool) -> None:
    """Refuse a `--set` that would change nothing. A file may be a whole job's config, and gets a note."""
    for layer in layers:
        unused = [name for name, values in layer.values.items() if values and name not in USED_SECTIONS]
        advice = "It takes only the sections `volume` and `output`: to bin, set a larger volume.voxel_mm."
        if not can_use_window and (layer.values.get("output") or {}).get("window_per_mm"):
            unused.append("output.window_per_mm")
            advice = "In this format, a window needs output.bits of 8 or 16."
        if unused and layer.files:
            log.info("`convert` has no use for %s in %s.", " and ".join(unused), layer.name)
        elif unused:
            raise InputError(f"`convert` would ignore {layer.name}. {advice}")


def _binning(grid: Grid, asked: VolumeSettings) -> tuple[int, int, int]:
    ratios = np.divide(triple(asked.voxel_mm or grid.voxel_mm), grid.voxel_mm)
    z, y, x = factors = [max(round(ratio), 1) for ratio in np.minimum(ratios, 2**31)]
    if not np.allclose(ratios, factors, rtol=SAME_SIZE, atol=0):
        nearest = np.multiply(factors if max(factors) > 1 else 2, grid.voxel_mm)
        raise InputError(
            f"`convert` bins whole voxels, so volume.voxel_mm must be a multiple of "
            f"{_listed(grid.voxel_mm)}, such as {_listed(nearest)}. For any other size, reconstruct again."
        )
    return z, y, x


def _part(grid: Grid, asked: VolumeSettings, factors: tuple[int, int, int]) -> Grid:
    """The voxels to keep, before binning. Without a shape, as many as lie evenly about the centre."""
    centre = np.array(asked.center_mm or grid.center_mm)
    middle = (centre - grid.center_mm) / grid.voxel_mm + np.divide(grid.shape, 2)  # in voxels from the corner
    room = np.rint(2 * np.minimum(middle, grid.shape - middle))
    counts = np.multiply(asked.shape or room // factors, factors)
    first = np.floor(middle - counts / 2 + 0.5 - 1e-6)
    if (counts < 1).any() or (first < 0).any() or (first + counts > grid.shape).any():
        low, high = zip(*map(grid.bounds_mm, range(3)), strict=True)
        raise InputError(
            f"The part that volume.shape, voxel_mm and center_mm ask for is not within the volume, which "
            f"has {list(grid.shape)} voxels of {_listed(grid.voxel_mm)} mm, from {_listed(low)} to "
            f"{_listed(high)} mm in z, y and x."
        )
    return grid.window(tuple(map(int, first)), tuple(map(int, first + counts)))


def _resized(volume: StoredVolume, asked: VolumeSettings, run: dict[str, Any]) -> StoredVolume:
    """The volume cropped and binned, with this run added to its provenance if that changes it."""
    factors = _binning(volume.grid, asked)
    part = _part(volume.grid, asked, factors)
    if (grid := part.binned(factors)).shape == volume.grid.shape:
        return volume
    along_y, along_x, along_z = volume.grid.place_of(part)
    values = binned(cropped(volume.values, (along_z, along_y, along_x)), factors)
    summary = {key: value for key, value in volume.summary.items() if key != FINGERPRINT}
    earlier = summary.get("provenance", {})
    summary |= {
        "shape": list(grid.shape),
        "voxel_mm": list(grid.voxel_mm),
        "provenance": {**earlier, "conversions": [*earlier.get("conversions", ()), run]},
    }
    return replace(volume, values=values, grid=grid, summary=summary)


def _output_settings(volume: StoredVolume, layers: Sequence[Layer], capacity: Capacity) -> OutputSettings:
    """The user's `output` section over the volume's own. Its own gives way where the format cannot follow."""
    own = volume.output_settings().model_dump(mode="json", exclude_none=True)
    for key in ("bits", "units"):
        if own.get(key) not in getattr(capacity, key):
            own.pop(key, None)
    return validate([Layer("the volume's config", {"output": own}), *layers]).output_settings


def _with_output_settings(volume: StoredVolume, settings: OutputSettings) -> StoredVolume:
    if settings == volume.output_settings():
        return volume
    config = Layer.from_text("the volume's config", volume.config).values
    config["output"] = settings.model_dump(mode="json", exclude_none=True)
    summary = {key: value for key, value in volume.summary.items() if key != FINGERPRINT}
    return replace(volume, config=dump_yaml(config), summary=summary, water_per_mm=None)


def convert(
    path: Path, output: Path, folder_format: str | None, layers: Sequence[Layer], command: str, *, force: bool
) -> dict[str, Any]:
    """Write the volume at `path` to `output`, keeping its position and its record of how it was made.

    Of the settings in `layers`, the `volume` and `output` sections apply.
    """
    asked, capacity = validate(list(layers)), volume_format(output, folder_format).CAPACITY
    check_volume_path(output, folder_format, force=force, inputs=[path])
    with collected_warnings() as warnings:
        with recording_files() as files:
            volume = open_volume(path)
        inputs = [*files, *(file for layer in layers for file in layer.files)]
        check_volume_path(output, folder_format, force=force, inputs=inputs)
        settings = _output_settings(volume, layers, capacity)
        can_use_window = capacity.shows_window or capacity.settled(settings).bits != 32
        _check_all_are_used(layers, can_use_window=can_use_window)
        volume = _resized(_with_output_settings(volume, settings), asked.volume, run_record(path, command))
        check_output_settings(output, folder_format, settings)
        if settings.window_per_mm:
            middle = volume.grid.shape[0] // 2
            warn_if_window_is_vast(settings, volume.values[middle : middle + 1])
    check_disk_space(output, stored_bytes(volume.grid, output, folder_format, settings))
    write_volume(output, folder_format, volume)
    grid = volume.grid
    return {
        "shape": list(grid.shape),
        "voxel_mm": list(grid.voxel_mm),
        "center_mm": list(grid.center_mm),
        "warnings": warnings,
        "output": str(output),
    }
