"""Saves a solve as it goes and when it is told to stop, and takes it up again."""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.errors import InputError, Interrupted
from cbct_mbir.io.checkpoint_identity import Identity, open_choices
from cbct_mbir.io.results import open_output
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import VOLUMES, SolverState
from cbct_mbir.runtime.array_ops import HOST
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.signals import on_stop_signals
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)

# The state's other fields, by their names in the file.
NUMBERS = {
    "gradient_size": "gradient_size",
    "step_guess": "step_guess",
    "has_turned": "has_direction",
    "costs": "costs",
    "steps": "steps",
}


def checkpoint_path(output: Path) -> Path:
    """Where the solve for this output saves itself."""
    return output.with_name(output.name + ".checkpoint")


class FileCheckpointer(Checkpointer):
    """Every rank holds the same state, so rank 0 alone reads and writes, whatever the number of ranks."""

    def __init__(self, path: Path, ranks: Communicator, *, every_seconds: float, resume: bool) -> None:
        self.path, self.ranks = path, ranks
        self.every_seconds, self.resume = every_seconds, resume
        self.last_saved = time.monotonic()
        self.deferring = False
        self.pending_signal = 0
        self.is_kept = False  # after the output is written, for more iterations
        self.chosen: list[str] = []

    @property
    def _is_resuming(self) -> bool:
        return self.resume and self.ranks.rank == 0 and self.path.exists()

    @contextmanager
    def _opened(self) -> Iterator[tuple[h5py.File, Identity]]:
        try:
            with h5py.File(self.path, "r") as file:
                yield file, Identity.stored(json.loads(file["identity"][()]))
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise InputError(
                f"The checkpoint {self.path} cannot be read ({error}). Delete it to start afresh."
            ) from error

    def recall(self, config: Config) -> Config:
        self.chosen = open_choices(config)
        if self._is_resuming and config.reconstruction.is_iterative:
            with self._opened() as (_, saved):
                config = saved.recalled_into(config)
        return self.ranks.from_root(lambda: config)

    def identify(self, config: Config, checksums: Mapping[str, int]) -> None:
        self.config, self.identity = config, Identity.of(config, checksums, self.chosen)
        self.is_only_a_start = self._is_resuming and self._is_of_another_release()

    def restore(self, shape: tuple[int, int, int]) -> SolverState | None:
        state = self._read(shape) if self._is_resuming else None
        numbers = self.ranks.allgather(state and {name: getattr(state, name) for name in NUMBERS.values()})[0]
        if not numbers:
            return None
        if state is None:
            empty: dict[str, Any] = {name: np.zeros(shape, np.float32) for name in VOLUMES}
            state = SolverState(**empty, **numbers)
        for name in VOLUMES:
            self.ranks.allreduce(getattr(state, name))
        log.info("Resuming from iteration %d of %s.", state.iterations, self.path)
        return state

    def _read(self, shape: tuple[int, int, int]) -> SolverState | None:
        with self._opened() as (file, _):
            if file["volume"].shape != shape:  # another release's corrections moved the support
                return None
            if self.is_only_a_start:
                return SolverState.at(file["volume"][()], HOST)
            numbers = json.loads(file["numbers"][()])
            return SolverState(
                **{name: file[name][()] for name in VOLUMES},
                **{name: numbers[key] for key, name in NUMBERS.items()},
            )

    def _is_of_another_release(self) -> bool:
        """A checkpoint of another job is refused."""
        with self._opened() as (_, saved):
            if not (changed := saved.differences(self.identity)):
                return False
        if saved.differs_only_by_release(self.identity):
            # The minimum does not depend on where a solve starts, so this is safe for any data.
            log.info("Another release corrected the frames differently. Its volume is taken as a start.")
            return True
        settings = [key for key in changed if not key.startswith("data.")]
        cause = (
            f"other settings ({', '.join(settings)})"
            if settings
            else "other angles"
            if "data.angles" in changed
            else "other data"
        )
        raise InputError(
            f"The checkpoint {self.path} was made with {cause}. Restore those, or delete it to start afresh."
        )

    def _save(self, state: SolverState) -> bool:
        """A failure is no reason to stop solving, and leaves the last checkpoint as it was."""
        try:
            with open_output(self.path, self.config) as file:
                file["identity"] = json.dumps(self.identity.values)
                file["numbers"] = json.dumps({key: getattr(state, name) for key, name in NUMBERS.items()})
                for name in VOLUMES:
                    file[name] = on_host(getattr(state, name))
        except (OSError, InputError) as error:
            log.warning("No checkpoint was saved at iteration %d: %s", state.iterations, error)
            return False
        finally:
            self.last_saved = time.monotonic()
        return True

    def _on_signal(self, number: int) -> None:
        # Ranks work on until they next meet: one that left would leave the others waiting.
        self.pending_signal = number
        if not self.deferring and self.ranks.size == 1:
            self.deferring = True  # a second signal must not break off the saving
            raise Interrupted(number)

    @contextmanager
    def watching(self, state: SolverState) -> Iterator[None]:
        with on_stop_signals(self._on_signal):
            try:
                yield
            except Interrupted:
                if self.ranks.from_root(lambda: self._save(state)):
                    log.info("Saved iteration %d to %s. Go on with --resume.", state.iterations, self.path)
                raise

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        self.deferring = True
        yield
        self.deferring = False
        if number := max(self.ranks.allgather(self.pending_signal)):
            self.deferring = True
            raise Interrupted(number, is_agreed=True)

    def after_iteration(self, state: SolverState) -> None:
        with self.uninterrupted():
            due = time.monotonic() - self.last_saved >= self.every_seconds
            if due and self.ranks.rank == 0 and not self.pending_signal:
                self._save(state)

    def ran_out(self, state: SolverState) -> None:
        self.is_kept = self.resume and self.ranks.rank == 0 and self._save(state)

    def discard(self) -> None:
        """Delete the checkpoint, once the output is safe."""
        self.path.unlink(missing_ok=True)
