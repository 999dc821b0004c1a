"""A journal of the work that a job has done, saved as it goes.

A job is a deterministic program. To resume, it runs again from the top, and takes from the journal
each piece of work that is already there.
"""

import json
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._errors import FileError, InputError, warn
from tdmc._model import is_identity, same_function
from tdmc._storage import Contents, Entry, FilePath, Reservation, Result, netcdf

FIRST_SECONDS, LATER_SECONDS = 2.0, 10.0
REST = 200  # times as long as a save took, before the next: so saving costs at most 0.5 %


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {path!r}.")
    return Path(path).absolute()  # the job may outlast a change of folder


def _same(a: Any, b: Any) -> bool:
    return same_function(a, b) if is_identity(a) and is_identity(b) else bool(a == b)


def refuse_differences(path: FilePath, saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    def describe(name: str) -> str:
        there, here = saved.get(name), given.get(name)
        if isinstance(there, dict) and isinstance(here, dict):
            return f"{name} is different"
        shown = ("given" if isinstance(value, dict) else repr(value) for value in (there, here))
        return "{} is {} there, and {} here".format(name, *shown)

    given = json.loads(json.dumps(given))
    names = ["job"] if saved.get("job") != given["job"] else list({**saved, **given})
    if found := [describe(name) for name in names if not _same(saved.get(name), given.get(name))]:
        raise FileError(
            f"{path} is the checkpoint of another run: {'; '.join(found)}. It is left as it was. "
            "Repeat that call, or name another file."
        )


def read(path: FilePath) -> Contents:
    contents = netcdf.read(path)
    if "identity" not in contents.notes:
        raise FileError(f"{path} is a saved result, not a checkpoint. It is left as it was.")
    return contents


def extended(pieces: list[Entry], entry: Entry, growing: Collection[str]) -> list[Entry]:
    """An entry in pieces, with its `growing` arrays added to and its others replaced."""
    if not growing or not pieces:
        return [entry]
    return [*pieces[:-1], {key: pieces[-1][key] for key in growing}, entry]


def joined(pieces: list[Entry]) -> Entry:
    growing = pieces[0] if len(pieces) > 1 else ()
    return pieces[-1] | {key: np.concatenate([piece[key] for piece in pieces]) for key in growing}


class Checkpoint:
    """With no path it keeps nothing. `status` tells a reader how far the job has got."""

    def __init__(self, path: FilePath | None, status: Callable[[], dict[str, Any]]) -> None:
        self.path = None if path is None else as_path("checkpoint", path)
        self._status = status
        self.saved: Contents | None = None
        if self.path is not None:
            self._reservation = Reservation(self.path, exclusive=True)
            self.saved = read(self.path) if self.path.exists() else None
        # An entry is a list of pieces to be joined. Lists are replaced, and never changed in place,
        # so that the thread that saves always sees whole entries.
        journal = self.saved.journal if self.saved else {}
        self._entries = {name: [entry] for name, entry in journal.items()}
        self.notes: dict[str, Any] = {}
        self._has_news = False  # until it has, a file from an earlier run is left as it is
        self._stop = threading.Event()
        self._saver: threading.Thread | None = None
        self._old_handler: Any = None

    def get(self, name: str) -> Entry | None:
        return joined(self._entries[name]) if name in self._entries else None

    def put(self, name: str, entry: Mapping[str, Any], *, growing: Collection[str] = ()) -> None:
        if self.path is not None:
            arrays, self._has_news = {key: np.asarray(a) for key, a in entry.items()}, True
            self._entries[name] = extended(self._entries.get(name, []), arrays, growing)

    def claim(self, notes: dict[str, Any]) -> None:
        """Refuse a file from another run."""
        if self.path is not None and self.saved is not None:
            refuse_differences(self.path, self.saved.notes["identity"], notes["identity"])
        self.notes = notes

    def start(self) -> None:
        """Hold the file and save from now on, and treat SIGTERM as Ctrl-C is treated."""
        if self.path is None:
            return
        self._reservation.take()
        try:
            if self.saved is None:
                self.save()  # so that a bad path is known before any work is at stake
        except BaseException:
            self._reservation.release()
            raise
        self._saver = threading.Thread(target=self._keep_saving, daemon=True)
        self._saver.start()
        on_main_thread = threading.current_thread() is threading.main_thread()
        if on_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            self._old_handler = signal.signal(signal.SIGTERM, _terminate)

    def _keep_saving(self) -> None:
        pause, warned = FIRST_SECONDS, False
        while not self._stop.wait(pause):
            began = time.monotonic()
            warned |= not self._try_to_save(None, quietly=warned)
            pause = max(LATER_SECONDS, REST * (time.monotonic() - began))

    def close(self, result: Result | None) -> None:
        if self._saver is None:
            return
        self._stop.set()
        try:
            self._saver.join()
            self._try_to_save(result, quietly=False)
        finally:
            self._reservation.release()
            if self._old_handler is not None:
                signal.signal(signal.SIGTERM, self._old_handler)

    def _try_to_save(self, result: Result | None, *, quietly: bool) -> bool:
        """A full disk must not cost the work that is still in memory."""
        try:
            if self._has_news or result is not None:
                self.save(result)
        except FileError as error:
            if not quietly:
                warn(f"{error} The run itself is unaffected.", UserWarning)
            return False
        return True

    def save(self, result: Result | None = None) -> None:
        assert self.path is not None
        contents = Contents({}) if result is None else result._contents()
        contents.notes |= self.notes | {"status": self._status() | {"saved": time.time()}}
        contents.journal = {name: joined(pieces) for name, pieces in list(self._entries.items())}
        netcdf.write(self.path, contents)


def _terminate(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
