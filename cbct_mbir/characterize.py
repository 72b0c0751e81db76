"""Measures a scanner's blur, noise, alignment and scale: the Python form of `cbct-mbir characterize`.

Frames are an array [frame, row, column], a `Projections` or a path, as for `reconstruct`. Each function gives
a `Report`, whose `config` holds the settings that it found.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path

from cbct_mbir.api.values import FilePath, Frames, Settings, Volume, as_stored, opened
from cbct_mbir.errors import InputError
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.jobs.characterize_blur import characterize_edges, characterize_pinhole
from cbct_mbir.jobs.characterize_phantom import characterize_phantom, is_volume, reconstructed
from cbct_mbir.jobs.characterize_scan import characterize_geometry, characterize_noise, characterize_scan
from cbct_mbir.jobs.evaluate import VolumeInput
from cbct_mbir.jobs.report import Report
from cbct_mbir.test_objects.phantom import Insert

__all__ = ["edge", "geometry", "noise", "phantom", "pinhole", "scan", "spot_edges"]


def scan(frames: Frames, config: Settings | None = None) -> Report:
    """The alignment, air level, gain and both blurs that an ordinary scan shows, unless they are given."""
    with opened(frames, config) as source:
        return characterize_scan(source)


def edge(frames: Frames, config: Settings | None = None, *, gaussian: bool = False) -> Report:
    """The detector's MTF, from a slanted edge on its face. With `gaussian`, the config holds only a width."""
    with opened(frames, config, needs_views=False) as source:
        return characterize_edges([source], None, gaussian_only=gaussian)


def spot_edges(
    edges: Sequence[Frames],
    config: Settings | None = None,
    *,
    detector: Report | FilePath,
    gaussian: bool = False,
) -> Report:
    """The focal spot, from an axial and a transaxial edge at the axis. `detector` is the result of `edge`."""
    with ExitStack() as resources:
        sources = [resources.enter_context(opened(frames, config, needs_views=False)) for frames in edges]
        return characterize_edges(
            sources, detector if isinstance(detector, Report) else Path(detector), gaussian_only=gaussian
        )


def pinhole(
    frames: Frames, config: Settings | None = None, *, magnification: float, gaussian: bool = False
) -> Report:
    """The focal spot, from a pinhole image.

    `magnification` is the pinhole-to-detector distance over the source-to-pinhole distance.
    """
    with opened(frames, config, needs_views=False) as source:
        return characterize_pinhole(source, magnification, gaussian_only=gaussian)


def noise(frames: Frames, config: Settings | None = None, *, dark: Frames | None = None) -> Report:
    """Gain and detector blur, from air frames or the air in a scan. `dark` frames give the readout noise."""
    with (
        opened(frames, config, needs_views=False) as source,
        nullcontext() if dark is None else opened(dark, config, needs_views=False) as unlit,
    ):
        return characterize_noise(source, unlit)


def geometry(frames: Frames, config: Settings | None = None) -> Report:
    """The rotation axis, the detector roll (`tilt_deg`) and the direction of rotation, from a scan."""
    with opened(frames, config) as source:
        return characterize_geometry(source)


def phantom(
    source: Volume | Frames,
    config: Settings | None = None,
    *,
    inserts: Sequence[Sequence[float]] = (),
    units: str = "hu",
    auto: bool = False,
) -> Report:
    """The scale to Hounsfield units or density, from a phantom's scan or volume.

    Each insert is (z, y, x, radius, value): a ball within it, in mm, and its value in `units`, which are hu
    or density in mg/cm^3. With none, the phantom's water is found. `auto` is as for `reconstruct`.
    """
    if any(len(each) != 5 for each in inserts):
        raise InputError("An insert takes five numbers: z, y, x, a radius and its value.")
    known = [Insert((float(z), float(y), float(x)), float(r), float(value)) for z, y, x, r, value in inserts]
    if isinstance(source, Volume):
        return characterize_phantom(VolumeInput("volume", lambda: as_stored(source)), known, units)
    if isinstance(source, str | os.PathLike) and is_volume(Path(source), [mapping_layer(config or {})]):
        return characterize_phantom(VolumeInput.at(Path(source)), known, units)
    with opened(source, config) as scan:
        return characterize_phantom(reconstructed(scan, known, auto=auto), known, units)
