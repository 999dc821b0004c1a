"""Dates in their usual spellings.

A column is read in one order of day, month and year that fits every row. The parsers of
pandas and dateutil would choose an order silently, and fill in whatever is absent.
"""

import re
from datetime import UTC, datetime, timedelta, timezone

from tdmc._cli.tables.cells import Cell, Column, as_text, plain, quoted
from tdmc._errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?$"
)
_FILLER = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
    r"|(?<=\d)(?:st|nd|rd|th|t$)|\b(?:of|at)\b"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?")
_COMPACT_CLOCK = re.compile(r"(?<=^\d{8}t)(\d\d)(\d\d)(\d\d)")


def is_clock(cell: Cell) -> bool:
    """Whether `cell` is a time of day and nothing else."""
    return isinstance(cell, str) and _CLOCK.match(plain(cell)) is not None


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_readings(*_split(cell)))


def read_dates(column: Column, order: str | None, notes: list[str]) -> list[datetime]:
    """The dates in `column`, in UTC if they name time zones."""
    parts = [_split(as_text(cell)) for _, cell in column]
    readings = [_readings(*part) for part in parts]
    for (row, cell), (fields, _), reading in zip(column, parts, readings, strict=True):
        if not reading:
            raise InputError(
                f"row {row} has the time {quoted(cell)}, which is not a valid date. Write it as "
                "2024-01-31, 2024-01-31 14:30 or 2024-01-31 14:30+01:00, or choose another "
                "column with --time."
            )
        if order is None and len(fields) == 2 and _has_short_year(fields):
            raise InputError(
                f"row {row} has the time {quoted(cell)}, whose number may be a day or a year. "
                "If it is a year, give --date-order dmy. If not, add the year."
            )
    order = _settle_order(column, readings, order, notes)
    dates = [reading[order] for reading in readings]
    if short := [k for k, (fields, _) in enumerate(parts) if _has_short_year(fields)]:
        _check_centuries([column[k] for k in short], [dates[k] for k in short], notes)
    return _in_one_zone(column, dates, notes)


def _split(text: str) -> tuple[list[str], re.Match[str] | None]:
    """The words and numbers of the date, and the time of day."""
    text = _COMPACT_CLOCK.sub(r"\1:\2:\3", plain(text))
    clock = _CLOCK.search(text)
    day = _FILLER.sub(" ", text[: clock.start()] if clock else text).strip()
    if compact := _COMPACT.fullmatch(day):
        return [field for field in compact.groups() if field], clock
    return re.findall(r"q[1-4]|\d+|[^\d\s,./-]+", day), clock


def _has_short_year(fields: list[str]) -> bool:
    return not any(len(field) == 4 and field.isdecimal() for field in fields)


def _readings(fields: list[str], clock: re.Match[str] | None) -> dict[str, datetime]:
    """What the date is under each order that allows it."""
    if len(fields) not in (2, 3):
        return {}
    short = _has_short_year(fields)
    numeric = all(field.isdecimal() for field in fields)
    if len(fields) == 2 and short and numeric:
        return {}
    found = {}
    for order in ORDERS:
        roles = order if len(fields) == 3 else order.replace("d", "")
        if date := _build(dict(zip(roles, fields, strict=True)), clock, 2 if short else 4):
            found[order] = date
    # 2024-01-31 and 31 Jan 2024 mean the same whatever the order of the other rows.
    if found and (len(fields) == 2 or (not short and (not numeric or "ymd" in found))):
        return dict.fromkeys(ORDERS, next(iter(found.values())))
    return found


def _build(fields: dict[str, str], clock: re.Match[str] | None, digits: int) -> datetime | None:
    month = fields["m"]
    if len(fields["y"]) != digits or (month.isdecimal() and len(month) > 2):
        return None
    try:
        year = int(fields["y"])
        if digits == 2:
            year += 2000 if year < _PIVOT else 1900
        if month.startswith("q") and "d" not in fields:
            return datetime(year, 3 * int(month[1:]) - 2, 1)
        day = datetime(year, _MONTHS.get(month) or int(month), int(fields.get("d", 1)))
        return _at(day, clock) if clock else day
    except (ValueError, OverflowError):
        return None


def _at(day: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second = (int(clock[name] or 0) for name in ("hour", "minute", "second"))
    microsecond = int((clock["fraction"] or "").ljust(6, "0")[:6])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    if (hour, minute, second) == (24, 0, 0):
        day, hour = day + timedelta(days=1), 0
    zone = UTC if clock["utc"] else None
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        zone = timezone(-offset if clock["sign"] == "-" else offset)
    return day.replace(
        hour=hour, minute=minute, second=second, microsecond=microsecond, tzinfo=zone
    )


def _settle_order(
    column: Column, readings: list[dict[str, datetime]], given: str | None, notes: list[str]
) -> str:
    orders = [given] if given else list(ORDERS)
    reason = f"--date-order {given}" if given else ""
    for (row, cell), reading in zip(column, readings, strict=True):
        left = [order for order in orders if order in reading]
        if not left:
            raise InputError(
                f"row {row} has the time {quoted(cell)}, in the order {' or '.join(reading)}, "
                f"which is at odds with {reason}. Write all the dates in the order that "
                "--date-order names."
            )
        if left != orders:
            orders, reason = left, f"{quoted(cell)} in row {row}"
    for (row, cell), reading in zip(column, readings, strict=True):
        if len({reading[order] for order in orders}) > 1:
            choices = " or ".join(f"{reading[o].date()} (--date-order {o})" for o in orders)
            raise InputError(
                f"row {row} has the time {quoted(cell)}, which may be {choices}. Say which."
            )
    if not given and len(orders) == 1:
        notes.append(f"Read the dates in the order {orders[0]}, the only one that fits {reason}.")
    return orders[0]


def _check_centuries(column: Column, dates: list[datetime], notes: list[str]) -> None:
    years = [date.year for date in dates]
    # A series that runs from 68 to 69 would be cut in two, and its halves swapped.
    for (row, cell), before, year in zip(column[1:], years, years[1:], strict=False):
        if abs(year - before) > 50:
            raise InputError(
                f"row {row} has the time {quoted(cell)}, whose century is in doubt. "
                "Write the years with four digits."
            )
    span = f"{min(years)} to {max(years)}" if len(set(years)) > 1 else years[0]
    notes.append(f"Read the two-digit years as {span}. Write four digits if that is wrong.")


def _in_one_zone(column: Column, dates: list[datetime], notes: list[str]) -> list[datetime]:
    for (row, cell), date in zip(column, dates, strict=True):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise InputError(
                f"only one of {quoted(column[0][1])} in row {column[0][0]} and {quoted(cell)} in "
                f"row {row} has a time zone. Give every time a zone, or none."
            )
    if dates[0].tzinfo is None:
        return dates
    if any(date.utcoffset() for date in dates):
        notes.append("Converted the times to UTC.")
    return [date.astimezone(UTC) for date in dates]
