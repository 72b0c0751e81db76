"""The inputs and outputs of `characterize`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.calibration.spot import SpotProfile
from cbct_mbir.config import dump_yaml
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path, beside, check_output
from cbct_mbir.io.hdf5 import open_hdf5
from cbct_mbir.io.results import check_format, write_results
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.settings import Config
from cbct_mbir.settings.base import pair

CURVE_POINTS = 80


def pixel_pitch(config: Config) -> tuple[float, float]:
    if config.geometry.pixel_mm is None:
        raise InputError("Missing settings: geometry.pixel_mm. Give it with -c FILE.yaml or --set.")
    return pair(config.geometry.pixel_mm)


def mean_frame(source: ScanInput) -> Array:
    """Corrected and cropped, but not binned: the calibration is in mm, and holds for any binning."""
    frames, count = FrameReader(source.raw, source.config.scan), source.raw.shape[0]
    return sum((frames.counts(frames.stored(view)) for view in range(count)), np.zeros(())) / count


def read_detector_mtf(path: Path) -> tuple[Doubles, Doubles]:
    with open_hdf5(path) as file:
        if (
            not check_format(file.attrs, path)
            or "detector_blur_fwhm_mm" not in file.attrs
            or "mtf" not in file
        ):
            raise InputError(
                f"--detector {path} is not the HDF5 that `characterize edge` wrote for the detector."
            )
        return file["frequency_per_mm"][()], file["mtf"][()]


def rounded(value: float) -> float:
    return float(f"{value:.5g}")


def curve_setting(frequency: Doubles, values: Doubles) -> dict[str, list[float]]:
    step = len(frequency) // CURVE_POINTS + 1
    return {
        "frequency_per_mm": list(map(rounded, frequency[::step])),
        "values": np.round(values[::step], 4).tolist(),
    }


def spot_curve_setting(profile: SpotProfile) -> dict[str, list[float]]:
    """It ends in zero: nothing is known of higher frequencies, so none should be restored."""
    setting = curve_setting(profile.frequency_per_mm, profile.transfer)
    setting["values"][-1] = 0.0
    return setting


def profile_datasets(profiles: Mapping[str, SpotProfile]) -> dict[str, Array]:
    return {
        f"{name}/{field}": values
        for name, profile in profiles.items()
        for field, values in vars(profile).items()
    }


@dataclass(frozen=True)
class Calibration:
    """Curves as HDF5, with a picture and a config beside them."""

    output: Path

    @property
    def picture(self) -> Path:
        return beside(self.output, ".png")

    def check(self, force: bool, inputs: Iterable[Path]) -> None:
        for path in (self.output, self.picture, beside(self.output, ".yaml")):
            check_output(path, force=force, inputs=inputs)

    def write(
        self,
        datasets: Mapping[str, Array],
        summary: Mapping[str, Any],
        settings: Mapping[str, Any],
        config: Config,
    ) -> None:
        write_results(self.output, datasets, summary, config)
        with atomic_path(beside(self.output, ".yaml")) as temporary:
            temporary.write_text(
                "# From `cbct-mbir characterize`. Pass it with -c.\n" + dump_yaml(settings), "utf-8"
            )
