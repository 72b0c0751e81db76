"""Saves a solve as it goes and when it is told to stop, and takes it up again."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.errors import InputError, Interrupted
from cbct_mbir.io.results import open_output
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.signals import on_stop_signals
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)

VOLUMES = ("volume", "direction", "scaled_gradient")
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


def _identity(config: Config, checksum: int) -> dict[str, Any]:
    """What a checkpoint must share with a job. More iterations may be allowed on resuming."""
    settings = config.model_dump(mode="json", exclude={"simulation"})
    del settings["reconstruction"]["max_iterations"]
    return {**settings, "data": {"checksum": checksum}}


def _differences(saved: Any, now: Any, key: str = "") -> list[str]:
    """Keys that differ. Estimated settings may vary in their last digits between machines."""
    if isinstance(saved, dict) and isinstance(now, dict):
        # A key that a later release added was not saved, and cannot have differed.
        names = [name for name in saved if name in now]
        return [found for name in names for found in _differences(saved[name], now[name], f"{key}{name}.")]
    if isinstance(saved, float) and isinstance(now, float):
        return [] if math.isclose(saved, now, rel_tol=1e-6, abs_tol=1e-9) else [key[:-1]]
    return [] if saved == now else [key[:-1]]


class FileCheckpointer(Checkpointer):
    """Every rank holds the same state, so rank 0 alone reads and writes, whatever the number of ranks."""

    def __init__(self, path: Path, ranks: Communicator, *, every_seconds: float, resume: bool) -> None:
        self.path, self.ranks = path, ranks
        self.every_seconds, self.resume = every_seconds, resume
        self.last_saved = time.monotonic()
        self.deferring = False
        self.pending_signal = 0

    def restore(self, config: Config, checksum: int) -> SolverState | None:
        self.config, self.identity = config, _identity(config, checksum)
        state = self._read() if self.resume and self.ranks.rank == 0 and self.path.exists() else None
        outline = self.ranks.allgather(
            state and (state.volume.shape, {name: getattr(state, name) for name in NUMBERS.values()})
        )[0]
        if not outline:
            return None
        shape, numbers = outline
        if state is None:
            empty: dict[str, Any] = {name: np.zeros(shape, np.float32) for name in VOLUMES}
            state = SolverState(**empty, **numbers)
        for name in VOLUMES:
            self.ranks.allreduce(getattr(state, name))
        log.info("Resuming from iteration %d of %s.", state.iterations, self.path)
        return state

    def _read(self) -> SolverState:
        try:
            with h5py.File(self.path, "r") as file:
                saved = json.loads(file["identity"][()])
                changed = _differences(saved, self.identity)
                if not changed:
                    numbers = json.loads(file["numbers"][()])
                    return SolverState(
                        **{name: file[name][()] for name in VOLUMES},
                        **{name: numbers[key] for key, name in NUMBERS.items()},
                    )
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise InputError(
                f"The checkpoint {self.path} cannot be read ({error}). Delete it to start afresh."
            ) from error
        settings = [key for key in changed if not key.startswith("data.")]
        cause = f"other settings ({', '.join(settings)})" if settings else "other data"
        raise InputError(
            f"The checkpoint {self.path} was made with {cause}. Restore those, or delete it to start afresh."
        )

    def _save(self, state: SolverState) -> bool:
        """A failure is no reason to stop solving, and leaves the last checkpoint as it was."""
        try:
            with open_output(self.path, self.config) as file:
                file["identity"] = json.dumps(self.identity)
                file["numbers"] = json.dumps({key: getattr(state, name) for key, name in NUMBERS.items()})
                for name in VOLUMES:
                    file[name] = getattr(state, name)
        except (OSError, InputError) as error:
            log.warning("No checkpoint was saved at iteration %d: %s", state.iterations, error)
            return False
        finally:
            self.last_saved = time.monotonic()
        return True

    def _on_signal(self, number: int) -> None:
        # Other ranks work on: if one left, the launcher would kill rank 0 as it wrote.
        self.pending_signal = number
        if not self.deferring and self.ranks.rank == 0:
            self.deferring = True  # a second signal must not break off the saving
            raise Interrupted(number)

    @contextmanager
    def watching(self, state: SolverState) -> Iterator[None]:
        with on_stop_signals(self._on_signal):
            try:
                yield
            except Interrupted:
                if self._save(state):
                    log.info("Saved iteration %d to %s. Go on with --resume.", state.iterations, self.path)
                raise

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        self.deferring = True
        yield
        self.deferring = False
        if self.pending_signal:
            self._on_signal(self.pending_signal)

    def after_iteration(self, state: SolverState) -> None:
        with self.uninterrupted():
            self.pending_signal = max(self.ranks.allgather(self.pending_signal)) or self.pending_signal
            due = time.monotonic() - self.last_saved >= self.every_seconds
            if due and self.ranks.rank == 0 and not self.pending_signal:
                self._save(state)

    def discard(self) -> None:
        """Delete the checkpoint, once the output is safe."""
        self.path.unlink(missing_ok=True)
