"""From the times that people give, dates included, to the model's time and its steps."""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics
from tdmc._errors import InputError

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
UNITS = ", ".join(map(repr, SECONDS | MONTHS))
# How a checkpoint spells its origin. pandas writes years that it cannot read, but NumPy can.
_ANY_YEAR = re.compile(r"-?[12]?\d{1,5}-\d\d-\d\dT[\d:]{8}(\.\d{6})?")
ONE_DAY = np.timedelta64(1, "D")
ONE_MONTH = np.timedelta64(1, "M")
SLIVER = 1e-9  # of a step. A time that misses a whole step by less is taken to be on it
ROUNDINGS = 8  # that a time may have been through. They outgrow a sliver when times are large


def is_date(value: Any) -> bool:
    dated = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | str
    return isinstance(value, dated) or type(value).__name__ == "Period"


def _pandas_times(values: Any) -> Any:
    """In microseconds if that loses nothing, since nanoseconds span only 292 years."""
    import pandas as pd

    durations = pd.Timedelta | np.timedelta64
    if isinstance(values, list | tuple) and all(isinstance(span, durations) for span in values):
        # From a list, pandas takes no months or years, and before version 3 no centuries.
        values = np.array([getattr(span, "asm8", span) for span in values])
    with _within_range():
        dates = _as_dates(pd.Index(values))
        if dates.unit == "ns" and dates.dropna().nanosecond.any():
            return dates
        return dates.as_unit("us")


def _as_dates(index: Any) -> Any:
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Timestamp(0).as_unit(index.unit) + index
    if index.inferred_type == "timedelta":  # pandas could not convert them
        raise OverflowError
    try:
        return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    except (TypeError, ValueError) as error:
        if all(_ANY_YEAR.fullmatch(str(text)) for text in index):
            with suppress(ValueError):
                return pd.DatetimeIndex(np.array(list(index), "datetime64[us]"))
        raise InputError(
            f"The times must all be numbers, or all dates, such as '2024-01-31': {error}"
        ) from None


@contextmanager
def _within_range() -> Iterator[None]:
    from pandas.errors import OutOfBoundsDatetime, OutOfBoundsTimedelta

    try:
        yield
    except (OutOfBoundsDatetime, OutOfBoundsTimedelta, OverflowError):
        raise InputError(
            "The times reach too far for pandas, which holds 292,000 years, or 292 if they have "
            "nanoseconds. Give them as numbers, in the model's unit of time."
        ) from None


def _months(dates: Any) -> Array:
    """Months since the first date. They are whole on its day of each month, or on each last day."""
    moments = dates.to_numpy().astype("datetime64[us]")
    day = 31 if dates[0].is_month_end else dates[0].day
    time_of_day = moments[0] - moments[0].astype("datetime64[D]")

    def whole_in(months: Array) -> Any:
        """The moment in each of these months at which the count is whole."""
        last_days = (months + ONE_MONTH).astype("datetime64[D]") - ONE_DAY
        days = months.astype("datetime64[D]") + (day - 1) * ONE_DAY
        return np.minimum(days, last_days) + time_of_day

    months = moments.astype("datetime64[M]")
    months = np.where(moments < whole_in(months), months - ONE_MONTH, months)
    before = whole_in(months)
    after = whole_in(months + ONE_MONTH)
    count = (months - months[0]) / ONE_MONTH
    return np.asarray(count + (moments - before) / (after - before))


def _numbers(name: str, values: Any) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise _not_times(name, values) from None
    if numbers.ndim != 1:
        raise _not_times(name, values)
    return numbers


def _not_times(name: str, values: Any) -> InputError:
    return InputError(f"{name} must be given in numbers or in dates, not as {values!r}.")


class Clock:
    """Process time 0 is the date `t0`, or the first date if `t0` is not a date."""

    def __init__(self, dynamics: Dynamics, t0: Any, unit: str | None) -> None:
        self.dynamics = dynamics
        self.unit = None if unit is None else str(unit).removesuffix("s")
        if self.unit is not None and self.unit not in SECONDS | MONTHS:
            raise InputError(f"time_unit must be one of {UNITS}, not {unit!r}.")
        self.t0 = str(t0)
        self.origin: Any = None  # an index that holds the date of time 0, once that is known
        self.start = 0.0  # the process time of t0
        if is_date(t0):
            self.origin = _pandas_times([t0])
        else:
            self.start = float(_numbers("t0", [t0])[0])
        if not np.isfinite(self.start):
            raise _not_times("t0", [t0])

    def read(self, times: Any) -> Array:
        """Process times. A missing one is nan."""
        if not len(times):
            return _numbers("times", times)
        if is_date(next(iter(times))):
            return self._read_dates(times)
        if self.origin is not None:
            raise InputError("This filter counts in dates, so its times must be dates too.")
        return _numbers("times", times)

    def _read_dates(self, times: Any) -> Array:
        """The first ones fix the origin and the unit, if those were not given."""
        dates = _pandas_times(times)
        origin = dates[:1] if self.origin is None else self.origin
        if self.origin is None and self.start:
            raise InputError(f"The times are dates, so t0 must be a date too, not {self.start:g}.")
        if (origin.tz is None) != (dates.tz is None):
            raise InputError("Either t0 and all the times must have a time zone, or none of them.")
        with _within_range():
            first = origin if origin.tz is None else origin.tz_convert(dates.tz)
            finest = "ns" if "ns" in (first.unit, dates.unit) else "us"
            dates = first.as_unit(finest).append(dates.as_unit(finest))
            self.unit = self.unit or self._evident_unit(dates)
            self.origin = origin
            return self._elapsed(dates, self.unit)[1:]

    def _elapsed(self, dates: Any, unit: str) -> Array:
        if unit in MONTHS:
            return np.asarray(_months(dates.tz_localize(None)) / MONTHS[unit])
        is_whole_days = self.dynamics.dt * SECONDS[unit] % SECONDS["day"] == 0
        if is_whole_days and not self.dynamics._divisible:
            dates = dates.tz_localize(None)  # steps of whole days go by the clock on the wall
        return np.asarray((dates - dates[0]).total_seconds() / SECONDS[unit])

    def _evident_unit(self, dates: Any) -> str:
        """If dt is 1 and the rows lie one calendar unit apart, the model can mean nothing else."""
        candidates = SECONDS | MONTHS if self.dynamics.dt == 1 else {}
        for unit in candidates:
            gaps = np.diff(self._elapsed(dates.dropna().sort_values(), unit))
            if (gaps == np.rint(gaps)).all() and (gaps == 1).any():
                return unit
        raise InputError(
            "The times are dates, so say what one unit of the model's time is, with time_unit= "
            f"one of {UNITS}."
        )


class Gaps(NamedTuple):
    """For each time: the time before it, the whole steps between, and any shorter last step."""

    before: Array
    whole_steps: Array
    last_step: Array


def steps_between(dt: float, now: float, times: Array) -> Gaps:
    before = np.append(now, times[:-1])
    count = (times - before) / dt
    rounding = SLIVER + ROUNDINGS * np.finfo(float).eps * np.abs(times) / dt
    whole = np.floor(count + rounding)
    last = np.where(count - whole > rounding, times - before - whole * dt, 0.0)
    return Gaps(before, whole, last)
