"""Rows of data for a filter: checked, named in errors, and laid out for the kernels."""

from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._errors import Error, InputError
from tdmc._jobs.filtering.clock import steps_between
from tdmc._jobs.filtering.observations import Observation
from tdmc._jobs.filtering.shared import side_by_side
from tdmc._model import Shape, digest, fits

LATE = 10  # times the span of the data. A start so far back is seldom meant, as with years from 0
# Rows seem to be left out if most gaps are alike, and one is about two of them or more.
FEWEST_GAPS = 4  # that can show what the usual one is
ALIKE = 0.15  # of the usual gap, which allows for months of 28 to 31 days
MOST = 0.7  # of the gaps
LONG = 1.75  # times the usual gap: two of them, even if they are short ones


def numeric(name: str, values: Any) -> Array:
    """Floats, with nan for whatever NumPy, pandas or Python marks as missing."""
    try:
        if hasattr(values, "iloc") and np.any(values.isna().to_numpy()):
            values = np.where(values.isna().to_numpy(), np.nan, values.to_numpy(dtype=object))
        if type(values).__name__ == "NAType":
            return np.array(np.nan)
        array = np.ma.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numbers, in rows of one shape, with nan for what is missing: {error}."
        ) from None


def _any_in_line(flags: Array) -> Any:
    """Several times faster than `any(axis=1)` on short lines."""
    return flags @ np.ones(flags.shape[1]) > 0


class Rows:
    """`labels` are the times as they were given. `first` numbers the first row, if any."""

    def __init__(
        self, labels: Any, times: Array, values: Array, inputs: Any, first: int | None
    ) -> None:
        self.labels = labels
        self.times = times
        self.first = first
        self.shape = values.shape[1:]  # of one observation
        self.values = values.reshape(len(values), -1)
        self.inputs = None if inputs is None else numeric("inputs", inputs)
        self.input_shape = None if self.inputs is None else self.inputs.shape[1:]
        self._require_one_for_each_row("times", times)
        if self.inputs is not None:
            self._require_one_for_each_row("inputs", self.inputs)

    def _require_one_for_each_row(self, name: str, given: Array) -> None:
        count = len(self.values)
        if np.shape(given)[:1] != (count,):
            found = len(given) if np.ndim(given) else "no"
            raise InputError(f"There are {count} observations, but {found} rows of {name}.")

    def blank(self, shape: Shape) -> "Rows":
        """The same times and inputs, with every observation missing."""
        values = np.full((len(self.times), *shape), np.nan)
        return Rows(self.labels, self.times, values, self.inputs, self.first)

    def where(self, row: int) -> str:
        label = self.labels[row]
        time = f"{label:.10g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
        if self.first is None:
            return f"at time {time}"
        return f"at time {time} (row {self.first + row})"

    def blame(self, row: int, error: Error) -> Error:
        """The error, with the row put at the head of its message."""
        where = self.where(row)
        error.args = (f"{where[0].upper()}{where[1:]}: {error}",)
        error.row = None if self.first is None else self.first + row
        return error

    def check(self, dynamics: Dynamics, now: float, observation: Observation) -> None:
        """Refuse the first row that a filter at the time `now` could not take in."""
        self._refuse(~np.isfinite(self.times), "the time is missing or infinite.")
        _, whole, last = steps_between(dynamics.dt, now, self.times)
        early = f"the time is before the filter's, {now:.10g}. Check t0 and the order."
        self._refuse(whole[:1] < 0, early)
        self._refuse(whole < 0, "the time is before that of the row above. Sort the rows by time.")
        infinite = _any_in_line(np.isinf(self.values))
        self._refuse(infinite, "the observation is infinite. Use nan if it is missing.")
        if self.inputs is not None:
            known = np.isfinite(self.inputs).reshape(len(self.times), -1).all(axis=1)
            self._refuse(~known, "the inputs are missing or infinite, and must be known.")
        if not dynamics._divisible:
            between = f"the time falls between two steps of dt={dynamics.dt:g}"
            self._refuse(
                last > 0,
                f"{between}, which Markov cannot cut short unless its step takes dt. To count "
                "dates in whole months or weeks, use pandas' to_period.",
            )
        if observation._integrates:
            instant = (whole + last == 0) & _any_in_line(~np.isnan(self.values))
            self._refuse(
                instant, "an increment needs time to have passed since t0 or the row above."
            )

    def late_start(self, t0: float) -> str:
        """A warning, if the times are such as years and t0 seems to have been forgotten."""
        times = self.times
        if t0 != 0 or len(times) <= 2 or not times[0] > LATE * np.ptp(times) > 0:
            return ""
        return (
            f"start is the state at t0=0, and the first observation is long after, {self.where(0)}."
            f" If start describes that time, pass t0={times[0]:.10g}."
        )

    def nothing_counted(self, t0: float) -> str:
        """A warning, if the first row reports something before any counter could rise."""
        if self.times[0] != t0 or not np.nan_to_num(self.values[0]).any():
            return ""
        return (
            f"The first observation, {self.where(0)}, is at t0, when the counters are still 0. "
            "Pass as t0 the time at which its counting began, such as one period earlier."
        )

    def skipped(self) -> str:
        """A warning, if rows seem to be left out of a regular series of counts."""
        gaps = np.diff(self.times)
        if len(gaps) < FEWEST_GAPS or not np.median(gaps):
            return ""
        ratios = gaps / np.median(gaps)
        is_regular = np.mean(abs(ratios - 1) < ALIKE) >= MOST
        long = ratios > LONG
        if not (is_regular and long.any()):
            return ""
        return (
            f"The observation {self.where(int(np.argmax(long)) + 1)} comes after a gap, and the "
            "counters add up over all of it. If it counts only the usual period, fill the gap "
            "with rows of nan."
        )

    def _refuse(self, wrong: Any, problem: str) -> None:
        if wrong.any():
            raise self.blame(int(np.argmax(wrong)), InputError(problem))

    def match(self, shape: Shape, input_shape: Shape | None) -> None:
        """Refuse rows that are unlike earlier ones, which had these shapes."""
        if not fits(self.shape, shape):
            problem = f"the observation has shape {self.shape}, and earlier ones had {shape}."
            raise self.blame(0, InputError(problem))
        if self.input_shape != input_shape:
            earlier = "none" if input_shape is None else f"inputs of shape {input_shape}"
            problem = f"the inputs must be like earlier ones, which had {earlier}."
            raise self.blame(0, InputError(problem))

    def digest(self, count: int) -> int:
        """Of the first `count` rows."""
        inputs = () if self.inputs is None else self.inputs[:count]
        values = np.nan_to_num(self.values[:count], nan=np.inf)  # a nan has many spellings in bits
        return int(digest(self.times[:count], values, inputs)[:15], 16)  # fits in an int64

    def lend_examples(self, model: Process) -> None:
        """Give the model real data to try the user's functions on."""
        missing = np.isnan(self.values) @ np.ones(self.values.shape[1])
        fullest = np.argmin(missing)
        model.example_data = {"y": np.nan_to_num(self.values[fullest]).reshape(self.shape)}
        if self.inputs is not None:
            model.example_data["inputs"] = self.inputs[0]

    def shared(
        self, dynamics: Dynamics, now: float, observation: Observation, part: slice
    ) -> Array:
        """What all walkers share of some rows, in the order of `shared.ROW`."""
        times = self.times[part]
        values = np.asfortranarray(self.values[part])  # NumPy is slow along short lines
        before, whole, last = steps_between(dynamics.dt, now, times)
        columns = [before, before, times, whole, last, _any_in_line(~np.isnan(values))]
        if self.inputs is not None:
            columns.append(self.inputs[part].reshape(len(times), -1))
        columns.append(observation._numbers(values, times - before))
        return np.ascontiguousarray(side_by_side(*columns))
