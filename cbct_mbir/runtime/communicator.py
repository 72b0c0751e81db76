"""The processes that share one reconstruction. One process alone is the simplest case."""

from collections.abc import Callable
from typing import TypeVar

from cbct_mbir.runtime.arrays import Array

T = TypeVar("T")


class Communicator:
    """The part of MPI that is used, for one process. Every rank must make the same calls in the same
    order.
    """

    rank = 0
    size = 1
    local_rank = 0  # among the ranks on this machine
    local_size = 1

    def own_views(self, count: int) -> slice:
        """This rank's part of `count` views."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def allgather(self, value: T) -> list[T]:
        """Everyone's small value, in rank order, for everyone."""
        return [value]

    def allreduce(self, array: Array) -> None:
        """Replace a contiguous array with its sum over the ranks."""

    def from_root(self, work: Callable[[], T]) -> T:
        """What rank 0 works out, for everyone."""
        return self.allgather([work()] if self.rank == 0 else [])[0][0]

    def sum(self, value: float) -> float:
        """The total of every rank's number."""
        return sum(self.allgather(value))


SINGLE_PROCESS = Communicator()
