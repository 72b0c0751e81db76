"""Keeps the finished points of a sweep, one file each, so that runs can resume and share the work."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from cbct_mbir.calibration import Calibration
from cbct_mbir.geometry import Grid
from cbct_mbir.io.calibration import load_calibration, store_calibration
from cbct_mbir.io.formats.hdf5 import open_hdf5
from cbct_mbir.io.reading import reading
from cbct_mbir.io.results import open_output
from cbct_mbir.io.volumes.hdf5 import store_volume
from cbct_mbir.metrics.edge import Edge
from cbct_mbir.metrics.noise import Noise
from cbct_mbir.metrics.tradeoff import PointResult, PointSetting, Score
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan
from cbct_mbir.settings.acquisition import SPECTRUM_KEYS
from cbct_mbir.settings.geometry import PER_VIEW_KEYS

LATER_KEYS = {
    "deblur": ("method",),
    "system": ("extended_source",),
    "scan": (
        "views",
        "mask",
        "saturation",
        "blur_checksum",
        "beam_hardening_limit",
        "scatter",
        "scatter_fwhm_mm",
        "axes",
        "flip",
        "raw",
        *SPECTRUM_KEYS,
    ),
    "reconstruction": ("metal", "metal_above_per_mm", "prior_weight", "network", "bundle_views"),
    "geometry": (
        *PER_VIEW_KEYS,
        "feed_mm_per_turn",
        "first_pixel_mm",
        "mirrored",
        "slant_deg",
        "turn_deg",
        "parallel",
    ),
}  # keys that the first release did not have


def store_point(group: h5py.Group, point: PointResult, *, with_image: bool) -> None:
    """Write a point's score, edge and noise into a group, with its slice if asked."""
    group.attrs["score"] = json.dumps(asdict(point.score))
    for name in ("edge", "noise"):
        for field, value in vars(getattr(point, name)).items():
            group[f"{name}/{field}"] = value
    store_volume(group, point.image if with_image else point.image[:, :0, :0], point.grid)
    group.attrs["grid"] = json.dumps(asdict(point.grid))


def load_point(group: h5py.Group) -> PointResult:
    """Read what `store_point` wrote."""

    def fields(name: str) -> dict[str, Any]:
        return {field: dataset[()] for field, dataset in group[name].items()}

    return PointResult(
        score=Score(**json.loads(group.attrs["score"])),
        edge=Edge(**fields("edge")),
        noise=Noise(**fields("noise")),
        image=group["volume"][()],
        grid=Grid(**{key: tuple(value) for key, value in json.loads(group.attrs["grid"]).items()}),
    )


def _settings_text(scan: Scan) -> str:
    """The settings as JSON for naming points, in the first release's form so that old points still match."""
    config, settings = scan.config, scan.config.reconstruction
    config = (
        config.updated(
            "reconstruction",
            method="correlated" if settings.method == "auto" else settings.method,
            penalty="quadratic" if settings.penalty == "auto" else settings.penalty,
            resolution_mm=None if settings.resolution_mm == "nominal" else settings.resolution_mm,
        )
        .updated("scan", suppress_rings=bool(config.scan.suppress_rings))
        .updated(
            "system", photons_per_count=scan.report.get("photons_per_count", config.system.photons_per_count)
        )
    )
    unused: dict[str, Any] = {
        name: {key for key in keys if getattr(section, key) == getattr(type(section)(), key)}
        for name, keys in LATER_KEYS.items()
        for section in [getattr(config, name)]
    }
    if not (settings.keeps_edges and settings.isotropic):
        unused["reconstruction"].add("isotropic")
    unused |= {"output": True, "simulation": {"detector_efficiency"}}  # the frames show the efficiency
    return config.model_dump_json(exclude=unused)


class StoredCalibration:
    """A scan's calibration beside the points of its sweep, so that later runs and shards can share it."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.calibration"

    def load(self) -> Calibration | None:
        """The calibration, if one has been saved."""
        if not self.path.exists():
            return None
        with open_hdf5(self.path) as file, reading(self.path):
            return load_calibration(file)

    def save(self, calibration: Calibration) -> None:
        """Write the calibration, in place of any that is there."""
        self.path.parent.mkdir(exist_ok=True)
        with open_output(self.path, calibration.config, is_working_file=True) as file:
            store_calibration(file, calibration)


class PointStore:
    """Keeps points in a folder, named by their data and settings so that no other sweep takes them."""

    def __init__(
        self, folder: Path, scans: Sequence[Scan], center_mm: tuple[float, float, float], radius_mm: float
    ) -> None:
        self.folder, self.config = folder, scans[0].config
        self.digest = hashlib.sha256(f"{_settings_text(scans[0])} {center_mm} {radius_mm}".encode())
        for scan in scans:
            for views in split_range(scan.scanner.views, 16):
                self.digest.update(scan.transmission(views).tobytes())
        self.angles = scans[0].scanner.packed_angles()
        folder.mkdir(exist_ok=True)

    def _path(self, setting: PointSetting, with_image: bool, *, with_angles: bool = True) -> Path:
        digest = self.digest.copy()
        digest.update(self.angles * with_angles)
        method, beta, width = setting.method, setting.beta, setting.resolution_mm
        # Stored points are found by this text, so it must stay as it is.
        digest.update(
            f"Setting(method={method!r}, beta={beta!r}, resolution_mm={width!r}) {with_image}".encode()
        )
        return self.folder / f"{method}-{digest.hexdigest()[:16]}.h5"

    def load(self, setting: PointSetting, with_image: bool) -> PointResult | None:
        """The point, if it is finished."""
        # The first release left the file's angles out of the name.
        paths = (self._path(setting, with_image, with_angles=way) for way in (True, False))
        if not (path := next(filter(Path.exists, paths), None)):
            return None
        with open_hdf5(path) as file, reading(path):
            return load_point(file)

    def save(self, setting: PointSetting, point: PointResult, with_image: bool) -> None:
        """Keep a finished point, with or without its slice."""
        with open_output(self._path(setting, with_image), self.config, is_working_file=True) as file:
            store_point(file, point, with_image=with_image)
