"""Notice when a function draws from a generator of its own, which tracing would freeze."""

import ctypes
import itertools
import os
import pickle
import random
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.front.language.calls import GENERATORS
from tdmc._model.inventory import reachable

MOST_PARTS = 2000  # to search for generators. The tracer also reports those that it meets
TWISTER_BYTES = 4 * 625  # the words of a Mersenne Twister, and its place among them
ROUNDS = 10  # another thread's draws fall in each run and in no pause with a chance below 4**-10


def states_of(generators: Sequence[Any]) -> list[Any]:
    return list(map(_state, generators))


def _state(generator: Any) -> Any:
    if isinstance(generator, random.SystemRandom):
        return os.urandom(16)  # it has no state to read, and never repeats
    if isinstance(generator, np.random.MT19937):  # NumPy's global one, which is slow to pickle
        return ctypes.string_at(generator.ctypes.state_address, TWISTER_BYTES)
    return pickle.dumps(generator)


def moves_a_generator(function: Any, run: Callable[[], object]) -> bool:
    """Whether `run` draws from a global generator, or from one that `function` names.

    Another thread may be drawing too. So `run` is blamed only for a generator that moves during
    every call, and never during a pause of the same length.
    """
    parts = itertools.islice(reachable(function, "", private=True), MOST_PARTS)
    named = [part for _, part in parts if isinstance(part, GENERATORS)]

    def states() -> list[Any]:
        shared = np.random.get_bit_generator()  # type: ignore[attr-defined]
        return [random.getstate(), *states_of([shared, *named])]

    def moved(action: Callable[[], object]) -> set[int]:
        before = states()
        action()
        return {k for k, (old, new) in enumerate(zip(before, states(), strict=True)) if old != new}

    suspects = set(range(2 + len(named)))
    for _ in range(ROUNDS):
        began = time.perf_counter()
        suspects &= moved(run)
        seconds = time.perf_counter() - began
        if not suspects:
            return False
        suspects -= moved(lambda pause=seconds: time.sleep(pause))  # type: ignore[misc]
    return bool(suspects)
