"""Dates in their usual spellings.

A column is read in one order of day, month and year that fits every row. Left to themselves, the
parsers of pandas and dateutil would choose an order silently, and fill in whatever is absent.
"""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from dateutil import parser

from tdmc._cli.tables.cells import Cell, Column, as_text, plain, quoted
from tdmc._errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = parser.parserinfo()
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]\.?m\.?)? ?(z|utc|gmt)? ?([+-][\d:]+)?$"
)
_FILLER = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
    r"|(?<=\d)(?:st|nd|rd|th|t$)|\b(?:of|at)\b|(?<=\d{4})m(?=\d)"
)


def is_clock(cell: Cell) -> bool:
    """Whether `cell` is a time of day and nothing else."""
    return isinstance(cell, str) and _CLOCK.match(plain(cell)) is not None


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_readings(cell))


def common_orders(texts: list[str]) -> set[str]:
    """Those in which every text is a date."""
    orders = set(ORDERS)
    for text in texts:
        if not (orders := orders & _readings(text).keys()):
            break
    return orders


def read_dates(column: Column, order: str | None, notes: list[str]) -> list[datetime]:
    """The dates in `column`, in UTC if they name time zones."""
    orders, reason = [order] if order else list(ORDERS), f"--date-order {order}"
    readings = [_readings(as_text(cell)) for _, cell in column]
    for (row, cell), reading in zip(column, readings, strict=True):
        if not (left := [order for order in orders if order in reading]):
            advice = f"in the order {' or '.join(reading)}, at odds with {reason}"
            _refuse(row, cell, f"{advice if reading else 'no valid date'}. Write it as 2024-01-31")
        if left != orders:
            orders, reason = left, f"{quoted(cell)} in row {row}"
    for (row, cell), reading in zip(column, readings, strict=True):
        if len({reading[order] for order in orders}) > 1:
            choices = (f"{reading[order].date()} (--date-order {order})" for order in orders)
            _refuse(row, cell, f"either {' or '.join(choices)}. Say which")
    if not order and len(orders) == 1:
        notes.append(f"Read the dates in the order {orders[0]}, the only one that fits {reason}.")
    dates = [reading[orders[0]] for reading in readings]
    for (row, cell), date, before in zip(column, dates, dates[:1] + dates, strict=False):
        if (date.tzinfo is None) != (before.tzinfo is None):
            raise InputError(
                f"of row {row} and the row above, only one has a time zone. Give it to all."
            )
        if _has_short_year(fields := _split(as_text(cell))[0]):
            if len(fields) == 2 and not order:
                _refuse(row, cell, "a month and a day or a year. For a year, give --date-order dmy")
            if abs(date.year - before.year) > 50:  # from 68 to 69, the halves would be swapped
                _refuse(row, cell, "in a doubtful century. Write the years with four digits")
            notes.append(
                "Read two-digit years as 1969 to 2068. Write four digits if that is wrong."
            )
    if any(date.utcoffset() for date in dates):
        notes.append("Converted the times to UTC.")
    return [date.astimezone(UTC) if date.tzinfo else date for date in dates]


def _refuse(row: int, cell: Cell, reason: str) -> None:
    raise InputError(f"row {row} has the time {quoted(cell)}, which is {reason}.")


def _split(text: str) -> tuple[list[str], re.Match[str] | None]:
    """The words and numbers of the date, and the time of day."""
    text = re.sub(r"^(\d{8})[t _:]?(\d\d)(?::?(\d\d))?(\d\d)?(?!\d)", _with_colons, plain(text))
    clock = _CLOCK.search(text)
    day = _FILLER.sub(" ", text[: clock.start()] if clock else text).strip()
    day = re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", day)
    return re.findall(r"q[1-4]|\d+|[^\d\s,./-]+", day), clock


def _with_colons(stamp: re.Match[str]) -> str:
    day, hour, minute, second = stamp.groups()
    return f"{day} {hour}:{minute or '00'}" + (f":{second}" if second else "")


def _has_short_year(fields: list[str]) -> bool:
    return not any(len(field) == 4 and field.isdecimal() for field in fields)


@lru_cache(1 << 16)
def _readings(text: str) -> dict[str, datetime]:
    """What the date is under each order that allows it."""
    fields, clock = _split(text)
    short, numeric = _has_short_year(fields), all(map(str.isdecimal, fields))
    found = {}
    for order in ORDERS if len(fields) == 3 or not (short and numeric) else ():
        try:
            parts = dict(zip(order if fields[2:] else order.replace("d", ""), fields, strict=True))
            quarter = re.fullmatch("q(.)", parts["m"]) if "d" not in parts else None
            month = 3 * int(quarter[1]) - 2 if quarter else _MONTHS.month(parts["m"]) or parts["m"]
            spelt = f"{parts['y']} {month} {parts.get('d', 1)}"
            found[order] = _at(datetime.strptime(spelt, "%y %m %d" if short else "%Y %m %d"), clock)
        except (ValueError, OverflowError):
            continue
    # 2024-01-31 and 31 Jan 2024 mean the same whatever the order of the other rows.
    if found and (len(fields) == 2 or (not short and (not numeric or "ymd" in found))):
        return dict.fromkeys(ORDERS, next(iter(found.values())))
    return found


def _at(day: datetime, clock: re.Match[str] | None) -> datetime:
    if clock is None:
        return day
    time, late = re.subn(r"^24(?=[:0]+$)", "00", clock[1])
    zone = clock[4] or "Z" * bool(clock[3])  # dateutil would take GMT+1 for an hour behind
    return parser.parse(f"{time}{clock[2] or ''} {zone}", default=day + timedelta(late))
