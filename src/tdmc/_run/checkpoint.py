"""The ledgers of a job's tasks, saved to a file as it goes."""

import json
import os
import signal
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tdmc._errors import FileError, InputError, warn
from tdmc._model import is_identity, same_function
from tdmc._run.ledger import Ledger
from tdmc._run.migration import upgraded
from tdmc._storage import Contents, FilePath, Reservation, Result, netcdf

FIRST_SECONDS = 2.0  # until the first save of work, so that there is soon something to look at
LATER_SECONDS = 10.0  # at least, between later saves. It is what a kill can lose
REST = 200  # times as long as a save took, before the next: so saving costs at most 0.5 %


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {path!r}.")
    return Path(path).absolute()  # the job may outlast a change of folder


def _same(a: Any, b: Any) -> bool:
    return same_function(a, b) if is_identity(a) and is_identity(b) else bool(a == b)


def _difference(name: str, there: Any, here: Any) -> str:
    """A dict stands for a function, a seed or a digest, and would mean nothing to the reader."""
    if isinstance(there, dict) and isinstance(here, dict):
        return f"{name} is different"
    shown = ("given" if isinstance(value, dict) else repr(value) for value in (there, here))
    return "{} is {} there, and {} here".format(name, *shown)


def refuse_differences(path: FilePath, saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    given = json.loads(json.dumps(given))  # as it would come back from the file
    is_another_job = saved.get("job") != given["job"]
    names = ["job"] if is_another_job else list({**saved, **given})
    found = [
        _difference(name, saved.get(name), given.get(name))
        for name in names
        if not _same(saved.get(name), given.get(name))
    ]
    if found:
        raise FileError(
            f"{path} is the checkpoint of another run: {'; '.join(found)}. It is left as it was. "
            "Repeat that call, or name another file."
        )


def read(path: FilePath) -> Contents:
    contents = netcdf.read(path)
    if "identity" not in contents.notes:
        raise FileError(f"{path} is a saved result, not a checkpoint. It is left as it was.")
    return upgraded(contents)


class Checkpoint:
    """With no path it keeps nothing. `status` tells a reader how far the job has got."""

    def __init__(self, path: FilePath | None, status: Callable[[], dict[str, Any]]) -> None:
        self.path = None if path is None else as_path("checkpoint", path)
        self.notes: dict[str, Any] = {}
        self.saved_notes: dict[str, Any] = {}  # those of the file that was there
        self.has_news = False  # until it has, a file from an earlier run is left as it is
        self._status = status
        self._ledgers: dict[str, Ledger] = {}
        self._stop = threading.Event()
        self._saver: threading.Thread | None = None
        self._old_handler: Any = None
        if self.path is None:
            return
        self._reservation = Reservation(self.path, exclusive=True)
        if self.path.exists():
            saved = read(self.path)
            self.saved_notes = saved.notes
            self._ledgers = {name: Ledger.of(entry) for name, entry in saved.journal.items()}

    def ledger(self, name: str) -> Ledger:
        return Ledger() if self.path is None else self._ledgers.setdefault(name, Ledger())

    def claim(self, notes: dict[str, Any]) -> None:
        """Refuse a file from another run."""
        if self.path is not None and self.saved_notes:
            refuse_differences(self.path, self.saved_notes["identity"], notes["identity"])
        self.notes = notes

    def start(self) -> None:
        """Hold the file and save from now on, and treat SIGTERM as Ctrl-C is treated."""
        if self.path is None:
            return
        self._reservation.take()
        try:
            if not self.saved_notes:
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
        pause = FIRST_SECONDS
        warned = False
        while not self._stop.wait(pause):
            began = time.monotonic()
            if not self._try_to_save(None, quietly=warned):
                warned = True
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
        """Gives whether all is saved. A full disk must not cost the work that is in memory."""
        try:
            if self.has_news or result is not None:
                self.save(result)
        except FileError as error:
            if not quietly:
                warn(f"{error} The run itself is unaffected.", UserWarning)
            return False
        return True

    def save(self, result: Result | None = None) -> None:
        assert self.path is not None
        contents = Contents({}) if result is None else result._contents()
        status = self._status() | {"saved": time.time()}
        contents.notes |= self.notes | {"status": status}
        ledgers = list(self._ledgers.items())  # a copy, since the job's thread may add to them
        contents.journal = {name: ledger.entry() for name, ledger in ledgers if ledger}
        netcdf.write(self.path, contents)


def _terminate(number: int, frame: object) -> None:
    raise SystemExit(128 + number)  # the status that a shell gives a process ended by a signal
