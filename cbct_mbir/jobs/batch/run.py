"""Runs the scans of a batch, each as a `reconstruct` of its own, so that even a crash stops no other."""

import json
import logging
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbct_mbir.errors import InputError, Interrupted
from cbct_mbir.io.atomic import check_output
from cbct_mbir.io.claim import claimed
from cbct_mbir.io.volumes import open_volume
from cbct_mbir.jobs.batch.entries import PAGE, RECORDS, TABLE, Entry, Record
from cbct_mbir.jobs.batch.report import VERDICTS, thumbnails, write_report
from cbct_mbir.runtime.signals import on_stop_signals

log = logging.getLogger(__name__)

PROGRAM = (sys.executable, "-P", "-m", "cbct_mbir")  # -P keeps the user's folder off the import path


def _cause(status: int, text: str) -> str:
    """Why a run failed, from its exit status and its log."""
    if status < 0:
        guess = ", perhaps for lack of memory: give --memory" * (-status == signal.SIGKILL)
        return f"It was ended by the signal {-status} ({signal.strsignal(-status)}){guess}."
    _, marked, message = f"\n{text}".rpartition("\nError: ")
    last_line = text.strip().rpartition("\n")[2]
    message = message.replace(
        "Use --force to replace it.", "Delete it, or give --force to make all volumes again."
    )
    return message.strip() if marked else f"It ended with status {status}: {last_line}"


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Some scans, and the options of `reconstruct` that they share."""

    entries: Sequence[Entry]
    folder: Path
    settings: Sequence[str]  # the options that decide what a volume holds
    resources: Sequence[str]  # those that do not
    files: Sequence[Path]  # the configs and the calibration
    force: bool

    def _prepare_folder(self) -> None:
        if not (self.folder / RECORDS).is_dir():  # else the table, the page and the logs are a batch's own
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"The folder {self.folder} cannot be made: {error.strerror}.") from error
            taken = [path for path in (self.folder / TABLE, self.folder / PAGE) if path.exists()]
            if not (self.folder / RECORDS).is_dir():  # another shard may have begun in the meantime
                for path in taken:
                    check_output(path, force=self.force, inputs=self.files)
            (self.folder / RECORDS).mkdir(exist_ok=True)

    def _reconstruct(self, entry: Entry) -> Record:
        """Run `reconstruct` with its log in a file. A signal is passed on, so that a solve saves itself."""
        again = ["--force" if self.force else "--resume"]
        if not self.force and entry.was_made and not entry.volume.exists():
            again.append("--force")  # for the picture that the volume left behind
        words = ["reconstruct", *self.settings, *self.resources, f"--output={entry.volume}", *again]
        stops: list[int] = []
        with entry.log.open("a+b") as file:
            file.write(f"== {time.strftime('%Y-%m-%d %H:%M:%S %Z')}\n".encode())
            file.flush()
            start = file.tell()
            line = [*PROGRAM, *words, "--no-mpi", "--json", "--", str(entry.scan)]
            with subprocess.Popen(
                line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=file
            ) as child:

                def pass_on(number: int) -> None:
                    stops.append(number)
                    child.send_signal(number)

                with on_stop_signals(pass_on):
                    printed = child.communicate()[0]
            if stops:
                raise Interrupted(stops[0])
            if child.returncode:
                file.seek(start)
                return {
                    "verdict": "failed",
                    "error": _cause(child.returncode, file.read().decode(errors="replace")),
                }
            summary = json.loads(printed.splitlines()[-1])
            file.write(
                f"Wrote {entry.volume}. The verdict is {summary['verdict']}.\n".encode(errors="replace")
            )
        return {"verdict": summary["verdict"], "summary": summary, **thumbnails(open_volume(entry.volume))}

    def _run(self, entry: Entry) -> str:
        """Make one scan's volume unless it is done, and say how that went."""
        with ExitStack() as resources:
            try:
                resources.enter_context(claimed(entry.record_path, force=True))
            except InputError as error:
                return f"left alone. {error}"
            earlier = entry.record()
            if not self.force and earlier.get("stamp") == entry.stamp(self.settings, self.files):
                return f"{earlier['verdict']}, and done already"
            try:
                record = self._reconstruct(entry)
            except (InputError, OSError) as error:
                record = {"verdict": "failed", "error": str(error)}
            if record["verdict"] != "failed":
                record["stamp"] = entry.stamp(self.settings, self.files)
            entry.save(record)
        write_report(self.entries, self.folder)
        return f"failed. {record['error']}" if "error" in record else str(record["verdict"])

    def run(self, shard: tuple[int, int] = (0, 1)) -> dict[str, Any]:
        """Run every COUNT-th scan from INDEX on, and report on all. The summary counts this shard's."""
        self._prepare_folder()
        write_report(self.entries, self.folder)
        own = self.entries[shard[0] :: shard[1]]
        for number, entry in enumerate(own, 1):
            log.info("Scan %d of %d: %s", number, len(own), entry.scan)
            log.info("%s: %s", entry.name, self._run(entry))
        if len(self.entries) == 1 and own and own[0].scan.is_dir() and own[0].record().get("error"):
            log.info(
                "If %s is a folder of several scans, name them all, as in %s.", own[0].scan, own[0].scan / "*"
            )
        counts = Counter(entry.record().get("verdict", "waiting") for entry in own)
        return {
            **{verdict: counts[verdict] for verdict in VERDICTS},
            "table": str(self.folder / TABLE),
            "page": str(self.folder / PAGE),
        }
