"""The function that a kernel calls: it unpacks each walker's arguments, and runs Numba's code."""

import contextlib
import copy
import ctypes
import math
import warnings
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from numba.core import types

from tdmc._compiler import Array
from tdmc._compiler.back import interrupts
from tdmc._errors import SpeedWarning
from tdmc._model.jitted import draws, watching
from tdmc._model.jitted.editing import OPTIONS
from tdmc._model.jitted.native import c_function, pointer_to
from tdmc._model.jitted.pipeline import jit
from tdmc._model.jitted.refusal import RefusedError, in_one_line
from tdmc._model.jitted.snapshot import Snapshot
from tdmc._model.jitted.unpacking import Unpacking, deliver
from tdmc._model.slow_path import SlowCall

MANY_REPEATS = 50_000  # take Python a few seconds
DONE, FAILED = 0, 1
_NUMBERS = ctypes.POINTER(ctypes.c_double)
_REPEAT = ctypes.CFUNCTYPE(None, _NUMBERS, _NUMBERS, *[ctypes.c_int64] * 3)

_ENTRY = """
def attempt(line, spare, words, found, lane):
    {unpacking}
    return deliver({call}, shape, found, lane)

def entry(arguments, results, stride, result_stride, walkers):
    table = carray(arguments, (columns, stride))
    found = carray(results, (size + 1, result_stride))
    line = np.empty(columns)
    spare = np.empty(columns)
    words = np.empty(WORDS, np.int64)
    stopped = carray(stop_flag(), 1)
    for lane in range(walkers):
        usable = table[0, lane] == 1
        for k in range(columns):
            line[k] = table[k, lane]
        for k in range(last_state):
            usable &= abs(line[k]) < np.inf
        found[size, lane] = FAILED if usable else DONE
        if not usable or (stopped[0] and poll(nowhere)):
            continue
        done = False
        try:
            done = attempt(line, spare, words, found, lane)
        except Exception:
            pass
        if done:
            found[size, lane] = DONE
        elif poll(nowhere):
            stopped[0] = 1
        else:
            stopped[0] = 0
            repeat(arguments, results, stride, result_stride, lane)
"""


class Jitted:
    """Takes the table of a `SlowCall`, and gives its results and then 1 if the function raised.

    With `integers`, the state is given in the model's own type, and not as floats.
    """

    def __init__(self, slow: SlowCall, *, integers: bool) -> None:
        self.slow = slow
        self.integers = integers
        self.repeats = 0  # the calls that Python had to repeat

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Jitted, integers=self.integers), (self.slow,)

    @cached_property
    def _snapshot(self) -> tuple[Any, str]:
        snapshot = Snapshot()
        return snapshot.of(self.slow.function.function), snapshot.digest

    @property
    def constants(self) -> str:
        """A digest of every value that is built into the code."""
        return self._snapshot[1]

    @cached_property
    def frozen(self) -> SlowCall:
        """Runs in Python just what was compiled, and so raises the error behind a failure."""
        frozen = copy.copy(self.slow)
        frozen.function = copy.copy(frozen.function)
        frozen.function.function = self._snapshot[0]
        return frozen

    @cached_property
    def compiled(self) -> Any:
        """Raises a `RefusedError` if the function must be left to Python."""
        if numba.config.BOUNDSCHECK == 0:
            raise RefusedError("NUMBA_BOUNDSCHECK=0 turns off its checks")
        pointer = types.CPointer(types.float64)
        signature = types.void(pointer, pointer, *[types.int64] * 3)
        try:
            with warnings.catch_warnings(action="ignore"):
                return numba.cfunc(signature, error_model="numpy")(self._entry(signature))
        except Exception as error:
            raise in_one_line(error) from error

    def _entry(self, signature: Any) -> Any:
        unpacking = Unpacking(self.slow, Snapshot(jit).of(self._snapshot[0]), self.integers)
        self._columns = unpacking.columns
        self._callback = _REPEAT(self._repeat)
        self._stopped = ctypes.c_int64(0)  # spares the later walkers a second each after Ctrl-C
        repeat = interrupts.address(self._callback)
        names = unpacking.names | {
            "np": np,
            "carray": numba.carray,
            "poll": watching.poll,
            "nowhere": interrupts.site(""),
            "repeat": c_function(lambda: repeat, signature.replace(return_type=types.int8)),
            "stop_flag": pointer_to(self._stopped),
            "deliver": deliver,
            "shape": self.slow.result_shape,
            "size": math.prod(self.slow.result_shape),
            "columns": unpacking.columns,
            "last_state": unpacking.last_state,
            "WORDS": draws.WORDS,
            "DONE": DONE,
            "FAILED": FAILED,
        }
        exec(_ENTRY.format(unpacking="\n    ".join(unpacking.lines), call=unpacking.call), names)
        names["attempt"] = numba.njit(names["attempt"], **OPTIONS)
        return names["entry"]

    def _repeat(self, arguments: Any, results: Any, stride: int, width: int, lane: int) -> None:
        """Python's answer for one walker. If it raises too, the walker stays marked as failed."""
        try:
            line = np.array([arguments[k * stride + lane] for k in range(self._columns)])
            with contextlib.suppress(Exception):
                for k, value in enumerate([*self.frozen(line[None])[0], DONE]):
                    results[k * width + lane] = value
            self.repeats += 1
            if self.repeats == MANY_REPEATS:
                self._warn()
        except BaseException as error:
            interrupts.keep(error)
            results[math.prod(self.slow.result_shape) * width + lane] = FAILED

    def _warn(self) -> None:
        warnings.warn(
            f"{self.slow.function} often meets a value on which Numba may differ from NumPy, such "
            "as a divisor of 0, a nan or a vast integer, or it raises and catches an exception. "
            "Python repeats each such call, hundreds of times more slowly. Test for it first.",
            SpeedWarning,
            stacklevel=1,
        )

    @property
    def address(self) -> int:
        return int(self.compiled.address)

    def __call__(self, table: Array) -> Array:
        """For one walker."""
        line = np.array(table[0])
        found = np.zeros(math.prod(self.slow.result_shape) + 1)
        self.compiled.ctypes(line.ctypes.data_as(_NUMBERS), found.ctypes.data_as(_NUMBERS), 1, 1, 1)
        interrupts.raise_any()
        return found


def is_disabled() -> bool:
    return bool(numba.config.DISABLE_JIT)
