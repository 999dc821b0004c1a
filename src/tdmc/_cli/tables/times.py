"""What kind of times a column holds, and the times that are split over several columns."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from tdmc._cli.tables import weeks
from tdmc._cli.tables.cells import Cell, Column, Settings, is_missing, plain, quoted
from tdmc._cli.tables.dates import common_orders, is_date
from tdmc._cli.tables.numerals import digits, is_number
from tdmc._errors import InputError

YEAR = r"(?:1[6-9]|2[01])\d\d"
_MONTH = r"(0[1-9]|1[0-2])"
_STAMP = re.compile(rf"{YEAR}{_MONTH}[0-3]\d(\d\d){{0,3}}")  # the day, and perhaps its time
_PACKED_MONTH = re.compile(rf"{YEAR}\.?{_MONTH}|{_MONTH}\.{YEAR}")
# Other ways to pack a day into a whole number, which a counter may also happen to fit.
_PACKINGS = (
    rf"(\d\d)(\d\d)({YEAR})(\d\d)?(\d\d)?",
    r"(\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?",
    r"(1[0-5]\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?",
)
_SERIAL = re.compile(r"[1-6]\d{4}([.,]\d+)?")  # how a spreadsheet stores the days of 1927 to 2091
# Each part of a time: its usual names, how it is added to the text so far, and what may follow it.
PARTS = {
    "year": ("year|yr|yy(yy)?|jahr|ann[ée]e|a[nñ]i?o", "{}", "month week quarter ordinal"),
    "month": ("month|mon?|mth|m[mn]|monat|mois|mes", "-{:0>2}", "day"),
    "day": ("day|dd|d[ay]|tag|jour|d[ií]a", "-{:0>2}", "hour clock"),
    "hour": ("hour|hh|hr|stunde|heure|hora", " {}:00", "minute"),
    "minute": ("minute|min|m[mn]", ":{:0>2}", "second"),
    "second": ("second|sec|ss", ":{:0>2}", ""),
    "week": (weeks.NAME, " week {}", ""),
    "quarter": ("quarter|qtr|q", " q{}", ""),
    "ordinal": ("doy|day( ?of ?year)?|[jy]day|julian ?day", "", "hour clock"),
    "clock": ("hh ?mm|hrmn", "", ""),
}


def names(part: str, name: Cell) -> bool:
    pattern = rf"(iso|epi|mmwr|cdc)? ?({PARTS[part][0]})( ?(no|nr|num|number))?\.?( ?[(\[].*)?"
    return re.fullmatch(pattern, plain(name).replace("_", " ")) is not None


def names_a_date(name: str) -> bool:
    return re.search(r"(?<![a-z])dat(e|um)|yy", name.lower()) is not None


def joined(parts: dict[str, str]) -> str:
    """As one cell would have it. The first part may be a whole date."""
    (_, text), *others = parts.items()
    text = digits(text)
    for part, cell in others:
        cell = re.sub(r"^[qw]|\.0*$", "", plain(cell))
        if part == "ordinal" and (text + cell).isdecimal() and len(text) == 4 >= len(cell):
            day = date(int(text), 1, 1) + timedelta(int(cell) - 1)
            text = str(day) if day.year == int(text) else f"day {cell} of {text}"
        elif part == "clock" and cell.isdecimal():
            text += f" {cell[:-2]:0>2}:{cell[-2:]:0>2}"
        elif part == "clock" or (part == "hour" and ":" in cell):
            text += f" {cell}"
        else:
            text = text.removesuffix(":00") if part == "minute" else text
            text += (PARTS[part][1] or " day {}").format(cell or "?")
    return text


def is_stamp(cell: Cell) -> bool:
    """Whether it is a whole number that spells a date from the year down, as 2021013122 does."""
    return bool(_STAMP.fullmatch(digits(cell))) and is_date(digits(cell))


def unpacked(cells: Sequence[Cell]) -> list[str]:
    """As dates with marks between their parts, if all are whole numbers that spell dates."""
    if not cells or not all(re.fullmatch(r"\d{5,}", digits(cell)) for cell in cells):
        return []
    texts = [digits(cell) for cell in cells]
    if all(is_stamp(text) or _PACKED_MONTH.fullmatch(text) for text in texts):
        return texts
    width = max(map(len, texts))
    readings = []
    if width == 7 and all(re.match(YEAR, text) for text in texts):
        readings.append([joined({"year": text[:4], "ordinal": text[4:]}) for text in texts])
    for packing in _PACKINGS if width > 5 else ():
        # A spreadsheet drops a leading zero.
        found = [re.fullmatch(packing, text.zfill(width + width % 2)) for text in texts]
        readings.append([_with_marks(match) if match else "" for match in found])
    return next(filter(common_orders, readings), [])


def _with_marks(packed: re.Match[str]) -> str:
    day = "-".join(packed.groups()[:3])
    return f"{day} {packed[4]}:{packed[5] or '00'}" if packed[4] else day


def kind_of(name: str, column: Column, settings: Settings, notes: list[str]) -> str:
    """Weeks, dates or numbers. Refuses a time that is missing, or could be two of them."""
    for row, cell in column:
        if is_missing(cell):
            raise InputError(f"row {row} has values but no time. Give it one, or delete the row.")
    texts, first = (
        [digits(cell) for _, cell in column],
        f"{quoted(column[0][1])} in row {column[0][0]}",
    )
    numbered = list(filter(None, map(weeks.week_in, texts)))
    said = re.search(rf"week|wk|(?<![a-z])({weeks.NAME})(?![a-z])", plain(name))
    if settings.weeks or (weeks.week_in(texts[0]) and (said or re.search("[A-Za-z]", texts[0]))):
        return "weeks"
    numbers = [f"{quoted(cell)} in row {row}" for row, cell in column if is_number(cell)]
    if len(numbered) == len(texts) and not settings.date_order and "mon" not in plain(name):
        years, counts, _ = np.transpose(numbered)
        if counts.max() <= 12 and not numbers:
            notes.append(f"Read times such as {texts[0]} as months. --weeks reads them as weeks.")
        elif np.ptp(years) and 1 in np.abs(np.diff(counts)) and counts.max() > 12 and numbers:
            return _doubt(first, "a week", "Give --weeks iso or --weeks epi", settings, notes)
    for row, cell in column:
        if not is_number(cell) and not is_date(cell):
            raise InputError(
                f"row {row} has the time {quoted(cell)}, which is no number and no valid date. "
                "Write it as in 1871, 2024-W05 or 2024-01-31 14:30+01:00, start the row with # to "
                "leave it out, choose another column with --time, or give --weeks if it is a week."
            )
        if numbers and not is_number(cell):
            raise InputError(
                f"the times mix numbers ({numbers[0]}) and dates ({quoted(cell)} in row {row}). "
                "Write them all one way."
            )
    stamps = sum(map(is_stamp, texts))
    if stamps == len(texts):
        notes.append(f"Read times such as {texts[0]} as dates, from the year down.")
    elif numbers and all(map(_PACKED_MONTH.fullmatch, texts)):
        crosses_a_year = len({text[:4] for text in texts}) > 1 and texts[0].isdecimal()
        if not settings.date_order and (settings.decimal or not crosses_a_year):
            return _doubt(first, "a month", "Give --date-order ymd for months", settings, notes)
        notes.append(f"Read times such as {texts[0]} as a year and a month.")
    elif 2 * stamps > len(texts):
        row = next(row for row, cell in column if not is_stamp(cell))
        return _doubt(first, f"a date, but that in row {row} is not", "Correct it", settings, notes)
    elif unpacked(texts):
        if settings.date_order:
            return "dates"
        if names_a_date(name):
            return _doubt(first, "a date", "Give --date-order for dates", settings, notes)
        notes.append(f"Read the times as numbers, though {first} may be a date. See --date-order.")
        return "numbers"
    elif names_a_date(name) and all(map(_SERIAL.fullmatch, texts)):
        return _doubt(first, "a spreadsheet date", f"Format {name!r} as dates", settings, notes)
    elif numbers:
        return "numbers"
    return "dates"


def _doubt(time: str, other: str, fix: str, settings: Settings, notes: list[str]) -> str:
    if not settings.decimal:
        raise InputError(f"the time {time} may be {other}. {fix}, or --decimal to read numbers.")
    notes.append(f"Read the times as numbers, though {time} may be {other}. {fix} if so.")
    return "numbers"
