"""The processes that share one reconstruction. A lone process is a team of one."""

from collections.abc import Callable
from typing import TypeVar

from cbct_mbir.runtime.arrays import Array

T = TypeVar("T")


class Team:
    """Every member must make the same calls in the same order."""

    rank = 0
    size = 1
    local_rank = 0  # among the members on this machine
    local_size = 1

    def share(self, count: int) -> slice:
        """This member's part of `count` views."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def gather(self, value: T) -> list[T]:
        """Everyone's small value, in rank order, for everyone."""
        return [value]

    def add_up(self, array: Array) -> None:
        """Replace a contiguous array with its sum over the team."""

    def from_first(self, work: Callable[[], T]) -> T:
        """What rank 0 works out, for everyone."""
        return self.gather([work()] if self.rank == 0 else [])[0][0]

    def total(self, value: float) -> float:
        return sum(self.gather(value))


ALONE = Team()
