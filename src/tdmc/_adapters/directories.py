"""A directory for each worker, for an engine that works through files."""

import contextlib
import os
import socket
from collections.abc import Callable, Iterable
from pathlib import Path

from tdmc._model import files_touched

WORKERS = "tdmc-workers"


def _times_of_change(folder: str) -> dict[str, list[int]]:
    """Of the folder itself, and of each entry, with what that holds directly."""
    found = {}
    with contextlib.suppress(OSError):
        found[""] = [os.stat(folder).st_mtime_ns]
        for entry in Path(folder).iterdir():
            with contextlib.suppress(OSError):
                held = sorted(entry.iterdir()) if entry.is_dir() else []
                found[entry.name] = [path.stat().st_mtime_ns for path in (entry, *held)]
    return found


def inputs_in(folders: Iterable[str], calculate: Callable[[], None]) -> dict[str, list[str]]:
    """For each folder that a calculation works in: the entries that it leaves as they were."""
    before = {folder: _times_of_change(folder) for folder in folders}
    with files_touched() as touched:
        calculate()
    found = {}
    for folder, earlier in before.items():
        later, real = _times_of_change(folder), os.path.realpath(folder)
        inside = (Path(path) for path in touched.written if Path(path).is_relative_to(real))
        outputs = {path.relative_to(real).parts[0] for path in inside}
        outputs |= {name for name in later if later[name] != earlier.get(name)}
        if outputs:
            found[folder] = sorted(later.keys() - outputs - {"", WORKERS})
    return found


def of_this_process(folder: str, inputs: list[str]) -> Path:
    """A directory within `folder`, with links to the inputs there."""
    own = Path(folder, WORKERS, f"{socket.gethostname()}-{os.getpid()}")
    own.mkdir(parents=True, exist_ok=True)
    for entry in own.iterdir():
        if entry.is_symlink() and entry.name not in inputs:
            entry.unlink(missing_ok=True)
    for name in inputs:
        with contextlib.suppress(FileExistsError):
            (own / name).symlink_to(Path(folder, name))
    return own
