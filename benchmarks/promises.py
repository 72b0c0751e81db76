"""Compares the time that `inspect` promises with the time that each job then takes."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.jobs import CONFIGS, PEPPER, reconstruction, run
from benchmarks.ours import Rows
from benchmarks.scans import write_job


def _geometry(**values: object) -> list[str]:
    return [f"geometry.{key}={value}" for key, value in values.items()]


FUSE = _geometry(
    source_to_axis_mm=70, source_to_detector_mm=112, pixel_mm=0.044, angles_deg={"step": 360 / 226}
)
MEASURED = {
    "htc2022/solid-disc.h5": [
        *_geometry(source_to_axis_mm=410.66, source_to_detector_mm=553.74, pixel_mm=0.2),
        "scan.values=line_integrals",
    ],
    "fuse": [*FUSE, "scan.rows=[300, 400]", "scan.columns=[188, 308]"],
    "cylinder/scan.h5": _geometry(source_to_axis_mm=308.7, source_to_detector_mm=457.7, pixel_mm=0.3703),
    "pepper/low-dose-tiff": PEPPER,
}


def _compared(name: str, scan: Path, settings: list[str], output: Path, *flags: str) -> Rows:
    job = reconstruction(scan, *flags)
    line = [
        sys.executable,
        "-m",
        "cbct_mbir",
        "inspect",
        *job[1:],
        "--json",
        *(f"--set={each}" for each in settings),
    ]
    plan = json.loads(subprocess.check_output(line))["plan"]
    for key, more in (("seconds_without_auto", []), ("estimated_seconds", ["--auto"])):
        done = run([*job, *more], settings, output)
        yield (
            f"{name}{', with --auto' * bool(more)}: seconds promised and taken, their ratio, iterations",
            f"{plan[key]:g}, {done.seconds:.0f}, {done.seconds / plan[key]:.2f}, {done.iterations}",
        )
    yield f"{name}: more seconds promised if it moved", f"{plan['more_seconds_if_it_moved']:g}"


def promises(options: Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "v.h5")
        demo = run(["simulate", "-c", CONFIGS / "demo.yaml"], [], Path(folder, "demo.h5")).output
        yield from _compared("The demo", demo, [], output)
        write_job(folder, 1440, 128, 1024, method="wiener-fdk")
        yield from _compared(
            "1,440 views by wiener-fdk", Path(folder, "scan.h5"), [], output, "-c", f"{folder}/job.yaml"
        )
        for name, settings in MEASURED.items() if options.measured else ():
            yield from _compared(name, options.measured / name, settings, output)
