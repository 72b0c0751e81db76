"""Communication between the processes (ranks) that share one reconstruction."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.threads import equal_parts

T = TypeVar("T")


class Communicator:
    """The MPI operations that the package uses, implemented here for a single process.

    `MpiCommunicator` implements them for several. Every rank must make the same calls in the same order.
    """

    rank = 0
    size = 1
    local_rank = 0  # among the ranks on this machine
    local_size = 1

    def parts(self, count: int) -> list[slice]:
        """Each rank's part of `count` views or planes. With more ranks than that, some are empty."""
        return equal_parts(count, self.size)

    def own_part(self, count: int) -> slice:
        """This rank's part of `count` views or planes."""
        return self.parts(count)[self.rank]

    def allgather(self, value: T) -> list[T]:
        """Collect a small value from every rank, in rank order, on every rank."""
        return [value]

    def gather(self, value: T) -> list[T]:
        """Collect a value from every rank on rank 0. The other ranks get an empty list."""
        return [value]

    def allreduce(self, array: Array) -> None:
        """Replace a contiguous array with its sum over the ranks."""

    def reduce(self, array: Array, owner: int) -> None:
        """Replace a contiguous array with its sum over the ranks, on rank `owner` only."""

    def broadcast(self, array: Array, owner: int) -> None:
        """Replace a contiguous array, on every rank, with that of rank `owner`."""

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send arrays to other ranks, and fill contiguous NumPy arrays with what they send."""

    def from_root(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 only, and return its result on every rank."""
        return self.allgather([work()] if self.rank == 0 else [])[0][0]

    def sum(self, value: float) -> float:
        """The total of every rank's number."""
        return sum(self.allgather(value))


SINGLE_PROCESS = Communicator()
