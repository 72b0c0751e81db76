"""Runs several fan-beam jobs side by side, so that their projections share one pass over the geometry.

Each job runs in a thread and sees an ordinary back end. When every job is waiting for a projection, the
largest group that wants the same one is served in a single call, with one image in each SIMD lane.
"""

import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from cbct_mbir.projector import Backend, Plan, Projector
from cbct_mbir.runtime.arrays import Floats

T = TypeVar("T")

LANES = 8  # how many images the kernels project in one pass

Operation = Literal["forward", "adjoint", "fdk"]
Work = tuple[Plan, Operation, tuple[int, int, int]]  # the triple is the views' (start, stop, step)


@dataclass(frozen=True)
class _Request:
    work: Work
    values: Floats
    answer: Future[Floats] = field(default_factory=Future)


class _BatchedProjector(Projector):
    def __init__(self, plan: Plan, batcher: "_BatchingBackend") -> None:
        super().__init__(plan)
        self.batcher = batcher

    def _ask(self, operation: Operation, values: Floats, views: slice = slice(None)) -> Floats:
        request = _Request((self.plan, operation, views.indices(self.plan.scanner.views)), values)
        self.batcher.inbox.put(request)
        return np.ascontiguousarray(request.answer.result())

    def forward(self, volume: Floats) -> Floats:
        return self._ask("forward", volume)

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        volume += self._ask("fdk" if fdk else "adjoint", frames, views)


class _BatchingBackend(Backend):
    def __init__(self, backend: Backend) -> None:
        self.backend, self.name = backend, backend.name
        self.inbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self.projectors: dict[Plan, Projector] = {}

    def describe(self) -> str:
        return self.backend.describe()

    def upright_projector(self, plan: Plan) -> Projector:
        return _BatchedProjector(plan, self)

    def serve(self, requests: list[_Request]) -> None:
        plan, operation, views = requests[0].work
        if plan not in self.projectors:
            self.projectors[plan] = self.backend.projector(plan)
        projector, count = self.projectors[plan], len(requests)
        if operation == "forward":
            answers = np.split(
                projector.forward(np.concatenate([r.values for r in requests], axis=2)), count, axis=1
            )
        else:
            frames = np.concatenate([r.values for r in requests], axis=1)
            if operation == "adjoint":
                volumes = projector.adjoint(frames)
            else:
                volumes = np.zeros((*plan.grid.native_shape[:2], count), np.float32)
                projector.accumulate_fdk(frames, slice(*views[:2]), volumes)
            answers = np.split(volumes, count, axis=2)
        for request, answer in zip(requests, answers, strict=True):
            request.answer.set_result(answer)


def run_batched(jobs: Iterable[Callable[[Backend], T]], backend: Backend) -> Iterator[T]:
    """Run fan-beam jobs, `LANES` at a time, and yield their results in the order in which they finish."""
    batcher = _BatchingBackend(backend)
    waiting: dict[Work, list[_Request]] = defaultdict(list)
    remaining, running = iter(jobs), 0

    def run(job: Callable[[Backend], T]) -> None:
        outcome: Future[T] = Future()
        try:
            outcome.set_result(job(batcher))
        except BaseException as error:
            outcome.set_exception(error)
        batcher.inbox.put(outcome)

    try:
        while True:
            while running < LANES and (job := next(remaining, None)):
                threading.Thread(target=run, args=(job,), daemon=True).start()
                running += 1
            if not running:
                return
            if sum(map(len, waiting.values())) == running:
                # FDK starts a solve, so it goes first: a new job then soon joins the others' iterations.
                # Ties are broken in a fixed order, since rounding depends on the size of a group.
                work = max(waiting, key=lambda work: (work[1] == "fdk", len(waiting[work]), work[1:]))
                batcher.serve(waiting[work])
                del waiting[work]
            message = batcher.inbox.get()
            if isinstance(message, _Request):
                waiting[message.work].append(message)
            elif isinstance(message, Future):
                running -= 1
                yield message.result()
    finally:
        for request in (request for group in waiting.values() for request in group):
            if not request.answer.done():
                request.answer.set_exception(CancelledError())
