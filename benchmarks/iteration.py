"""Prints the seconds of a solve's quickest iteration: [mpiexec] python -m benchmarks.iteration THREADS"""

import sys
from dataclasses import replace

from benchmarks.ours import Stopwatch, ball_scan
from benchmarks.workloads import CONE
from cbct_mbir.recon import reconstruct
from cbct_mbir.runtime.mpi import joined_ranks

if __name__ == "__main__":
    with joined_ranks(int(sys.argv[1])) as ranks:
        watch = Stopwatch()
        reconstruct(ball_scan(replace(CONE, views=360), tolerance=0, max_iterations=3), watch, ranks, watch)
        if ranks.rank == 0:
            print(watch.iteration())
