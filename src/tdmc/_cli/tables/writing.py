"""Writing a table that is safe to open in a spreadsheet."""

import math
import os
import re
import uuid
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


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` and its index as .csv, .tsv or .xlsx, either completely or not at all."""
    path, suffix, index = Path(path), Path(path).suffix.lower(), frame.index
    if suffix not in (*_DELIMITERS, ".xlsx"):
        raise InputError(f"{path}: the name of a table must end in .csv, .tsv or .xlsx.")
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and index.is_normalized:
        frame = frame.set_axis(index.date)
    elif index.dtype.kind == "f" and all(t.is_integer() and abs(t) < 2**53 for t in index):
        frame = frame.set_axis(index.astype(int))
    names = ["time" if index.name is None else str(index.name), *map(str, frame.columns)]
    draft = path.parent / f".{uuid.uuid4().hex}{suffix}"
    try:
        if suffix == ".xlsx":
            book = openpyxl.Workbook()
            for number, row in enumerate([names, *frame.itertuples()], 1):
                for position, value in enumerate(row, 1):
                    _fill(book.worksheets[0].cell(number, position), value)
            book.save(draft)
        else:
            time, *header = (_FORMULA_START.sub("'", name) for name in names)
            frame.to_csv(
                draft,
                sep=_DELIMITERS[suffix],
                header=header,
                index_label=time,
                lineterminator="\r\n",
            )
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror or error}).") from error
    finally:
        draft.unlink(missing_ok=True)


def _fill(cell: Any, value: Any) -> None:
    """Excel has no infinity, no time zones, no dates before March 1900 and no microseconds."""
    time = pd.Timestamp(value) if hasattr(value, "year") else None
    fits = time and time.tz is None and time >= datetime(1900, 3, 1) and time == time.floor("ms")
    if isinstance(value, float) and math.isfinite(value):
        # Given a float, openpyxl writes 16 digits, and some floats need 17.
        cell.value, cell.data_type = repr(float(value)), "n"
    elif fits or isinstance(value, int):
        cell.value = value
    elif not pd.isna(value):
        cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub(" ", str(value)), "s"
        cell.quotePrefix = True  # so that it stays text when someone edits it
