"""Reading and writing the files of the command line."""

from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.api.values import FilePath, Projections, Settings, Volume, as_mapping, as_stored, opened
from cbct_mbir.config.layers import Layer, merge
from cbct_mbir.config.validation import validate
from cbct_mbir.correct.stored_geometry import stored_angles
from cbct_mbir.estimate.order import with_recorded_shifts
from cbct_mbir.io import volumes
from cbct_mbir.io.atomic import check_output
from cbct_mbir.io.claim import claimed
from cbct_mbir.io.configs.layers import user_layers
from cbct_mbir.io.scans import writing
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import ScanSettings
from cbct_mbir.settings.acquisition import STORAGE_KEYS, PixelMask


def read_config(*paths: FilePath) -> dict[str, Any]:
    """The checked settings of YAML files or volumes, a later one winning. Only what they set is in it."""
    layers = user_layers(list(map(Path, paths)))
    validate(layers)
    return merge(layers)


def read_scan(path: FilePath, config: Settings | None = None) -> Projections:
    """Read any scan's uncorrected frames, flat, dark and settings. `config` may say how it is stored."""
    with opened(Path(path), config, needs_views=False) as source:
        raw, settings = source.raw, with_recorded_shifts(source.raw, source.config)
        if raw.exposures is not None:
            warn(
                "%s records each view's exposure, which arrays do not carry. Reconstruct it by its path.",
                path,
            )
        values = as_mapping(settings, stored_angles(raw, settings))
        if settings.scan.mask:
            values["scan"]["mask"] = PixelMask.of(
                settings.scan.reoriented(settings.scan.mask.pixels())
            ).model_dump(mode="json")
        # The frames are reoriented now, and no longer in a file.
        values["scan"] = {key: value for key, value in values["scan"].items() if key not in STORAGE_KEYS}
        return Projections(
            frames=raw.read(slice(0, raw.shape[0])), config=values, flat=raw.flat, dark=raw.dark
        )


def write_scan(path: FilePath, scan: Projections, *, force: bool = False) -> None:
    """Write a scan as Data Exchange HDF5, with its settings. Only `force` replaces an existing file."""
    check_output(Path(path), force=force, inputs=())
    with claimed(Path(path), force=force), opened(scan, None, needs_views=False) as source:
        raw, config = source.raw, source.config
        angles = stored_angles(raw, config)
        sections = {
            "geometry": config.geometry.model_copy(update={"angles_deg": None}),
            "scan": ScanSettings(**config.scan.model_dump(exclude=set(STORAGE_KEYS))),
        }
        chunks = map(raw.read, own_chunks(raw.shape))
        writing.write_scan(
            Path(path),
            raw.shape,
            chunks,
            angles,
            config.model_copy(update=sections),
            flat=raw.flat,
            dark=raw.dark,
            dtype=raw.read(slice(0, 1)).dtype,
        )


def read_volume(path: FilePath) -> Volume:
    """A volume in any format, with its record if it has one. A simulated scan gives its truth."""
    stored = volumes.open_volume(Path(path))
    return Volume(
        values=stored.loaded(),
        voxel_mm=stored.grid.voxel_mm,
        origin_mm=stored.grid.origin_mm,
        config=Layer.from_text(f"the config in {path}", stored.config).values,
        summary=dict(stored.summary),
        history={name: np.asarray(values, float) for name, values in stored.history.items()},
    )


def write_volume(path: FilePath, volume: Volume, *, force: bool = False, format: str | None = None) -> None:
    """Write a volume in the format that the name's ending stands for.

    A `format` of "tiff-slices" or "dicom" writes a folder. An existing output is replaced only with `force`.
    The `output` section of the volume's config sets the window, the bits and the units.
    """
    volumes.check_volume_path(Path(path), format, force=force, inputs=())
    stored = as_stored(volume)
    volumes.check_output_settings(Path(path), format, stored.output_settings())
    with claimed(Path(path), force=force):
        volumes.write_volume(Path(path), format, stored)
