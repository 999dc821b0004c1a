"""Writing a table that is safe to open in a spreadsheet."""

import csv
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from tdmc._errors import InputError

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
# A spreadsheet set up for another delimiter starts a new cell in the middle of a name.
_FORMULA_START = re.compile(r"^(?=[\t\r])|(?:^|(?<=[,;\t\r\n]))(?=[\s\"]*[=+@-])")
_FIRST_EXCEL_DATE = datetime(1900, 3, 1)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` and its index as .csv, .tsv or .xlsx, either completely or not at all."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (*_DELIMITERS, ".xlsx"):
        raise InputError(f"{path}: the name of a table must end in .csv, .tsv or .xlsx.")
    draft = path.parent / f".{uuid.uuid4().hex}{suffix}"
    try:
        try:
            if suffix == ".xlsx":
                _write_workbook(_rows(frame), draft)
            else:
                _write_text(_rows(frame), draft, _DELIMITERS[suffix])
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror}).") from error


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    index = frame.index
    times: Iterable[Any] = index
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and index.is_normalized:
        times = index.date
    elif index.dtype.kind == "f" and all(t.is_integer() and abs(t) < 2**53 for t in index):
        times = map(int, index)
    yield ["time" if index.name is None else str(index.name), *map(str, frame.columns)]
    for time, values in zip(times, frame.to_numpy(dtype=object), strict=True):
        yield [None if pd.isna(value) else value for value in (time, *values)]


def _write_text(rows: Iterable[list[Any]], path: Path, delimiter: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [_FORMULA_START.sub("'", value) if isinstance(value, str) else value for value in row]
            for row in rows
        )


def _write_workbook(rows: Iterable[list[Any]], path: Path) -> None:
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for position, value in enumerate(row, 1):
            if value is not None:
                _fill(book.worksheets[0].cell(number, position), value)
    book.save(path)


def _fill(cell: Any, value: Any) -> None:
    if isinstance(value, float) and math.isfinite(value):
        # Given a float, openpyxl writes 16 digits, and some floats need 17.
        cell.value, cell.data_type = repr(float(value)), "n"
    elif _fits_a_cell(value):
        cell.value = value
    else:
        cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub(" ", str(value)), "s"
        cell.quotePrefix = True  # so that it stays text when someone edits it


def _fits_a_cell(value: Any) -> bool:
    """Excel has no infinity, no time zones, no early dates and no microseconds."""
    if not hasattr(value, "year"):
        return isinstance(value, int)
    time = pd.Timestamp(value)
    return time.tz is None and time >= _FIRST_EXCEL_DATE and time == time.floor("ms")
