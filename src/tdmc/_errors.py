"""The errors and warnings that the library raises on purpose."""

import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE = str(Path(__file__).parent) + os.sep


class Error(Exception):
    """The base of every error that tdmc raises on purpose."""

    row: int | None = None  # of a filter's observations, from 0


class InputError(Error, ValueError):
    """An argument is of the wrong kind, out of range, or at odds with another."""


class ModelError(Error):
    """One of the model's functions gave something that cannot be used, at `time` in `state`."""

    time: float | None = None
    state: Any = None


class PopulationError(Error):
    """The walkers died out, or multiplied past `max_population`."""


class FileError(Error):
    """A result or a checkpoint cannot be read or written, or belongs to another run."""


class SpeedWarning(UserWarning):
    """A function could not be compiled. The answer is right, but slow to come."""


class AccuracyWarning(UserWarning):
    """The value or its error bar should not be trusted. Each kind of doubt has a subclass."""


class BudgetWarning(AccuracyWarning):
    """`max_seconds` or `max_walker_steps` ended the run before it had done what was asked."""


class SampleSizeWarning(AccuracyWarning):
    """Too few families, walkers or draws carry the estimate, or none does."""


class HeavyTailWarning(AccuracyWarning):
    """A few samples are far larger than the rest, so still larger ones may have gone unseen."""


class MissedRouteWarning(AccuracyWarning):
    """There is a route to a rare event that the steering neglects."""


class DegeneracyWarning(AccuracyWarning):
    """A filter's walkers have collapsed onto a few, or have lost track of the data."""


class ConvergenceWarning(AccuracyWarning):
    """A run, a chain or a search has not settled, or several of them disagree."""


class BiasWarning(AccuracyWarning):
    """The population's size, the time step or the branching rule shifts the value."""


class ModelWarning(AccuracyWarning):
    """The model, the data or the bounds may not be what was meant, or may not suit the method."""


class RoundingWarning(AccuracyWarning):
    """Floating-point numbers cannot hold the result, or a part of the model, exactly enough."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's program that called the library."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    level = 2 + max(k for k, file in enumerate(files) if file.startswith(PACKAGE))
    warnings.warn(message, category, stacklevel=level)


def attempt(run: Callable[[], Any]) -> Any:
    """The result of `run`, or the exception that it raised."""
    with np.errstate(all="ignore"):
        try:
            return run()
        except Exception as error:
            return error


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero, or an error that names it."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def whole(name: str, value: object, *, least: int = 1) -> int:
    """`value` as an int (1e6 will do), or an error that names it."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
