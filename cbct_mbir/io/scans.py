"""Opens any supported input, and settles its config."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from cbct_mbir.config import user_layers
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.io.hdf5 import open_hdf5, reading, text
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.readers.exchange import read_exchange
from cbct_mbir.io.readers.folder import read_folder, with_references
from cbct_mbir.io.readers.images import SUFFIXES, read_stack
from cbct_mbir.io.readers.nikon import read_nikon
from cbct_mbir.io.readers.nxtomo import read_nxtomo, tomo_entries
from cbct_mbir.io.results import check_format
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config, ScanSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanInput:
    raw: RawScan
    config: Config
    layout: str
    files: tuple[Path, ...]  # that no output may replace


def _read_hdf5(file: h5py.File, settings: ScanSettings) -> ScanContents:
    entries = [] if settings.dataset or "exchange" in file else tomo_entries(file)
    if len(entries) > 1:
        log.warning("%s holds %d NXtomo entries; reading %s.", file.filename, len(entries), entries[0].name)
    return read_nxtomo(entries[0], settings) if entries else read_exchange(file, settings)


def _read_files(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents:
    if path.is_dir():
        nikon = [
            name
            for name in path.iterdir()
            if name.suffix.lower() == ".xtekct" and not name.name.startswith(".")
        ]
        if len(nikon) > 1:
            raise InputError(f"{path} holds several .xtekct files. Give one of them as the scan.")
        return read_nikon(nikon[0], settings) if nikon else read_folder(path, settings)
    if path.suffix.lower() == ".xtekct":
        return read_nikon(path, settings)
    if path.suffix.lower() in SUFFIXES:
        return ScanContents(
            layout="image file", raw=with_references(read_stack(path, resources), path.parent, settings)
        )
    raise InputError(
        f"{path} is not a scan that can be read: HDF5, TIFF, PNG, .xtekct or a folder of frames."
    )


def _drop_applied(layers: list[Layer], applied: Layer) -> None:
    """A job's config may be given again with the deblurred scan. What `deblur` did is not done twice."""
    given, done = validate(layers).model_dump(), validate([applied]).model_dump()
    for layer in layers:
        for section in ("geometry", "scan", "system"):
            values = layer.values.get(section, {})
            layer.values[section] = {
                key: v for key, v in values.items() if given[section].get(key) != done[section].get(key)
            }


def _check_deblurred(config: Config, stored: Config, path: Path) -> None:
    noise = {"photons_per_count", "readout_noise_photons", "anode"}
    if (config.deblur, config.system.model_dump(exclude=noise)) != (
        stored.deblur,
        stored.system.model_dump(exclude=noise),
    ):
        raise InputError(
            f"{path} was deblurred with other system or deblur settings. Start from the original scan."
        )


@contextmanager
def open_scan(
    path: Path, config_files: Sequence[Path] = (), overrides: Sequence[str] = ()
) -> Iterator[ScanInput]:
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    given, stored = user_layers(config_files, overrides), []
    with ExitStack() as resources:
        with reading(path):
            if path.is_file() and h5py.is_hdf5(path):
                file = resources.enter_context(open_hdf5(path))
                if check_format(file.attrs, path):
                    stored = [Layer.from_text(f"the config in {path}", text(file.attrs["config"]))]
                    if "applied_config" in file.attrs:
                        _drop_applied(
                            given, Layer.from_text(stored[0].name, text(file.attrs["applied_config"]))
                        )
                source = _read_hdf5(file, validate(stored + given).scan)
            else:
                source = _read_files(path, validate(given).scan, resources)
        raw = source.raw
        if validate(stored + given).scan.rotation_axis == "horizontal":
            raw = raw.rearranged(lambda frames: np.swapaxes(frames, -1, -2))
            if source.geometry.get("pixel_mm"):
                source.geometry["pixel_mm"].reverse()
        config = validate(
            [Layer(str(path), {"geometry": source.geometry, "scan": source.scan}), *stored, *given]
        )
        if stored and config.scan.deblurred:
            _check_deblurred(config, validate(stored), path)
        yield ScanInput(raw, config, source.layout, (path, *source.files, *config_files))
