"""One process at a time may write a file. Readers need no lock, since the file is replaced whole.

The lock is the system's record lock on a hidden file beside it, which says who holds it. Such a
lock ends with its process, however that ends, and a forked child does not inherit it. Where none
can be had, writers go on without: each has a draft of its own, so the file still stays whole.
"""

import contextlib
import errno
import glob
import hashlib
import os
import socket
import sys
import threading
import time
import uuid
import weakref
from collections import Counter
from pathlib import Path
from typing import Any, Self

from tdmc._errors import FileError

PATIENCE = 2.0  # seconds: enough for another's save to end, or for a killed job to go
POLL = 0.005  # seconds between tries
IDLE_DRAFT = 600  # seconds without a write, after which a draft has surely been abandoned
LONGEST_NAME = 200  # bytes, which leaves room for our endings within the usual 255
NOTE_BYTES = 1000  # the byte after these is the one locked, since Windows lets no one read it
NO_LINKS = getattr(os, "O_NOFOLLOW", 0)


class _Process:
    """The system knows one lock to a process, and ends it if any descriptor of the file closes."""

    def __init__(self) -> None:
        self.guard = threading.RLock()  # the garbage collector may release a lock at any time
        self.users = Counter[Path]()
        self.descriptors: dict[Path, int | None] = {}
        self.jobs: dict[Path, str] = {}


_process = _Process()


def _forget_the_parents_locks() -> None:
    global _process
    for descriptor in _process.descriptors.values():
        if descriptor is not None:
            os.close(descriptor)
    _process = _Process()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_the_parents_locks)


class Lock:
    """Held until it is released or collected. The locks of one process share a file, unless both
    are `exclusive`. A copy of a lock, by pickle or by fork, is not held."""

    def __init__(self, path: str | os.PathLike[str], *, exclusive: bool = False) -> None:
        self._path = path
        self._exclusive = exclusive
        self._owner: _Process | None = None
        self.target = Path(os.path.realpath(path))

    @property
    def held(self) -> bool:
        return self._owner is _process

    def acquire(self) -> None:
        """Raises a FileError that names the holder."""
        deadline = time.monotonic() + PATIENCE
        while holder := self._try():
            if time.monotonic() >= deadline:
                raise FileError(
                    f"{self._path} is in use by {holder}. It is left as it was. "
                    "Wait for that job to end, or stop it, or name another file."
                )
            time.sleep(POLL)

    def release(self) -> None:
        if self.held:
            self._owner = None
            self._leave()

    def new_draft(self) -> Path:
        """A name that no other writer has. After a crash, the next holder removes that file."""
        return _beside(self.target, f"{uuid.uuid4().hex}.part")

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owner": None, "_leave": None}

    def _try(self) -> str | None:
        """Who is in the way, if anyone."""
        process = _process
        target = self.target
        with process.guard:
            if self._exclusive and target in process.jobs:
                return f"another job of this {process.jobs[target]}"
            process.users[target] += 1
            if self._exclusive:
                process.jobs[target] = _this_process()
            self._leave = weakref.finalize(self, _leave, process, target, self._exclusive)
            try:
                if target not in process.descriptors:
                    process.descriptors[target] = _take(target)
            except _BusyError as busy:
                self._leave()
                return str(busy) or "another process"
            self._owner = process
        return None


class _BusyError(Exception):
    """Its text is the holder's note."""


def _this_process() -> str:
    since = time.strftime("%Y-%m-%d %H:%M:%S %z")
    return f"process {os.getpid()} on {socket.gethostname()}, since {since}"


def _beside(target: Path, ending: str) -> Path:
    name = os.fsencode(target.name)
    stem = target.name if len(name) <= LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return target.parent / f".{stem}.{ending}"


def _take(target: Path) -> int | None:
    """The descriptor of the lock's file, or None if we may not write one."""
    file = _beside(target, "lock")
    try:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT | NO_LINKS, 0o666)
    except OSError:
        _defer_to_another_user(file)
        return None
    try:
        enforced = _lock(descriptor, writing=True)
        if not _is_at(descriptor, file):
            raise _BusyError  # its holder removed it after we opened it
    except BaseException:
        os.close(descriptor)
        raise
    with contextlib.suppress(OSError):  # a full disk is for the save to report
        if _note(descriptor):  # the last holder did not clear up
            _clear_drafts(target, enforced)
        os.ftruncate(descriptor, 0)
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, _this_process().encode())
    return descriptor


def _defer_to_another_user(file: Path) -> None:
    with contextlib.suppress(OSError), open(os.open(file, os.O_RDONLY | NO_LINKS), "rb") as theirs:
        _lock(theirs.fileno(), writing=False)


def _lock(descriptor: int, *, writing: bool) -> bool:
    """Whether the file system has locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, NOTE_BYTES, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            kind = fcntl.LOCK_EX if writing else fcntl.LOCK_SH
            fcntl.lockf(descriptor, kind | fcntl.LOCK_NB, 1, NOTE_BYTES)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise _BusyError(_note(descriptor)) from None
        return False
    return True


def _note(descriptor: int) -> str:
    try:
        os.lseek(descriptor, 0, os.SEEK_SET)
        return os.read(descriptor, NOTE_BYTES).decode(errors="replace")
    except OSError:  # on a network, a file that another host has just removed
        return ""


def _is_at(descriptor: int, file: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(file))
    except OSError:
        return False


def _clear_drafts(target: Path, enforced: bool) -> None:
    """Unless the lock is enforced, a recent draft may be a live writer's."""
    pattern = glob.escape(_beside(target, "").name) + "[0-9a-f]" * 32 + ".part"
    for draft in target.parent.glob(pattern):
        with contextlib.suppress(OSError):
            if enforced or time.time() - draft.stat().st_mtime > IDLE_DRAFT:
                draft.unlink()


def _leave(process: _Process, target: Path, exclusive: bool) -> None:
    if process is not _process:
        return
    with process.guard:
        if exclusive:
            del process.jobs[target]
        process.users[target] -= 1
        if process.users[target]:
            return
        del process.users[target]
        if (descriptor := process.descriptors.pop(target, None)) is not None:
            _remove(descriptor, _beside(target, "lock"))


def _remove(descriptor: int, file: Path) -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.close(descriptor)
            file.unlink()  # refused if anyone has opened it since
        else:
            try:
                if _is_at(descriptor, file):
                    file.unlink()  # while it is locked, or it might be the next holder's
            finally:
                os.close(descriptor)
