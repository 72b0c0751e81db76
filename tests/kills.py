"""A job in three slabs that is killed outright, as by a node's failure."""

import signal
import subprocess
import sys

KILLED = """
import os, sys
from cbct_mbir.cli import main
from cbct_mbir.io.checkpoint import FileCheckpointer
from cbct_mbir.io.finished_slabs import FinishedSlabs
from cbct_mbir.recon.memory import Workload
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients
from cbct_mbir.runtime.threads import equal_parts
Workload.slabs = lambda work, budget, first=0: [
    part for part in equal_parts(work.visible.shape[0], 3) if part.start >= first
]
owner, name, calls = eval(sys.argv[1])
work, made = getattr(owner, name), []
def counted(*arguments):
    made.append(1)
    return os.kill(os.getpid(), 9) if len(made) == calls else work(*arguments)
setattr(owner, name, counted)
main(sys.argv[2:])
"""


def kill(where, job, launcher=()):
    """`where` is a class, a method's name and N. The job dies as it is about to make its Nth such call."""
    line = [*launcher, sys.executable, "-c", KILLED, where, *job]
    done = subprocess.run(list(map(str, line)), stdin=subprocess.DEVNULL, capture_output=True, check=False)
    assert abs(done.returncode) == signal.SIGKILL, done.stderr  # a launcher exits with the signal's number
