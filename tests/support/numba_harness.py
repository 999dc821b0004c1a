"""Run one function on the Numba path, whether or not vector code could take it."""

import inspect

import numpy as np

from tdmc._model.function import ModelFunction
from tdmc._model.jitted import Jitted
from tdmc._model.slow_path import SlowCall, reseed


def on_numba(function, shape=(), result=(), dtype=float):
    """For a function of `x`, and perhaps of `rng`."""
    parameters = ("x", "rng") if "rng" in inspect.signature(function).parameters else ("x",)
    bound = ModelFunction("step", function, parameters)
    slow = SlowCall(bound, {"x": shape, "t": ()}, ["x"], np.dtype(dtype), result, None)
    return Jitted(slow, integers=dtype is not float)


def run_on_numba(jitted, state, words=()):
    """The results, and then 1 if the function raised."""
    line = np.hstack([1.0, np.ravel(state), 0.0, np.array(words, np.uint64).view(float)])
    return jitted(line[None])


def generator(words):
    """The one that the function is given for these words."""
    return reseed(np.random.Generator(np.random.SFC64(0)), np.array(words, np.uint64))
