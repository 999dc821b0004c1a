"""The time column, as numbers or as dates."""

import re

import pandas as pd

from tdmc._cli.tables.cells import Column, as_text, is_missing, quoted
from tdmc._cli.tables.dates import is_date, read_dates
from tdmc._cli.tables.numerals import is_number, read_numbers
from tdmc._errors import InputError

_YEAR, _MONTH = r"(1[6-9]|2[01])\d\d", r"(0[1-9]|1[0-2])"
_PACKED_DAY = re.compile(rf"{_YEAR}{_MONTH}[0-3]\d")
_PACKED_MONTH = re.compile(rf"{_YEAR}\.?{_MONTH}|{_MONTH}\.{_YEAR}")
_SERIAL = re.compile(r"[1-6]\d{4}([.,]\d+)?")  # how a spreadsheet stores the days of 1927 to 2091


def holds_dates(
    name: str, column: Column, decimal: str | None, order: str | None, notes: list[str]
) -> bool:
    """Whether the times are dates. Refuses a time that is missing, or of the other kind."""
    numbers, dates = [], []
    for row, cell in column:
        if is_missing(cell):
            raise InputError(f"row {row} has values but no time. Give it one, or delete the row.")
        if is_number(cell):
            numbers.append(f"{quoted(cell)} in row {row}")
        elif is_date(cell):
            dates.append(f"{quoted(cell)} in row {row}")
        else:
            raise InputError(
                f"row {row} has the time {quoted(cell)}, which is neither a number nor a valid "
                "date. Write it as in 1871, 2024-01-31 or 2024-01-31 14:30+01:00, start the row "
                "with # to leave it out, or choose another column with --time."
            )
    if numbers and dates:
        raise InputError(
            f"the times mix numbers ({numbers[0]}) and dates ({dates[0]}). Write them all one way."
        )
    if dates:
        return True
    texts = [as_text(cell) for _, cell in column]
    if all(map(_PACKED_DAY.fullmatch, texts)):
        notes.append(f"Read times such as {texts[0]} as year, month and day.")
        return True
    if all(map(_PACKED_MONTH.fullmatch, texts)):
        if order:
            return True
        doubt, fix = "may be a month", "Give --date-order ymd for months"
    elif re.search(r"(?<![a-z])dat(e|um)", name.lower()) and all(map(_SERIAL.fullmatch, texts)):
        doubt, fix = "may be a spreadsheet date", f"Format the column {name!r} as dates"
    else:
        return False
    if not decimal:
        raise InputError(
            f"the time {numbers[0]} {doubt}. {fix}, or give --decimal to read the times as numbers."
        )
    notes.append(f"Read the times as numbers, though {numbers[0]} {doubt}. {fix} if so.")
    return False


def number_index(name: str, column: Column, mark: str) -> pd.Index:
    return pd.Index(read_numbers(name, column, mark), dtype=float, name=name)


def date_index(name: str, column: Column, order: str | None, notes: list[str]) -> pd.Index:
    dates = read_dates(column, order, notes)
    # Nanoseconds would not reach back before 1677.
    dtype = "datetime64[us, UTC]" if dates[0].tzinfo else "datetime64[us]"
    return pd.DatetimeIndex(dates, dtype=dtype, name=name)
