"""The one driver of a reconstruction: from a scan as it is stored to a volume, in a file or in memory."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Protocol

from cbct_mbir.calibration import Calibration
from cbct_mbir.errors import InputError
from cbct_mbir.estimate import Request, calibrate
from cbct_mbir.estimate.recognition import identify, scan_checksum
from cbct_mbir.geometry import Grid
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.provenance import compare_with_earlier, provenance
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.projector.backends import advise_on_idle_gpus, select_backend
from cbct_mbir.recon import Outcome, Task
from cbct_mbir.recon.sink import MemorySink, Sink
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.plug_and_play import HELD_VOLUMES
from cbct_mbir.recon.solve.steering import Steering
from cbct_mbir.recon.tuning.method import with_auto_penalty
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.warnings import MachineWarning
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)


class Output(Protocol):
    """The destination of a reconstruction, with any stopped run's work. All ranks make the same calls."""

    checkpointer: Checkpointer

    def check(self, source: ScanInput) -> None:
        """Refuse, before any work, an output that must not be written."""

    def reserve(self, grid: Grid) -> int:
        """Refuse a volume that has no room, and give the bytes of memory that holding it takes."""

    def recall(self, request: Request) -> tuple[Request, Calibration | None]:
        """The request with a stopped run's choices, and the calibration that the stopped run saved."""

    def slabs(self, planner: Planner, task: Task) -> list[slice]:
        """The slabs that are still to be made."""

    def writing(
        self, task: Task, calibration: Calibration, checksum: int, slabs: list[slice], summary: dict[str, Any]
    ) -> AbstractContextManager[Sink]:
        """The sink for these slabs. `checksum` covers the data, and `summary` is the job's so far."""

    def finish(self, outcome: Outcome) -> None:
        """Complete the output with its record. Only rank 0 calls it, within `writing`."""


class MemoryOutput(Output):
    """Keeps the volume in an array, for the Python API."""

    def __init__(self) -> None:
        self.checkpointer = Checkpointer()

    def check(self, source: ScanInput) -> None:
        pass

    def reserve(self, grid: Grid) -> int:
        return FLOAT_BYTES * math.prod(grid.shape)

    def recall(self, request: Request) -> tuple[Request, Calibration | None]:
        return request, None

    def slabs(self, planner: Planner, task: Task) -> list[slice]:
        return planner.checked_slabs()

    @contextmanager
    def writing(
        self, task: Task, calibration: Calibration, checksum: int, slabs: list[slice], summary: dict[str, Any]
    ) -> Iterator[Sink]:
        self.sink = MemorySink(task.requested)
        yield self.sink

    def finish(self, outcome: Outcome) -> None:
        pass


def _check_ranks_agree(source: ScanInput, request: Request, ranks: Communicator) -> None:
    """Refuse a path that leads to another file on another node, since the ranks would blend two scans."""
    if ranks.size == 1:
        return
    raw = source.raw
    data = identify(raw), None if raw.angles_deg is None else raw.angles_deg.tobytes()
    for what, value in (("scans", data), ("settings", (request.config.model_dump_json(), request.digest()))):
        values = ranks.allgather(value)
        if others := [str(rank) for rank, each in enumerate(values) if each != values[0]]:
            raise InputError(
                f"The ranks were given different {what}: those of {', '.join(others[:8])} are not rank 0's. "
                f"Check that {raw.name} and the configs are the same files on every node."
            )


def _verdict(warnings: Sequence[str], ranks: Communicator) -> dict[str, Any]:
    """The warnings of all the ranks, and whether any casts doubt on the volume."""
    texts = list(dict.fromkeys(text for share in ranks.allgather(list(warnings)) for text in share))
    is_sound = all(isinstance(text, MachineWarning) for text in texts)
    return {"warnings": list(map(str, texts)), "verdict": "sound" if is_sound else "check"}


def _as_planned(request: Request) -> Config:
    """The config for the first plan. Until the central row is found, the volume's height cannot be judged."""
    config, centre = request.config, request.config.volume.center_mm
    is_open = request.seeks("central_row") and not config.geometry.feed_mm_per_turn
    return config.updated("volume", center_mm=(0.0, *centre[1:])) if centre and is_open else config


def volume_request(source: ScanInput, *, auto: bool) -> Request:
    """What a reconstruction of this scan asks of the estimators."""
    needs_gain = source.config.reconstruction.method != "fdk"
    return request_for(source, auto=auto, needs_gain=needs_gain, for_volume=True)


def reconstruct_scan(
    source: ScanInput,
    output: Output,
    warnings: Sequence[str],
    *,
    command: str,
    auto: bool = False,
    backend: str = "auto",
    device: int | None = None,
    ranks: Communicator = SINGLE_PROCESS,
    steering: Steering | None = None,
) -> Outcome | None:
    """Check that the job can be done, calibrate the scan, and reconstruct it, in slabs if need be.

    `warnings` is the list of a `collected_warnings` block that began before the scan was opened. `command` is
    what the user ran, for the record. A solve with `steering` must fit in one piece. Only rank 0 gets the
    outcome.
    """
    started = time.monotonic()
    output.check(source)
    request = volume_request(source, auto=auto)
    planned = _as_planned(request)
    has_denoiser = bool(steering and steering.denoiser)
    chooses_penalty = auto and not has_denoiser
    planner = Planner.of(source.raw, with_auto_penalty(planned) if chooses_penalty else planned, ranks)
    planner.checked_slabs()
    if held := output.reserve(planner.work.requested):
        planner = replace(planner, held=held * (1 + bool(steering) + HELD_VOLUMES * has_denoiser))
        planner.checked_slabs()
    if steering:
        steering.check(planned.reconstruction)
        planner.check_fits_whole()
    _check_ranks_agree(source, request, ranks)
    chosen = select_backend(backend, device, ranks)
    advise_on_idle_gpus(chosen, device, ranks)

    request, saved = output.recall(request)
    calibration, scan = calibrate(request, ranks, saved)
    calibration = calibration.without_evidence()
    checksum = scan_checksum(request, ranks, calibration)
    record = provenance(source, calibration, checksum, command)
    compare_with_earlier(source, record)
    if chooses_penalty and (config := with_auto_penalty(scan.config)) is not scan.config:
        log.info("reconstruction.penalty is huber, which keeps edges. The paper's is quadratic.")
        scan = replace(scan, config=config)
    task = Task.of(scan, chosen, ranks, steering)
    planner = planner.knowing(task).on(chosen, ranks)
    slabs = [slice(0, task.visible.shape[0])] if steering else output.slabs(planner, task)

    def summary() -> dict[str, Any]:
        timing = {"ranks": ranks.size, "seconds": time.monotonic() - started}
        return {
            **scan.report,
            **timing,
            "findings": calibration.described_findings(),
            **_verdict(warnings, ranks),
            "provenance": record,
        }

    with output.writing(task, calibration, checksum, slabs, summary()) as sink:
        if ranks.rank == 0:
            planner.announce(slabs, chosen)
        outcome, last = task.run(slabs, sink, output.checkpointer), summary()
        if ranks.rank:
            return None
        outcome = replace(outcome, summary={**outcome.summary, **last})
        output.finish(outcome)
    return outcome
