"""A time series from a CSV, TSV or .xlsx file, as people save them."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tdmc._cli.tables import dates, times, weeks
from tdmc._cli.tables.cells import Column, Row, Settings, as_text, name_rows
from tdmc._cli.tables.columns import Columns
from tdmc._cli.tables.delimited import check_widths, read_delimited
from tdmc._cli.tables.layout import data_rows, split_header
from tdmc._cli.tables.numerals import decimal_mark, digits, read_numbers
from tdmc._cli.tables.workbooks import read_workbook
from tdmc._errors import InputError

CHOICES = {"decimal": (".", ","), "date_order": dates.ORDERS, "weeks": tuple(weeks.SYSTEMS)}
_CODE_FOR_MISSING = re.compile(r"(-99+|999+)(\.9+)?|-9\.99+|99\.9+|-?1e\+[23]\d")


@dataclass(frozen=True)
class Table:
    """A time series, in order of time."""

    frame: pd.DataFrame  # floats, nan where missing, indexed by floats or dates
    rows: tuple[int, ...]  # the row of the file, from 1, that each line of the frame came from
    notes: tuple[str, ...]  # what was assumed, left out or moved


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """The options are those of `Settings`. If one is needed, the error names it."""
    settings, notes = Settings(**options), list[str]()
    for name, choices in CHOICES.items():
        if (given := getattr(settings, name)) not in (None, *choices):
            raise InputError(f"--{name.replace('_', '-')} must be one of {choices}, not {given!r}.")
    try:
        rows, delimiter = _read_rows(Path(path), settings, notes)
        name, moments, values = _select(rows, delimiter, settings, notes)
        frame = _parse(name, moments, values, delimiter, settings, notes)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    numbers = np.array([row for row, _ in moments])
    _note_oddities(frame, numbers, notes)
    order = frame.index.argsort(kind="stable")
    return Table(frame.iloc[order], tuple(numbers[order].tolist()), tuple(dict.fromkeys(notes)))


def _read_rows(path: Path, settings: Settings, notes: list[str]) -> tuple[list[Row], str | None]:
    """The rows, and the delimiter if the content is text, whatever the suffix."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, settings.sheet, notes), None
    if settings.sheet is not None:
        raise InputError("it is a text file, which has no sheets. Leave out --sheet.")
    return read_delimited(data, settings.encoding, settings.delimiter, notes)


def _select(
    rows: list[Row], delimiter: str | None, settings: Settings, notes: list[str]
) -> tuple[str, Column, dict[str, Column]]:
    """The name of the time, its cells, and those of the values."""
    header, below = split_header(rows, [settings.time or "", *(settings.columns or ())], notes)
    found = Columns(header, below, settings, notes)
    first, *others = (parts := found.time()).values()
    if delimiter is not None:
        check_widths(found.rows, header, delimiter, first)
    chosen = found.values({first, *others})
    if not (rows := data_rows(below, header, first, chosen, notes)):
        raise InputError("the chosen columns are empty. Check --time and --columns.")
    if flagged := [row for row in rows if row.flagged]:
        where = name_rows(row.number for row in flagged)
        notes.append(f"Read {where} without flags, such as that of {flagged[0].flagged[0]!r}.")
    texts = ({part: as_text(row.at(k)) for part, k in parts.items()} for row in rows)
    cells = map(times.joined, texts) if others else (row.at(first) for row in rows)
    values = {found.names[k]: [(row.number, found.value(row, k)) for row in rows] for k in chosen}
    name = " ".join(found.names[k] for k in parts.values())
    return name, [(row.number, cell) for row, cell in zip(rows, cells, strict=True)], values


def _parse(
    name: str,
    moments: Column,
    values: dict[str, Column],
    delimiter: str | None,
    settings: Settings,
    notes: list[str],
) -> pd.DataFrame:
    kind = times.kind_of(name, moments, settings, notes)
    if kind != "numbers":
        texts = [digits(cell) for _, cell in moments]
        texts = (kind == "dates" and times.unpacked(texts)) or texts
        moments = [(row, text) for (row, _), text in zip(moments, texts, strict=True)]
    numeric = sum(values.values(), moments if kind == "numbers" else [])
    mark = settings.decimal or decimal_mark(numeric, delimiter)
    index: Any = None
    if kind == "numbers":
        index = pd.Index(read_numbers(name, moments, mark), dtype=float, name=name)
    else:
        if kind == "weeks":
            days = weeks.read_weeks(name, moments, settings.weeks, notes)
        else:
            days = dates.read_dates(moments, settings.date_order, notes)
        # Nanoseconds would not reach back before 1677.
        dtype = "datetime64[us, UTC]" if days[0].tzinfo else "datetime64[us]"
        index = pd.DatetimeIndex(days, dtype=dtype, name=name)
    return pd.DataFrame(
        {key: read_numbers(key, values[key], mark) for key in values}, index, dtype=float
    )


def _note_oddities(frame: pd.DataFrame, rows: np.ndarray, notes: list[str]) -> None:
    if not frame.index.is_monotonic_increasing:
        first = rows[1:][frame.index[1:] < frame.index[:-1]][0]
        notes.append(f"Sorted the rows by time. Row {first} was the first out of order.")
    if (repeated := rows[frame.index.duplicated(keep=False)]).size:
        notes.append(
            f"Times repeat in {name_rows(repeated)}. Each row is kept as an observation. If the "
            "time is split over columns, name them all, as in --time year,month."
        )
    for name, values in frame.items():
        if values.isna().all():
            notes.append(f"The column {name!r} has no values.")
        if times.unpacked(values.dropna().tolist()):
            notes.append(f"Kept the column {name!r} as numbers, though they all spell dates.")
        for code in filter(_CODE_FOR_MISSING.fullmatch, (f"{values.min():g}", f"{values.max():g}")):
            notes.append(
                f"Kept {code} as a number in {name_rows(rows[values == float(code)])} of the "
                f"column {name!r}. Give --missing {code} if it means a missing value."
            )
