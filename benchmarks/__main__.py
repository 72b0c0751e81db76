import argparse
import multiprocessing
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

from benchmarks.calibration import calibration
from benchmarks.commands import growth, scaling
from benchmarks.jobs import bench_size, demo, learned, pepper, threads
from benchmarks.large import bundles, earlier, largest
from benchmarks.layouts import layouts
from benchmarks.memory import ranks
from benchmarks.orbits import orbits
from benchmarks.preview import preview
from benchmarks.projector import instruction_sets, peers, rates, whole
from benchmarks.promises import promises
from benchmarks.solver import batching, convergence
from cbct_mbir.runtime.threads import set_threads

MEASURES = {
    measure.__name__: measure
    for measure in (
        pepper,
        learned,
        threads,
        demo,
        bench_size,
        bundles,
        earlier,
        calibration,
        promises,
        peers,
        whole,
        instruction_sets,
        rates,
        orbits,
        convergence,
        batching,
        scaling,
        growth,
        layouts,
        preview,
        ranks,
    )
}
USUAL = list(MEASURES)
MEASURES["largest"] = largest  # only when named: it takes an hour for each method, and fills the disk

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("measures", nargs="*", help=f"some of: {', '.join(MEASURES)} (default: all but the last)")
parser.add_argument("--peer-python", help="an interpreter that has itk-rtk, mbirtorch and astra-toolbox")
parser.add_argument("--earlier-python", help="an interpreter that has an earlier commit")
parser.add_argument("--pepper", type=Path, help="the folder that holds the measured pepper's low-dose-tiff")
parser.add_argument("--measured", type=Path, help="the folder of all the measured scans, for promises")
parser.add_argument("--side", type=int, default=2000, help="of the frames for largest, in pixels")
parser.add_argument("--method", default="wiener-fdk", help="for largest")
parser.add_argument("--repeats", type=int, default=3, help="of ours and of each peer")
options = parser.parse_args()
if unknown := set(options.measures) - set(MEASURES):
    parser.error(f"there is no measure called {unknown.pop()}")


def run(name: str) -> None:
    set_threads(1)
    for what, figure in MEASURES[name](options):
        print(f"| {what} | {figure} |", flush=True)


print("| Measure | Figure |\n| --- | --- |", flush=True)
for name in options.measures or USUAL:
    # Each measure has its own process, so that none inherits another's peak memory.
    process = multiprocessing.get_context("fork").Process(target=run, args=(name,))
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(1)
