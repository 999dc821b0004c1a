"""A time series from a CSV, TSV or .xlsx file, as people save them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tdmc._cli.tables.cells import Column, Row, as_text, name_rows, quoted
from tdmc._cli.tables.columns import Columns
from tdmc._cli.tables.dates import ORDERS
from tdmc._cli.tables.delimited import read_delimited
from tdmc._cli.tables.layout import data_rows, holds_data, is_datum, split_header
from tdmc._cli.tables.numerals import decimal_mark, is_number, read_numbers
from tdmc._cli.tables.times import date_index, holds_dates, number_index
from tdmc._cli.tables.workbooks import read_workbook
from tdmc._errors import InputError

_ZIP_MARK = b"PK\x03\x04"
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_CODES_FOR_MISSING = (-99.99, -999.0, -999.9, -9999.0, -99999.0)


@dataclass(frozen=True)
class Table:
    """A time series, in order of time."""

    frame: pd.DataFrame  # floats, nan where missing, indexed by floats or dates
    rows: tuple[int, ...]  # the row of the file, from 1, that each line of the frame came from
    notes: tuple[str, ...]  # what was assumed, left out or moved


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read the column `time` (by default the first) and `columns` (by default the others).

    The remaining options settle what the file leaves open. If one is needed, the error names it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if date_order not in (None, *ORDERS):
        raise InputError(f"--date-order must be dmy, mdy or ymd, not {date_order!r}.")
    if isinstance(columns, str):
        columns = [columns]
    notes: list[str] = []
    try:
        rows, delimiter = _read_rows(Path(path), sheet, encoding, delimiter, notes)
        rows, times, values = _select(rows, time, columns, delimiter, notes)
        frame = _parse(times, values, delimiter, decimal, date_order, notes)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    numbers = np.array([row.number for row in rows])
    _note_oddities(frame, numbers, notes)
    order = frame.index.argsort(kind="stable")
    return Table(frame.iloc[order], tuple(numbers[order].tolist()), tuple(notes))


def _read_rows(
    path: Path, sheet: str | None, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[list[Row], str | None]:
    """The rows, and the delimiter if the content is text, whatever the suffix."""
    if path.is_dir():
        raise InputError("it is a directory. Name a CSV, TSV or .xlsx file.")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from None
    if data.startswith(_XLS_MARK):
        raise InputError(
            "it is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        )
    if data.startswith(_ZIP_MARK):
        return read_workbook(data, sheet, notes), None
    if sheet is not None:
        raise InputError("it is a text file, which has no sheets. Leave out --sheet.")
    return read_delimited(data, encoding, delimiter, notes)


def _select(
    rows: list[Row],
    time: str | None,
    columns: Sequence[str] | None,
    delimiter: str | None,
    notes: list[str],
) -> tuple[list[Row], tuple[str, Column], dict[str, Column]]:
    """The rows of data, and the names and cells of their times and their values."""
    wanted = [name for name in (time, *(columns or ())) if name]
    header, above, below = split_header(rows, wanted, notes)
    found = Columns(header, below)
    if header is None:
        notes.append(f"Found no header, so the columns are called {list(found.names.values())}.")
    when = found.time(time)
    for row in above:
        if is_datum(row.at(when)) and holds_data(row) and is_datum(row.filled[0]):
            raise InputError(f"row {row.number} holds data above the header. Move or delete it.")
    if delimiter is not None:
        _check_widths(found.rows, header, delimiter, when)
    chosen = found.values(columns, when, notes)
    rows = data_rows(below, header, when, chosen, notes)
    if not rows:
        raise InputError("the chosen columns are empty. Check --time and --columns.")
    times = [(row.number, row.at(when)) for row in rows]
    if (clock := found.clock(when)) is not None:
        notes.append(f"Took the times of day from the column {found.names[clock]!r}.")
        for row in rows:
            if row.at(clock) == "":
                raise InputError(f"row {row.number} has no time of day. Give it one.")
        times = [(row.number, f"{as_text(row.at(when))} {row.at(clock)}") for row in rows]
    values = {found.names[k]: [(row.number, row.at(k)) for row in rows] for k in chosen}
    return rows, (found.names[when], times), values


def _check_widths(rows: list[Row], header: Row | None, delimiter: str, time: int) -> None:
    """Refuse rows whose numbers may have slid into the wrong column."""
    rows = [row for row in rows if is_datum(row.at(time))]
    if not rows:
        return
    model = header or rows[0]
    width = len(model.cells)
    ends_in_text = not any(is_number(row.at(width - 1)) for row in rows if not row.cells[width:])
    for row in rows:
        extra = row.cells[width:]
        # Text past the header is a remark, unless a number pushed it out of the last column.
        is_pushed = bool(extra) and ends_in_text and is_number(row.at(width - 1))
        if header and (is_pushed or any(map(is_number, extra))):
            raise InputError(
                f"row {row.number} runs on past the header, to {quoted(extra[-1])}. Name every "
                "column, put quotes around numbers that hold commas, or check --delimiter."
            )
        if len(row.cells) != width and (delimiter == " " or (delimiter == "," and not header)):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells and row {model.number} has {width}. "
                "Write NA for each missing value, or check --delimiter."
            )


def _parse(
    times: tuple[str, Column],
    values: dict[str, Column],
    delimiter: str | None,
    decimal: str | None,
    date_order: str | None,
    notes: list[str],
) -> pd.DataFrame:
    name, column = times
    is_dated = holds_dates(name, column, decimal, date_order, notes)
    numeric = [*values.values(), [] if is_dated else column]
    mark = decimal or decimal_mark([cell for cells in numeric for cell in cells], delimiter)
    index = date_index(name, column, date_order, notes) if is_dated else number_index(*times, mark)
    numbers = {name: read_numbers(name, cells, mark) for name, cells in values.items()}
    return pd.DataFrame(numbers, index=index, dtype=float)


def _note_oddities(frame: pd.DataFrame, rows: np.ndarray, notes: list[str]) -> None:
    if not frame.index.is_monotonic_increasing:
        first = rows[1:][frame.index[1:] < frame.index[:-1]][0]
        notes.append(f"Sorted the rows by time. Row {first} was the first out of order.")
    if (repeated := rows[frame.index.duplicated(keep=False)]).size:
        notes.append(f"Times repeat in {name_rows(repeated)}. Each row is kept as an observation.")
    for name, values in frame.items():
        if values.isna().all():
            notes.append(f"The column {name!r} has no values.")
        for code in _CODES_FOR_MISSING:
            if (coded := rows[values == code]).size:
                notes.append(
                    f"Kept {code:g} as a number in {name_rows(coded)} of the column {name!r}. "
                    "Write NA if it means a missing value."
                )
