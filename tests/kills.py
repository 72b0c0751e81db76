"""A job in three slabs that is killed outright, as by a node's failure."""

import os
import signal
import subprocess
import sys
from itertools import count

from cbct_mbir.cli import main
from cbct_mbir.io.resume.checkpoint import FileCheckpointer
from cbct_mbir.io.resume.finished_slabs import FinishedSlabs
from cbct_mbir.recon.memory import Workload
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients
from cbct_mbir.runtime.threads import equal_parts

OWNERS = {owner.__name__: owner for owner in (FileCheckpointer, FinishedSlabs, ConjugateGradients)}


def three_slabs(work, budget, first=0):
    """In place of `Workload.slabs`."""
    return [part for part in equal_parts(work.visible.shape[0], 3) if part.start >= first]


def kill(method, call, job, launcher=()):
    """The job dies as it is about to make this call, counted from 1, of "Class.method"."""
    line = [*launcher, sys.executable, "-P", __file__, method, call, *job]  # -P: tests/ stays off the path
    done = subprocess.run(list(map(str, line)), stdin=subprocess.DEVNULL, capture_output=True, check=False)
    # A launcher exits with the signal's number.
    assert done.returncode == (signal.SIGKILL if launcher else -signal.SIGKILL), done.stderr


def run_until(method, call, *job):
    owner, name = method.split(".")
    work, calls = getattr(OWNERS[owner], name), count(1)

    def counted(*arguments):
        return os.kill(os.getpid(), signal.SIGKILL) if next(calls) == int(call) else work(*arguments)

    setattr(OWNERS[owner], name, counted)
    Workload.slabs = three_slabs
    main(job)


if __name__ == "__main__":
    run_until(*sys.argv[1:])
