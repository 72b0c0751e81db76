"""Refuses a job that cannot fit, before any frame is read."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.selection import Selection, stored_scanner
from cbct_mbir.recon.memory import bytes_needed
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and of all above it: Slurm sets the job's limit on a parent."""
    with suppress(OSError):
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (
                (CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
            )
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):
                    yield int((root / folder / name).read_text())


def available_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limits + [address_space] * (address_space != resource.RLIM_INFINITY))


def job_bytes(raw: RawScan, config: Config, ranks: int = 1) -> int:
    scanner = Selection.of(raw.shape, config.scan).scanner(stored_scanner(raw, config.geometry))
    return bytes_needed(scanner, config, ranks) + 40 * math.prod(raw.shape[1:])


def check_memory(raw: RawScan, config: Config, ranks: Communicator = SINGLE_PROCESS) -> None:
    available, needed = available_bytes() // ranks.local_size, job_bytes(raw, config, ranks.size)
    if needed <= available:
        return
    advice = "Ask for a smaller volume.shape"
    for binning in range(2, min(raw.shape[2], 65)):
        binned = config.model_copy(update={"scan": config.scan.model_copy(update={"binning": binning})})
        if job_bytes(raw, binned, ranks.size) <= available:
            advice = f"It would fit with --set scan.binning={binning}, or ask for a smaller volume.shape"
            break
    raise InputError(
        f"{raw.name}: this job needs about {needed / 2**30:.1f} GiB of memory, but "
        f"{available / 2**30:.1f} GiB "
        f"is available{' to each rank' * (ranks.size > 1)}. {advice}."
    )
