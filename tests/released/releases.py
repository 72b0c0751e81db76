"""The folders that `record.py` made, one for each release."""

import json
from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parents[1].glob("formats/*/*/surface.json"))
OLDER = {"9bac8d0", "d386d94"}  # all but the newest; `make test-releases` replays their commands
(NEWEST,) = (release for release in RELEASES if release.name not in OLDER)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def runs_of(command=""):
    """The release, output, command line and summary of every recorded run of this command."""
    return [
        (release, name, run["command"], run["summary"])
        for release in RELEASES
        for name, run in recorded(release, "runs")["runs"].items()
        if run["command"].startswith(command)
    ]
