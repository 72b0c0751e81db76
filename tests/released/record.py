"""Stores what the installed release offers and writes: python -m tests.released.record NEW_FOLDER

Run it once for a release, with that release installed. The tests then hold every later version to the folder.
"""

import contextlib
import json
import shlex
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
from click.testing import CliRunner

from cbct_mbir.cli import main
from tests import oracle
from tests.kills import kill
from tests.released.surface import layout_of, surface
from tests.scans import MPIEXEC

FAN = oracle.Scanner(100.0, 200.0, (1, 48), (0.6, 0.6), np.arange(0, 360, 10.0))
CONFIGS = {
    # As a user writes it: whatever has a default is left out.
    "job.yaml": """
geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 0.6}
scan: {air_level: 20000}
system: {detector_blur_fwhm_mm: 0.7, source_blur_fwhm_mm: 1.1, photons_per_count: 1, readout_noise_photons: 2}
""",
    "bench.yaml": """
geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 0.3}
system: {detector_blur_fwhm_mm: 0.4, focal_spot_fwhm_mm: 0.6}
simulation: {detector_shape: [32, 32], views: 1, photons: 1e7, edge: {angle_deg: 5}, pinhole_magnification: 3}
""",
    "cone.yaml": """
geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 2}
system: {detector_blur_fwhm_mm: 1.5, source_blur_fwhm_mm: 2, readout_noise_photons: 2}
simulation:
  detector_shape: [4, 16]
  views: 24
  phantom: [{shape: ellipsoid, center_mm: [0, 1, 0], size_mm: [8, 8, 9], attenuation_per_mm: 0.05}]
""",
}
FAN_JOB = "reconstruct fan.h5 -c job.yaml"
TIGHT = "--set reconstruction.tolerance=1e-5 --set reconstruction.max_iterations=300"
DISC = "--center-mm 0 0 1 --radius-mm 2.5"
POINTS = "--method correlated --beta 2e3 --resolution-mm 0.9"
EDGE = "simulate -c bench.yaml --set simulation.acquisition=edge"
# The output of each, in order, and its command.
RUNS = {
    "cone.h5": "simulate -c cone.yaml",
    "face.h5": EDGE,
    "across.h5": f"{EDGE} --set simulation.edge.place=axis",
    "along.h5": f"{EDGE} --set simulation.edge.place=axis --set simulation.edge.angle_deg=85",
    "hole.h5": "simulate -c bench.yaml --set simulation.acquisition=pinhole",
    "air.h5": "simulate -c bench.yaml --set simulation.acquisition=air --set simulation.views=9",
    "detector.h5": "characterize edge face.h5",
    "spot.h5": "characterize edge across.h5 along.h5 --detector detector.h5",
    "pinhole.h5": "characterize pinhole hole.h5 --magnification 3",
    "noise.h5": "characterize noise air.h5",
    "geometry.h5": "characterize geometry fan.h5 -c job.yaml",
    "scanner.h5": "characterize scan fan.h5 -c job.yaml",
    "start.yaml": "inspect fan.h5 -c job.yaml",
    "deblurred.h5": "deblur fan.h5 -c job.yaml",
    "wiener.h5": "deblur fan.h5 -c job.yaml --set deblur.method=wiener",
    "defaults.h5": FAN_JOB,
    "auto.h5": f"{FAN_JOB} --auto",
    "wiener-fdk.h5": f"{FAN_JOB} --set reconstruction.method=wiener-fdk",
    "fdk.h5": f"{FAN_JOB} --set reconstruction.method=fdk --set scan.binning=2",
    "deblurred-fdk.h5": f"{FAN_JOB} --set reconstruction.method=deblurred-fdk",
    "uncorrelated.h5": f"{FAN_JOB} {TIGHT} --set reconstruction.method=uncorrelated",
    "huber.h5": f"{FAN_JOB} {TIGHT} --set reconstruction.method=one-stage --set reconstruction.penalty=huber",
    "calibrated.h5": f"{FAN_JOB} {TIGHT} -c geometry.yaml -c noise.yaml -c detector.yaml -c spot.yaml",
    "pinhole-spot.h5": f"{FAN_JOB} {TIGHT} -c pinhole.yaml --set reconstruction.non_negative=true",
    "staged.h5": f"reconstruct deblurred.h5 {TIGHT}",
    "simulated.h5": f"reconstruct cone.h5 {TIGHT}",
    "converted.nrrd": "convert simulated.h5",
    "edge.h5": f"evaluate edge defaults.h5 {DISC}",
    "variance.h5": "evaluate noise defaults.h5 --center-mm 0 0 1 --radius-mm 1.5",
    "comparison.h5": "evaluate compare defaults.h5 huber.h5",
    "sweep.h5": f"evaluate tradeoff fan.h5 -c job.yaml {DISC} {POINTS}",
    "quality.h5": "evaluate quality wiener-fdk.h5 fan.h5",
    "designs.h5": "evaluate design -c cone.yaml --center-mm 0 1 0 --vary simulation.photons=1e4,1e5",
}
# Solves that are stopped after two iterations, and the volumes above that they would have reached.
STOPPED = ("defaults.h5", "huber.h5")
KILLED = "simulated.h5"  # likewise, on two ranks, in the second of three slabs
LARGEST_BYTES = 100_000  # of a larger result, only the layout is kept


def run(line):
    result = CliRunner().invoke(main, [*shlex.split(line), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def keeping_checkpoints(path, missing_ok=False, unlink=Path.unlink):
    if path.suffix != ".checkpoint":
        unlink(path, missing_ok)


def record():
    for name, text in CONFIGS.items():
        Path(name).write_text(text.lstrip())
    integrals = oracle.line_integrals(FAN, [(0, 0, 0, 6, 0.03), (1, 0, 0, 2.5, 0.04), (-3, 3, 0, 1, 0.1)])
    counts = oracle.detect(integrals, FAN.pixel, 0.7, 1.1, 2e4, 2)[1].round()
    oracle.write_scan("fan.h5", counts, FAN.degrees, "u2")
    runs = {name: {"command": line, "summary": run(f"{line} -o {name}")} for name, line in RUNS.items()}
    for name in STOPPED:
        with mock.patch.object(Path, "unlink", keeping_checkpoints):
            run(f"{RUNS[name]} --set reconstruction.max_iterations=2 --checkpoint-every 0 -o stopped-{name}")
        Path(f"stopped-{name}").unlink()
    job = [*shlex.split(RUNS[KILLED]), "-o", f"killed-{KILLED}", "--resume", "--checkpoint-every", 0]
    for method, call in (("FileCheckpointer.begin_slab", 2), ("ConjugateGradients.iterate", 3)):
        kill(method, call, job, launcher=[MPIEXEC, "-n", 2])
    for name in filter(h5py.is_hdf5, RUNS):
        runs[name]["layout"] = layout_of(name)
    for path in Path().iterdir():
        if path.suffix == ".png" or path.stat().st_size > LARGEST_BYTES:
            path.unlink()
    doctor = run("doctor")
    doctor["backends"] = {"cpu": doctor["backends"]["cpu"]}
    Path("runs.json").write_text(json.dumps({"runs": runs, "doctor": doctor}, indent=1) + "\n")
    Path("surface.json").write_text(json.dumps(surface(), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    # A volume names its scan by an absolute path, which must not be stored with the project.
    with contextlib.chdir(sys.argv[1]), mock.patch.object(Path, "absolute", lambda path: path):
        record()
