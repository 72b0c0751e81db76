"""What the page can ask for: slices and frames, the findings, and the config with its command."""

import shlex
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from functools import cached_property
from pathlib import Path
from typing import Any

from cbct_mbir.calibration import SECTIONS
from cbct_mbir.config.dump import config_values, dump_yaml
from cbct_mbir.config.layers import Layer
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path, check_output
from cbct_mbir.io.scans.opening import open_scan
from cbct_mbir.jobs.characterize_scan import evidence_picture
from cbct_mbir.jobs.explore import MOST_ROLL_DEG, Explorer
from cbct_mbir.jobs.requests import with_calibration
from cbct_mbir.preview.controls import Choices, controls
from cbct_mbir.projector import Backend
from cbct_mbir.recon.support.field_of_view import requested_grid, visible_grid
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.warnings import collected_warnings
from cbct_mbir.runtime.watching import Watcher, watched_by
from cbct_mbir.selection import Selection
from cbct_mbir.settings import Config, VolumeSettings

QUICK_SECONDS = 0.8  # for a first answer, which leaves the rest of a second to the browser
FOUND_UNASKED = ("air_level", "photons_per_count")  # by every run, so a config need not carry them
Image = tuple[Floats, dict[str, Any]]  # the values, and where they lie


class Session:
    """One scan's page. Any thread may call it; slices are made one at a time."""

    def __init__(
        self, explorer: Explorer, layers: Sequence[Layer], warnings: Sequence[str], output: Path | None
    ) -> None:
        """`layers` are the user's settings, and `output` is the one file that the page may write."""
        self.explorer, self.layers, self.warnings, self.output = explorer, layers, list(warnings), output
        self._watchers: list[Watcher] = []  # of the slice that is being made, and of any that wait
        self._busy, self._saving = threading.Lock(), threading.Lock()
        self._claim, self._has_saved = copy_context(), False  # other threads do not inherit the claim

    def warm_up(self) -> None:
        """Read the frames and search them for rings now, so that no control has to wait for them."""
        explorer = self.explorer
        for _ in range(2):  # the second tells the machine's speed
            explorer.slice(self._config(Choices()), seconds=QUICK_SECONDS)
        if explorer.held.most_rows == explorer.scan.scanner.shape[0] and not explorer.scan.deblurred:
            explorer.rings.prepare()

    def _note(self) -> str:
        """Why the findings may be fewer than the user expects."""
        source = self.explorer.source
        if self.explorer.scan.deblurred:
            return (
                "This scan is corrected and deblurred already. To change its alignment, preview the original."
            )
        if source.calibration:
            return (
                f"The evidence for the calibration's values is in the picture beside {source.calibration[1]}."
            )
        return (
            ""
            if self.explorer.auto
            else "With --auto, the alignment, blurs, hardening and rings are found from the scan."
        )

    def describe(self) -> dict[str, Any]:
        """All that the page needs to start."""
        explorer, scanner = self.explorer, self.explorer.scan.scanner
        config = explorer.scan.config
        asked = requested_grid(scanner, config.volume)
        whole = requested_grid(scanner, VolumeSettings()) if config.volume.shape else asked
        heights = visible_grid(scanner, whole).centres_mm(0).tolist()
        middle = float(asked.centres_mm(0)[asked.shape[0] // 2])
        region = {
            "across": asked.bounds_mm(2),
            "up": asked.bounds_mm(1),
            "z": asked.center_mm[0],
            "thickness": asked.shape[0] * asked.voxel_mm[0],
            "voxel_mm": asked.voxel_mm[2],
        }
        return {
            "title": explorer.source.title,
            "shape": scanner.frames_shape,
            "heights": {"min": heights[0], "max": heights[-1], "step": whole.voxel_mm[0], "value": middle},
            "voxel_mm": whole.voxel_mm[2],
            "region": config.volume.shape and region,
            "window": config.output_settings.window_per_mm,
            "controls": controls(explorer),
            "findings": explorer.calibration.described_findings(),
            "note": self._note(),
            "has_evidence": any(finding.evidence for finding in explorer.calibration.findings.values()),
            "warnings": self.warnings,
            "output": self.output and str(self.output),
        }

    @cached_property
    def evidence(self) -> bytes:
        """The picture of what the findings rest on, as a PNG."""
        return evidence_picture(self.explorer.source, self.explorer.calibration, self.explorer.scan)

    def _layer(self, choices: Choices) -> Layer:
        return choices.layer(is_fan_beam=self.explorer.scan.scanner.is_fan_beam)

    def _config(self, choices: Choices) -> Config:
        config = self.explorer.config_with([self._layer(choices)])
        if not self.explorer.can_follow(config):
            raise InputError(
                f"The page follows a tilt only within {MOST_ROLL_DEG:g} degrees of the one that was loaded. "
                "Start it again with --set geometry.tilt_deg, or with --auto."
            )
        self.explorer.volume_grid(config)
        return config

    def stop(self) -> None:
        """Stop the slice that is being made, and any that wait."""
        for watcher in self._watchers[:]:
            watcher.is_stopped = True

    def progress(self) -> dict[str, Any]:
        """How far the slice that is being made has come. It is empty if there is none."""
        return next((watcher.progress for watcher in self._watchers[:1]), {})

    def close(self) -> None:
        """Stop all work, and wait for it, so that the scan can be closed and no config is half written."""
        self.stop()
        self._saving.acquire()
        self._busy.acquire()

    def slice(self, choices: Choices, height_mm: float | None, *, is_quick: bool) -> Image:
        """One slice, with its lowest y first. If it `is_quick`, it may be a draft."""
        self._watchers.append(watcher := Watcher())
        try:
            config = self._config(choices)
            with self._busy, watched_by(watcher), collected_warnings() as warnings:
                image = self.explorer.slice(config, height_mm, QUICK_SECONDS if is_quick else float("inf"))
        finally:
            self._watchers.remove(watcher)
        return image.values, {
            "across": image.grid.bounds_mm(2),
            "up": image.grid.bounds_mm(1),
            "z": image.grid.center_mm[0],
            "method": image.method,
            "resolution_mm": image.resolution_mm,
            "is_draft": image.is_draft,
            "has_no_rings": bool(config.scan.suppress_rings) and not image.corrects_rings,
            "warnings": warnings,
        }

    def frame(self, view: int) -> Image:
        """One corrected frame, placed in the stored frames' pixels. A scan of one row gives its sinogram."""
        scan = self.explorer.scan
        if not 0 <= view < scan.scanner.views:
            raise InputError(f"There is no view {view}.")
        kept = Selection.of(self.explorer.source.raw.shape, scan.config.scan)
        across = [kept.columns.start - 0.5, kept.columns.stop - 0.5]
        if scan.scanner.is_fan_beam:
            return scan.transmission(slice(None))[::-1, 0], {
                "across": across,
                "up": [0.5 - scan.scanner.views, 0.5],
            }
        place = {"across": across, "up": [0.5 - kept.rows.stop, 0.5 - kept.rows.start]}
        return scan.transmission(slice(view, view + 1))[0, ::-1], {
            **place,
            "angle": scan.scanner.angles_deg[view],
        }

    def config(self, choices: Choices) -> dict[str, str]:
        """The config that gives what the page shows, and the command that uses it.

        It has what the user stated, what was estimated and what was chosen, so the command needs no --auto.
        """
        source, resolved = self.explorer.source, config_values(self._config(choices))
        named = [
            (name, key)
            for layer in (*self.layers, self._layer(choices))
            for name in layer.values
            for key in layer.values[name] or ()
        ]
        found = [
            (SECTIONS[key], key)
            for key, finding in self.explorer.calibration.findings.items()
            if finding.source == "estimated" and finding.value is not None and key not in FOUND_UNASKED
        ]
        values: dict[str, dict[str, Any]] = {name: {} for name in resolved}
        for name, key in (*named, *found):
            if name in resolved:
                values[name][key] = resolved[name].get(key)
        assert source.path
        calibration = ["--calibration", source.calibration[1]] if source.calibration else []
        scan = f"./{source.path}" if str(source.path).startswith("-") else str(source.path)
        words = ["cbct-mbir", "reconstruct", scan, "-c", str(self.output or "preview.yaml"), *calibration]
        return {
            "yaml": dump_yaml({name: section for name, section in values.items() if section}),
            "command": shlex.join([*words, "-o", "volume.h5"]),
        }

    def _write(self, path: Path, text: str) -> None:
        with atomic_path(path, is_working_file=self._has_saved) as temporary:
            temporary.write_text(text, "utf-8")
        self._has_saved = True

    def save(self, choices: Choices) -> dict[str, str]:
        """Write the config to the file that the command named, and give it as `config` does."""
        if not self.output:
            raise InputError(
                "No file was named for the config. Download it, or start again with -o FILE.yaml."
            )
        config = self.config(choices)
        with self._saving:
            self._claim.run(self._write, self.output, config["yaml"])
        return config


@contextmanager
def opened_session(
    path: Path,
    layers: Sequence[Layer],
    output: Path | None,
    backend: Backend,
    *,
    calibration_path: Path | None,
    auto: bool,
    force: bool,
) -> Iterator[Session]:
    """Open and load a scan for its page."""
    with collected_warnings() as warnings, open_scan(path, layers) as opened:
        source = with_calibration(opened, calibration_path)
        if output:
            check_output(output, force=force, inputs=source.files)
        explorer = Explorer(source, backend, auto=auto, needs_gain=True, at_any_height=True)
        session = Session(explorer, layers, warnings, output)
        session.warm_up()
        yield session
