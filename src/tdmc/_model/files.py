"""Watch which files an outside code writes and reads, so that workers do not share one.

Only an audit hook can see that, and Python cannot remove a hook. So it is added only when a model
that calls outside code is first sent to workers.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

_thread = threading.local()


@dataclass
class Touched:
    written: set[str] = field(default_factory=set)  # appending to a log does not count
    read: set[str] = field(default_factory=set)
    runs_a_program: bool = False

    @property
    def passed_on(self) -> set[str]:
        """The files that were written, and then read back or left for a program to read."""
        return self.written if self.runs_a_program else self.written & self.read


def _audit(event: str, args: tuple[Any, ...]) -> None:
    if event not in ("open", "os.rename", "subprocess.Popen", "os.system"):
        return
    for touched in getattr(_thread, "watching", ()):
        if event not in ("open", "os.rename"):
            touched.runs_a_program = True
        elif not isinstance(name := args[event == "os.rename"], int):
            flags = args[2] if event == "open" else os.O_WRONLY
            path = os.path.realpath(os.fsdecode(name))
            if flags & os.O_APPEND or path == os.devnull or "__pycache__" in path:
                continue
            (touched.written if flags & (os.O_WRONLY | os.O_RDWR) else touched.read).add(path)


@cache
def _listen() -> None:
    sys.addaudithook(_audit)


@contextmanager
def files_touched() -> Iterator[Touched]:
    _listen()
    watching = vars(_thread).setdefault("watching", [])
    watching.append(Touched())
    try:
        yield watching[-1]
    finally:
        watching.pop()
