"""A scan that is calibrated once and held in memory, to see a slice of it under many settings.

A change of a setting leaves every other as it was loaded. The frames stay as they were corrected, and a
change of the alignment moves the detector instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.calibration import SECTIONS
from cbct_mbir.config.dump import config_values
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.errors import InputError
from cbct_mbir.estimate import calibrate
from cbct_mbir.estimate.rings.live import LiveRings
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.geometry.orbits import detector_turned, turned_shifts
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.physics.mixture import at_reference
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.redundancy import warn_of_missing_arc
from cbct_mbir.recon.deblur import CONTEXT_ROWS
from cbct_mbir.recon.methods import FilteredBackprojection
from cbct_mbir.recon.pipeline import Task
from cbct_mbir.recon.quick.draft import PacedFdk
from cbct_mbir.recon.quick.one_slice import fdk_slice
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing, visible_grid
from cbct_mbir.recon.tuning.method import with_auto_penalty
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.held_rows import HeldRows
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config
from cbct_mbir.settings.reconstruction import method_name

HELD_SHARE = 0.4  # of the memory, for the frames
MOST_ROLL_DEG = 5.0  # from the tilt that was loaded; FDK's filter is then 0.4% off
MOST_VOXELS = 1 << 26
NOISE_KEYS = ("photons_per_count", "readout_noise_photons")
# The keys that the held frames can follow, besides the whole of `volume`, `reconstruction` and `output`.
FOLLOWED_KEYS = {
    "geometry": ("axis_column", "central_row", "tilt_deg", "slant_deg"),
    "scan": ("beam_hardening", "beam_hardening_limit", "suppress_rings"),
    "system": tuple(key for key, _ in Config().system if key not in NOISE_KEYS),
    "deblur": tuple(key for key, _ in Config().deblur),
}


@dataclass(frozen=True)
class SliceImage:
    """One slice, and what made it."""

    values: Floats  # [y, x], in 1/mm
    grid: Grid
    method: str
    corrects_rings: bool
    is_draft: bool = False  # whether it is rougher than it could be, to be ready sooner
    resolution_mm: float | None = None


def needs_loading(section: str, key: str, value: object) -> bool:
    """Whether the scan must be loaded with a setting, which changes the frames or asks for an estimate."""
    return (section in FOLLOWED_KEYS and key not in FOLLOWED_KEYS[section]) or (
        key in SECTIONS and value == "auto"
    )


def _tilt_deg(config: Config) -> float:
    assert config.geometry.tilt_deg != "auto"
    return config.geometry.tilt_deg


class Explorer:
    """Makes slices of one scan. One thread at a time may use it."""

    def __init__(
        self, source: ScanInput, backend: Backend, *, auto: bool, needs_gain: bool, at_any_height: bool
    ) -> None:
        """Calibrate the scan. Unless it is wanted `at_any_height`, only rows near the slice are held."""
        self.source, self.backend, self.auto, self.at_any_height = source, backend, auto, at_any_height
        self.calibration, scan = calibrate(request_for(source, auto=auto, needs_gain=needs_gain))
        warn_of_missing_arc(scan.scanner)
        self.held = HeldRows(scan.transmission, scan.scanner.frames_shape, HELD_SHARE * available_bytes())
        self.scan = replace(scan, transmission=self.held.reader)
        self._settings, self._fdk = Layer("the loaded settings", config_values(scan.config)), PacedFdk()
        self._loaded, self.rings = self.config_with([]), LiveRings(self.scan, self.calibration)

    def config_with(self, changes: Sequence[Layer]) -> Config:
        """The loaded settings, findings included, with these changes."""
        config = validate([self._settings, *changes])
        return with_auto_penalty(config) if self.auto else config

    def can_follow(self, config: Config) -> bool:
        """Whether the held frames serve for these settings, or else the scan must be loaded with them."""
        loaded = self._loaded
        changed = [
            (section, key, value)
            for section in FOLLOWED_KEYS
            for key, value in getattr(config, section)
            if value != getattr(getattr(loaded, section), key)
        ]
        if any(self.scan.deblurred or needs_loading(*change) for change in changed):
            return False
        if loaded.geometry.orbit_key:
            return config.geometry == loaded.geometry
        return abs(_tilt_deg(config) - _tilt_deg(loaded)) <= MOST_ROLL_DEG

    def _scanner(self, config: Config) -> Scanner:
        """The geometry of the held frames, if these settings are true."""
        loaded, correction = self.scan.config, self.calibration.frames
        if correction is None or config.geometry == self._loaded.geometry:
            return self.scan.scanner
        frames = NormalizedFrames(raw=self.source.raw, settings=loaded.scan, correction=correction).within(
            loaded.scan
        )
        tilt, held = _tilt_deg(loaded), self.scan.scanner
        scanner = frames.scanner(config.updated("geometry", tilt_deg=tilt)).select_rows(frames.asked_rows)
        if scanner.is_fan_beam:
            return scanner
        # The frames were turned about the loaded centre, which has carried a new centre along.
        moved = np.array([[scanner.central_row - held.central_row, scanner.axis_column - held.axis_column]])
        down, across = turned_shifts(moved, tilt, held.pixel_mm)[0].tolist()
        scanner = replace(scanner, central_row=held.central_row + down, axis_column=held.axis_column + across)
        return detector_turned(scanner, tilt_deg=_tilt_deg(config) - tilt)

    def _varied(self, config: Config) -> Scan:
        noise = {key: getattr(self.scan.system, key) for key in NOISE_KEYS}  # these follow the binning
        system = config.system.model_copy(update=noise)
        return replace(self.scan, scanner=self._scanner(config), system=system, config=config)

    def volume_grid(self, config: Config) -> Grid:
        """The grid of the config's whole volume. Settings that could give no volume are refused."""
        grid = requested_grid(scanner := self._scanner(config), config.volume)
        _ = scanner.coverage, visible_grid(scanner, grid)
        return grid

    def slice(self, config: Config, height_mm: float | None = None, seconds: float = math.inf) -> SliceImage:
        """The slice of the config's volume that is nearest to a height, or else its middle one.

        An FDK slice that would take longer than `seconds` comes as a draft.
        """
        volume, scan = self.volume_grid(config), self._varied(config)
        scanner = scan.scanner
        index = volume.shape[0] // 2
        if height_mm is not None:
            index = min(
                max(round((height_mm - volume.origin_mm[0]) / volume.voxel_mm[0]), 0), volume.shape[0] - 1
            )
        if math.prod((grid := volume.slices(slice(index, index + 1))).shape) > MOST_VOXELS:
            raise InputError(
                f"A slice of {grid.shape[1]} x {grid.shape[2]} voxels is too large to preview. Choose larger "
                "voxels, or a smaller region."
            )
        rows = rows_seeing(scanner, visible_grid(scanner, grid), scanner.field_radius_mm)
        self.held.hold(
            rows, scanner.shape[0] if self.at_any_height else CONTEXT_ROWS + rows.stop - rows.start
        )
        is_fdk = config.reconstruction.method == "fdk"
        scan, corrects_rings, has_other_gains = self.rings.as_asked(
            scan.with_settings("volume", **vars(grid)), is_hurried=is_fdk and seconds < math.inf
        )
        if is_fdk:
            values, grid, is_binned = self._fdk.slice(scan.select_rows(rows), grid, seconds)
            values = at_reference(values[None], config.scan)[0]
            return SliceImage(values, grid, "fdk", corrects_rings, is_draft=is_binned or has_other_gains)
        task = Task.of(scan, self.backend)
        if isinstance(task.method, FilteredBackprojection):
            values = fdk_slice(task.method.seen, grid, scanner.field_radius_mm)
            values = at_reference(values[None], config.scan)[0]
            summary = task.summary | task.method.record.summary
        else:
            result = task.in_memory([slice(0, 1)], Checkpointer())
            values, summary = result.volume[0], result.summary
        return SliceImage(
            values, grid, method_name(summary), corrects_rings, resolution_mm=summary.get("resolution_mm")
        )
