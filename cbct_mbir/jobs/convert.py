"""Converts a volume from one file format to another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.io.atomic import check_disk_space
from cbct_mbir.io.reading import recording_files
from cbct_mbir.io.volumes import check_volume_path, open_volume, stored_bytes, volume_format


def convert(
    path: Path, output: Path, folder_format: str | None, layers: Sequence[Layer], *, force: bool
) -> dict[str, Any]:
    """Write the volume at `path` to `output`, keeping its position and its record of how it was made.

    Of the settings in `layers`, only the `output` section applies.
    """
    settings = validate(list(layers)).output
    check_volume_path(output, folder_format, force=force, inputs=[path])
    with recording_files() as files:
        volume = open_volume(path)
    check_volume_path(output, folder_format, force=force, inputs=files)
    check_disk_space(output, stored_bytes(volume.grid, folder_format))
    if settings:
        volume = replace(volume, water_per_mm=settings.water_per_mm)
    volume_format(output, folder_format).write(output, volume)
    return {"shape": list(volume.grid.shape), "voxel_mm": list(volume.grid.voxel_mm), "output": str(output)}
