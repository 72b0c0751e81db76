"""Measures how soon the preview's server answers a change, at three heights of a large scan."""

import json
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from statistics import median
from urllib.request import ProxyHandler, build_opener

from benchmarks.ours import Rows
from benchmarks.scans import write_job

SHAPE = (720, 1000, 1000)
CHANGES = [
    {},
    {"axis": 501.0},
    {"tilt": 0.5},
    {"hardening": 0.1},
    {"rings": True},
    {"rings": True, "axis": 499.0},
]


def ask(address: str, body: dict | None = None) -> tuple[float, dict]:
    """The seconds that a request takes, and the facts that come back."""
    started = time.monotonic()
    with build_opener(ProxyHandler({})).open(address, body and json.dumps(body).encode()) as response:
        data = response.read()
        return time.monotonic() - started, json.loads(response.headers.get("X-Image", data))


def preview(_: Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        write_job(folder, *SHAPE, gain_error=0.01, method="fdk")
        job = ["scan.h5", "-c", "job.yaml", "--backend=cpu", "--threads=2"]
        line = [sys.executable, "-m", "cbct_mbir", "preview", *job, "--no-browser", "--json"]
        started = time.monotonic()
        with subprocess.Popen(line, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            try:
                address = json.loads(server.stdout.readline())["address"]
                yield "Loading the preview, 720 views of 1000 x 1000", f"{time.monotonic() - started:.0f} s"
                top = ask(f"{address}scan")[1]["heights"]["max"]
                for share in (0, 0.2, 0.8):
                    first, full, drafts = [], [], 0
                    for choices in CHANGES:
                        asked = {"choices": choices, "height_mm": share * top}
                        seconds, facts = ask(f"{address}slice", {**asked, "is_quick": True})
                        first.append(seconds)
                        full.append(ask(f"{address}slice", asked)[0] if facts["is_draft"] else seconds)
                        drafts += facts["is_draft"]
                    yield (
                        f"Six slices, {share:.0%} of the way to the top",
                        f"first slice in {median(first):.2f} s, at most {max(first):.2f}; "
                        f"{drafts} were drafts; in full in {median(full):.2f} s, at most {max(full):.2f}",
                    )
            finally:
                server.terminate()
