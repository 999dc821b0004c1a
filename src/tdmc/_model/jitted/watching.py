"""Let Ctrl-C stop any loop or recursion, and keep a recursion from overflowing the stack.

To ask for signals takes Python's lock, so a function asks only when the clock's second has changed.
"""

import ctypes
import sys
from typing import Any

from numba.core import types

from tdmc._compiler.back import interrupts
from tdmc._model.jitted.editing import Editor
from tdmc._model.jitted.native import c_function
from tdmc._model.jitted.refusal import line_at

ROUNDS_BETWEEN_LOOKS = 2**12  # at the clock, which costs as much as a few rounds of a light loop
DEEPEST = 1000  # Python's usual limit. A deeper call is left to Python, whose limit can be raised
WORD = types.int64


def _clock() -> int:
    time = ctypes.cdll.msvcrt._time64 if sys.platform == "win32" else ctypes.CDLL(None).time
    return interrupts.address(time)


def _depth_key() -> int:
    """Under which each thread keeps its depth. These parts of Python's C API need no lock."""
    key: int = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", ctypes.pythonapi))()
    ctypes.pythonapi.PyThread_tss_create(ctypes.c_void_p(key))
    return key


poll = c_function(interrupts.poller, WORD(WORD))
_seconds = c_function(_clock, WORD(WORD))
_get = c_function(lambda: interrupts.address(ctypes.pythonapi.PyThread_tss_get), WORD(WORD))
_set = c_function(
    lambda: interrupts.address(ctypes.pythonapi.PyThread_tss_set), types.int32(WORD, WORD)
)
_DEPTH = _depth_key()


def descend() -> Any:
    depth = _get(_DEPTH)
    return depth < DEEPEST and _set(_DEPTH, depth + 1) == 0


def ascend() -> None:
    _set(_DEPTH, _get(_DEPTH) - 1)


def _next(rounds: int) -> int:
    return rounds + 1


def _is_due(rounds: int) -> bool:
    return rounds & (ROUNDS_BETWEEN_LOOKS - 1) == 0


def _look(last: int, site: int) -> int:
    """The time, or -1 to stop. `last` is 0 on a call's first look."""
    now: int = _seconds(0)
    return -1 if last != 0 and now != last and poll(site) else now


def _is_time(last: int) -> bool:
    return last >= 0


class Watch:
    """The variables with which one call of a function watches the clock."""

    def __init__(self, editor: Editor) -> None:
        self._editor = editor
        self._rounds = editor.constant(0)
        self._last = editor.constant(0)

    def look(self, *, every_time: bool) -> None:
        editor = self._editor
        if every_time:
            self._look()
            return
        editor.call(_next, self._rounds, target=self._rounds)
        with editor.only_if(editor.call(_is_due, self._rounds)):
            self._look()

    def _look(self) -> None:
        editor = self._editor
        site = editor.constant(interrupts.site(line_at(editor.place)))
        editor.call(_look, self._last, site, target=self._last)
        editor.require(editor.call(_is_time, self._last))
