"""The memory behind an array on a GPU, whose values may so far be only a formula."""

import weakref
from typing import Protocol

from cbct_mbir.runtime.cuda.memory import Buffer


class Recipe(Protocol):
    """How to work out an array's values from other arrays."""

    @property
    def sources(self) -> list["Storage"]:
        """The storage that it reads."""

    def evaluated(self) -> Buffer:
        """Work the values out, into a new buffer."""


class Storage:
    """What an array and its views share: a buffer, or else a recipe for filling one.

    A recipe is put off until the values are needed in memory, or until something that it reads is about to
    change. So the results are always those of doing each operation at once.
    """

    def __init__(self, buffer: Buffer | None = None, owner: object = None) -> None:
        """`owner` is another library's array, which must live for as long as its memory is used here."""
        self.buffer, self.owner = buffer, owner
        self.recipe: Recipe | None = None
        # With no callbacks, since one in Python would swallow a Ctrl-C that arrived in it.
        self.readers: list[weakref.ref[Storage]] = []

    def put_off(self, recipe: Recipe) -> None:
        """Take the values to be this recipe's."""
        for source in recipe.sources:
            source.readers = [*(each for each in source.readers if _is_waiting(each())), weakref.ref(self)]
        self.recipe = recipe

    def compute(self) -> Buffer:
        """The buffer, with the values in it. It may be read, but not changed."""
        if self.recipe:
            self.buffer, self.recipe = self.recipe.evaluated(), None
        assert self.buffer
        return self.buffer

    def release_readers(self) -> None:
        """Compute every recipe that reads this storage, which may then be changed."""
        for reference in self.readers:
            if (reader := reference()) and reader.recipe:
                reader.compute()
        self.readers = []


def _is_waiting(reader: Storage | None) -> bool:
    return bool(reader and reader.recipe)
