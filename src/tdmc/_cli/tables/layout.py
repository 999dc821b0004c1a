"""Where the header and the data lie among titles, comments, units and footers."""

import re
from collections import Counter
from collections.abc import Sequence

from tdmc._cli.tables.cells import (
    Cell,
    Row,
    as_text,
    is_error,
    is_missing,
    name_rows,
    plain,
    quoted,
    tidy,
)
from tdmc._cli.tables.dates import is_clock, is_date
from tdmc._cli.tables.numerals import is_number
from tdmc._errors import InputError

_UNIT = re.compile(r"[(\[].*[)\]]|[^(\[]{1,7}/[^(\[]{1,4}|°.?|%|-|yyyy.*|units?|yr|[cmk]?m|k?g")
_TIME_NAME = re.compile(r"(t|time|timestamp|date|datetime|year|month|week|day|step)( ?[(\[].*)?")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|min|max|count|std)\b\D*")


def is_datum(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell)


def holds_data(row: Row) -> bool:
    """Whether the row has room for both a time and a value."""
    return sum(map(is_datum, row.filled)) >= 2


def key(name: Cell) -> str:
    """The form in which names are compared."""
    return plain(tidy(as_text(name)))


def names_a_time(name: Cell) -> bool:
    return _TIME_NAME.fullmatch(key(name)) is not None


def split_header(
    rows: list[Row], wanted: Sequence[str], notes: list[str]
) -> tuple[Row | None, list[Row], list[Row]]:
    """The header if there is one, the rows above it and the rows below it."""
    comments = [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    start = _first_data(rows)
    width = Counter(len(row.cells) for row in rows[start : start + 50]).most_common(1)[0][0]
    keys = set(map(key, wanted))

    def merit(row: Row) -> tuple[int, ...]:
        is_units = all(_UNIT.fullmatch(key(cell)) for cell in row.filled[1:] or row.filled)
        named = len(keys & set(map(key, row.cells)))
        filled = min(len(row.filled), width)
        has_time = any(map(names_a_time, row.cells))
        return named, filled, _is_words(row), not is_units, has_time, row.number

    timed = is_datum(rows[start].filled[0])
    header = max((row for row in rows[:start] if _may_name(row, timed)), key=merit, default=None)
    if header is None:
        header = _commented_header([r for r in comments if r.number < rows[start].number], width)
    top = header.number if header else 0
    if skipped := [row.number for row in comments if row.number != top]:
        notes.append(f"Left out {name_rows(skipped)}, marked as a comment by #.")
    above = [row for row in rows if row.number < top]
    below = [row for row in rows if row.number > top]
    if above:
        notes.append(f"Left out {name_rows(row.number for row in above)}, above the header.")
    if header and not _is_words(header):
        notes.append(f"Took row {top} as the header, though some of its names are numbers.")
    while not any(is_datum(cell) or is_error(cell) for cell in below[0].cells):
        row = below.pop(0)
        notes.append(f"Left out row {row.number} ({_excerpt(row)}), as text above the data.")
    return header, above, below


def data_rows(
    rows: list[Row], header: Row | None, time: int, values: Sequence[int], notes: list[str]
) -> list[Row]:
    """`rows` without the footer, repeats of the header, and rows with neither time nor values."""
    end = len(rows)
    while end > 1 and _is_footer(rows[end - 1], time, values):
        end -= 1
    if footer := rows[end:]:
        numbers = name_rows(row.number for row in footer)
        notes.append(f"Left out {numbers} ({_excerpt(footer[0])}), as a footer.")
    kept, idle = [], []
    for row in rows[:end]:
        is_empty = all(is_missing(row.at(position)) for position in (time, *values))
        if is_empty or (header and row.cells == header.cells):
            idle.append(row.number)
        else:
            kept.append(row)
    if idle:
        notes.append(f"Left out {name_rows(idle)}, with neither a time nor a value.")
    return kept


def _first_data(rows: list[Row]) -> int:
    if not rows:
        raise InputError("there is no data in it.")
    # The first test passes over rows of facts above the header, such as 'Position, 24.1, 32.9'.
    for test in (
        lambda row: is_datum(row.filled[0]) and holds_data(row),
        holds_data,
        lambda row: is_datum(row.filled[0]) and len(row.filled) > 1,
    ):
        for position, row in enumerate(rows):
            if test(row):
                return position
    row = rows[min(1, len(rows) - 1)]
    raise InputError(
        f"no row holds both a time and a number; row {row.number} reads {_excerpt(row)}. "
        "Write times as numbers or as 2024-01-31, and check --delimiter and --encoding."
    )


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    # A column too narrow for its dates is saved as ####.
    is_value = is_error(first) or is_missing(first) or not first.strip("#")
    return not (is_value and any(map(is_datum, row.cells[1:])))


def _is_words(row: Row) -> bool:
    return not any(map(is_datum, row.cells)) and not all(map(is_missing, row.cells))


def _may_name(row: Row, timed: bool) -> bool:
    if len(row.cells) < 2:
        return False
    # Columns may have numbers for names, as in 'time, 1, 2', under a plain word for the time.
    first = row.filled[0]
    is_word = not (re.search(r"[\d#]", as_text(first)) or is_missing(first))
    return _is_words(row) or (timed and is_word)


def _commented_header(comments: list[Row], width: int) -> Row | None:
    """NumPy and gnuplot write the header as the last comment above the data."""
    if not comments:
        return None
    last = comments[-1]
    cells = (as_text(last.cells[0]).lstrip("# "), *last.cells[1:])
    if cells[0] == "" and len(cells) > width:
        cells = cells[1:]
    row = Row(last.number, cells)
    return row if len(cells) == width and _is_words(row) else None


def _is_footer(row: Row, time: int, values: Sequence[int]) -> bool:
    if is_datum(row.at(time)):
        return False
    if _SUMMARY.fullmatch(key(row.at(time))):
        return True
    return not any(is_number(row.at(position)) for position in values)


def _excerpt(row: Row) -> str:
    return quoted(", ".join(map(as_text, row.filled)))
