import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

from benchmarks.measures import MEASURES
from cbct_mbir import parallel

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("measures", nargs="*", help=f"some of: {', '.join(MEASURES)} (default: all)")
parser.add_argument("--peer-python", help="an interpreter that has itk-rtk, mbirjax and astra-toolbox")
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--peer-repeats", type=int, default=2)
options = parser.parse_args()

print("| Measure | Figure |\n| --- | --- |")
for name in options.measures or MEASURES:
    parallel.set_threads(1)
    for what, figure in MEASURES[name](options):
        print(f"| {what} | {figure} |", flush=True)
