"""The labels of a result's rows, as a variable `time` and a JSON note, and back again."""

import datetime
import re
from typing import Any

import numpy as np

from tdmc._errors import warn
from tdmc._storage.netcdf import Variable

UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
Note = dict[str, Any]


def describe(rows: Any) -> tuple[Note, Variable | None]:
    """Dates are stored by the CF conventions, so that xarray shows them as dates."""
    if isinstance(rows, np.ndarray):  # plain times, which are not worth importing pandas for
        return {"name": None}, Variable(("time",), rows)
    import pandas as pd

    index = rows if isinstance(rows, pd.Index) else pd.Index(rows)
    name = index.name
    note: Note = {"name": name if isinstance(name, int | None) else str(name)}
    if isinstance(index, pd.MultiIndex):
        levels = [describe(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"levels": [[note, time and time.values.tolist()] for note, time in levels]}, None
    if isinstance(index, pd.CategoricalIndex):
        return describe(index.astype(index.categories.dtype))
    if isinstance(index, pd.PeriodIndex):
        note["period"], index = index.freqstr, index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        dated = isinstance(index, pd.DatetimeIndex)
        note["dtype"] = f"{'datetime' if dated else 'timedelta'}64[{index.unit}]"
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            note["zone"], index = _name_of_zone(index), index.tz_convert(None)
        units = {"units": UNITS[index.unit] + " since 1970-01-01" * dated}
        kind = {"calendar": "proleptic_gregorian"} if dated else {"dtype": note["dtype"]}
        return note, Variable(("time",), index.to_numpy().view(np.int64), units | kind)
    if index.dtype.kind in "iuf":
        return note, Variable(("time",), np.asarray(index.tolist()))
    if all(isinstance(label, datetime.date) for label in index):
        note["objects"] = "datetime" if isinstance(index[0], datetime.datetime) else "date"
    return note | {"text": [str(label) for label in index]}, None


def rebuild(note: Note, values: Any) -> Any:
    import pandas as pd

    if "levels" in note:
        return pd.MultiIndex.from_arrays([rebuild(*level) for level in note["levels"]])
    if "text" in note:
        kinds: dict[str, Any] = {"date": datetime.date, "datetime": datetime.datetime}
        read = kinds[note["objects"]].fromisoformat if "objects" in note else str
        return pd.Index([read(text) for text in note["text"]], name=note["name"])
    values = np.asarray(values)
    index: Any = pd.Index(values.view(note.get("dtype", values.dtype)), name=note["name"])
    if "zone" in note:
        index = _in_zone(index.tz_localize("UTC"), note["zone"])
    return index.to_period(note["period"]) if "period" in note else index


def _zone(text: str) -> Any:
    """What `str` made of a time zone, in a form that pandas takes."""
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", text):
        return f"dateutil/{file[1]}"
    if offset := re.fullmatch(r"(?:tzoffset\(.*, |pytz\.(FixedOffset)\()(-?\d+)\)", text):
        seconds = int(offset[2]) * (60 if offset[1] else 1)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    return "UTC" if text == "tzutc()" else text


def _in_zone(index: Any, text: str) -> Any:
    try:
        if (found := index.tz_convert(_zone(text))).tz is not None:
            return found
    except (LookupError, ValueError, OSError):
        pass
    warn(f"The time zone {text} is not known here, so the times are in UTC.", UserWarning)
    return index


def _name_of_zone(index: Any) -> str:
    """One under which the times read as they do now. A zone's own name may mean another zone."""
    offsets = {moment.utcoffset() for moment in index}
    fixed = [f"tzoffset(None, {offset.total_seconds():.0f})" for offset in offsets]
    is_fixed = index.tz.utcoffset(None) is not None
    for text in fixed if is_fixed and any(offsets) else [str(index.tz), *fixed]:
        try:
            if index.tz_convert(_zone(text)).tz_localize(None).equals(index.tz_localize(None)):
                return text
        except (LookupError, ValueError, OSError):
            continue
    warn(f"The time zone {index.tz} has no name, so the times are stored in UTC.", UserWarning)
    return "UTC"
