"""Joins the other ranks when started by mpiexec or srun."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from cbct_mbir.errors import InputError, Interrupted, explain
from cbct_mbir.runtime import threads
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator

T = TypeVar("T")

# SLURM_NTASKS is left out: it is also set for a plain command in a batch script.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
LARGEST_MESSAGE = 1 << 21  # elements; counts are 32-bit, and MPI buffers what it reduces


class MpiCommunicator(Communicator):
    """A `Communicator` over MPI, for all the ranks that the launcher started."""

    def __init__(self, mpi: Any) -> None:
        self.mpi, self.world = mpi, mpi.COMM_WORLD
        self.rank, self.size = self.world.rank, self.world.size
        node = self.world.Split_type(mpi.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = node.rank, node.size
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
        self.sharing_cores = sum(other == cores for other in node.allgather(cores))

    def allgather(self, value: T) -> list[T]:
        return list(self.world.allgather(value))

    def gather(self, value: T) -> list[T]:
        return list(self.world.gather(value) or [])

    def _in_messages(self, array: Array, call: Callable[[Array], None], *, changes: bool) -> None:
        """Apply an MPI `call` to an array, one message-sized piece at a time.

        A GPU array's pieces pass through the host, and are copied back if the call `changes` them.
        """
        flat = array.reshape((array.size,))
        for part in threads.split_range(flat.size, LARGEST_MESSAGE):
            call(message := on_host(flat[part]))
            if changes and not isinstance(flat, np.ndarray):
                flat[part] = message

    def allreduce(self, array: Array) -> None:
        self._in_messages(array, lambda part: self.world.Allreduce(self.mpi.IN_PLACE, part), changes=True)

    def reduce(self, array: Array, owner: int) -> None:
        def add_up(part: Array) -> None:
            self.world.Reduce(
                *((self.mpi.IN_PLACE, part) if self.rank == owner else (part, None)), root=owner
            )

        self._in_messages(array, add_up, changes=self.rank == owner)

    def broadcast(self, array: Array, owner: int) -> None:
        self._in_messages(array, lambda part: self.world.Bcast(part, owner), changes=self.rank != owner)

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        sent = {rank: np.ascontiguousarray(on_host(array)) for rank, array in outgoing.items()}
        requests = [self.world.Irecv(array, rank) for rank, array in incoming.items()]
        self.mpi.Request.Waitall(requests + [self.world.Isend(array, rank) for rank, array in sent.items()])


def launched_ranks() -> int:
    """How many copies of this process the launcher says it started."""
    for name in SIZE_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return 1


def _join() -> Communicator:
    launched = launched_ranks()
    pmix_rank = os.environ.get("PMIX_RANK")  # PMIx launchers may not give the number of ranks
    if launched == 1 and (pmix_rank is None or any(name in os.environ for name in SIZE_VARIABLES)):
        return SINGLE_PROCESS
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if launched == 1 and pmix_rank == "0":
            return SINGLE_PROCESS
        raise InputError(
            f"This was started on several ranks, but mpi4py does not load ({error}), so each would repeat "
            "the whole job. Install cbct-mbir with its `mpi` extra, or start one process. If this process is "
            "meant to run alone, give --no-mpi."
        ) from error
    if launched > 1 and MPI.COMM_WORLD.size != launched:
        raise InputError(
            f"The launcher started {launched} ranks, but MPI sees {MPI.COMM_WORLD.size}. Use the mpiexec of "
            "the MPI library that mpi4py loads, or give srun the matching --mpi option. "
            "If this process is meant to run alone, give --no-mpi."
        )
    return MpiCommunicator(MPI) if MPI.COMM_WORLD.size > 1 else SINGLE_PROCESS


@contextmanager
def joined_ranks(thread_limit: int | None, *, alone: bool = False) -> Iterator[Communicator]:
    """Join the other MPI ranks, if any, set the number of threads, and yield the communicator.

    Only rank 0 logs. A failure on any rank aborts them all, since the others would wait for it forever.
    """
    ranks = SINGLE_PROCESS if alone else _join()
    if not isinstance(ranks, MpiCommunicator):
        threads.set_threads(thread_limit)
        yield ranks
        return
    threads.set_threads(thread_limit or max(threads.usable_cores() // ranks.sharing_cores, 1))
    if ranks.rank:
        logging.getLogger("cbct_mbir").setLevel(logging.ERROR)
    try:
        yield ranks
    except BaseException as error:
        if isinstance(error, Interrupted) and error.is_agreed:
            if ranks.rank:
                raise SystemExit(128 + error.signal_number) from None
            raise
        if ranks.rank:
            time.sleep(1)  # if rank 0 has the same fault, its message is enough
        message, status = explain(error) or (traceback.format_exc(), 1)
        print(f"Rank {ranks.rank}: {message}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # the launcher drops output that it has not yet forwarded
        ranks.world.Abort(status)
        raise
