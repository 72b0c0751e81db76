import argparse
import multiprocessing
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

from benchmarks.calibration import calibration
from benchmarks.commands import growth, scaling
from benchmarks.jobs import bench_size, demo, learned, pepper, threads
from benchmarks.layouts import layouts
from benchmarks.memory import larger_than_memory, ranks
from benchmarks.orbits import orbits
from benchmarks.preview import preview
from benchmarks.projector import instruction_sets, peers, rates, whole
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
        calibration,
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
MEASURES["larger_than_memory"] = larger_than_memory  # only when named: it fills the disk for a while

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("measures", nargs="*", help=f"some of: {', '.join(MEASURES)} (default: all but the last)")
parser.add_argument("--peer-python", help="an interpreter that has itk-rtk, mbirjax and astra-toolbox")
parser.add_argument("--released-python", help="an interpreter that has the first release")
parser.add_argument("--pepper", type=Path, help="the folder that holds the measured pepper's low-dose-tiff")
parser.add_argument("--views", type=int, default=60, help="of the scan for larger_than_memory")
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
