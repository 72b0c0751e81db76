"""A small exact scan on disk, and ways to run the command line on it."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import yaml

from tests import oracle

MPIEXEC = Path(sys.executable).with_name("mpiexec")
EXACT = oracle.Scanner(100.0, 200.0, (16, 48), (1.0, 1.0), np.arange(0, 360, 7.5))
SPHERES = [(2.5, -1.5, 0.5, 3.0, 0.06), (-3.5, 2.5, -0.6, 2.2, 0.1)]
AIR = 30000.0


@cache
def _frames():
    return oracle.detect(oracle.line_integrals(EXACT, SPHERES, 2), EXACT.pixel, 0.7, 0.9, AIR)[1].round()


def small_frames():
    """Noisy, in whole counts."""
    return _frames().copy()


def write_config(path, exact=EXACT, **sections):
    config = {"geometry": exact.config(), "scan": {"air_level": AIR}, "system": {"photons_per_count": 1}}
    for section, values in sections.items():
        config[section] = {**config.get(section, {}), **values}
    path.write_text(yaml.safe_dump(config))
    return path


def small_job(folder, output="volume.h5", **settings):
    """The arguments of `reconstruct`."""
    if not (folder / "scan.h5").exists():
        oracle.write_scan(folder / "scan.h5", small_frames(), EXACT.degrees)
    system = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9, "readout_noise_photons": 1.9}
    config = write_config(folder / "config.yaml", system=system, reconstruction=settings)
    return ["reconstruct", folder / "scan.h5", "-c", config, "-o", folder / output]


def command_line(*arguments, launcher=(), draws=False):
    # -P: tests/ stays off the path
    program = ["-m", "cbct_mbir"] if draws else ["-P", Path(__file__).with_name("without_picture.py")]
    return list(map(str, [*launcher, sys.executable, *program, *arguments]))


def run_process(*arguments, launcher=(), preexec_fn=None, draws=False, **environment):
    return subprocess.run(
        command_line(*arguments, launcher=launcher, draws=draws),
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=240,
        preexec_fn=preexec_fn,
        check=False,
    )


def volume_in(path):
    with h5py.File(path) as file:
        return file["volume"][()]
