"""Runs as lines of JSON."""

import json
from dataclasses import asdict

from calibrating.outcomes import Reading, Run


def _whole_lines(path):
    """A kill during a write can leave part of a line at the end. That run is made again."""
    content = path.read_bytes()
    return content[: content.rfind(b"\n") + 1]


def read(path):
    runs = []
    for line in _whole_lines(path).splitlines():
        entries = json.loads(line)
        del entries["outcome"]  # written for other readers, and judged afresh here
        entries["readings"] = [Reading(**reading) for reading in entries["readings"]]
        runs.append(Run(**entries))
    return runs


def append(path, run):
    with path.open("a") as file:
        file.truncate(len(_whole_lines(path)))
        print(json.dumps({"outcome": run.outcome} | asdict(run), default=float), file=file)
