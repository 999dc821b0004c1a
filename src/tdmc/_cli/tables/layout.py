"""Where the header and the data lie among titles, comments, units and footers."""

import re
from collections.abc import Sequence
from itertools import groupby
from statistics import mode

from tdmc._cli.tables import times
from tdmc._cli.tables.cells import (
    Cell,
    Row,
    as_text,
    is_error,
    is_missing,
    name_rows,
    plain,
    quoted,
)
from tdmc._cli.tables.dates import is_clock, is_date
from tdmc._cli.tables.numerals import is_number
from tdmc._cli.tables.weeks import week_in
from tdmc._errors import InputError

COMMENT = re.compile(r"\s*(#+|[%!]+|//+|; )")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^(\[]{1,7}/[^(\[]{1,4}|(°|deg).?|%|-|yyyy.*|units?|yr|[cmk]?m|k?g"
)
_TIME_NAME = re.compile(r"(t|time|timestamp|date|datetime|month|day|step|.*week)( ?[(\[].*)?")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|min|max|count|std)\b\D*")


def is_datum(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell) or bool(week_in(cell))


def holds_data(row: Row) -> bool:
    """Whether the row has room for both a time and a value."""
    return sum(map(is_datum, row.filled)) >= 2


def names_a_time(name: Cell) -> bool:
    return bool(_TIME_NAME.fullmatch(plain(name))) or times.names("year", name)


def split_header(
    rows: list[Row], wanted: Sequence[str], notes: list[str]
) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows below it."""
    comments, rows = list(filter(_is_comment, rows)), [row for row in rows if not _is_comment(row)]
    _refuse_times_across(rows, wanted)
    start = _first_data(rows)
    first, width = rows[start], mode(len(row.cells) for row in rows[start : start + 50])

    def merit(row: Row) -> tuple[int, ...]:
        units = [bool(_UNIT.fullmatch(plain(cell))) for cell in row.filled]
        named, filled = (
            len(set(map(plain, wanted)) & set(map(plain, row.filled))),
            min(len(units), width),
        )
        has_time = any(map(names_a_time, row.cells))
        return named, filled, _is_words(row), not all(units[1:]), has_time, -sum(units), row.number

    marked = [_without_mark(row, width) for row in comments if row.number < first.number][-2:]
    candidates = [row for row in rows[:start] if _may_name(row, is_datum(first.filled[0]))]
    candidates = candidates or [row for row in marked if _lines_up(row, first, width)]
    header = max(candidates, key=merit, default=None)
    top = header.number if header else 0
    above, below = [r for r in rows if r.number < top], [r for r in rows if r.number > top]
    if header and not _is_words(header):
        notes.append(f"Took row {top} as the header, though some of its names are numbers.")
    data = next(
        k for k, row in enumerate(below) if any(is_datum(c) or is_error(c) for c in row.cells)
    )
    _note(notes, [row for row in comments if row.number != top], "marked as a comment")
    _note(notes, above, "above the header")
    _note(notes, below[:data], "as text above the data")
    end = _end_of_table(below, data, header)
    _note(notes, below[end:], "as another table")
    return header, below[data:end]


def _refuse_times_across(rows: list[Row], wanted: Sequence[str]) -> None:
    """A row of labels and then times, above a row of labels and then values."""
    with_data = filter(holds_data, rows)
    top = next(with_data, None)
    below = next(with_data, None)
    if top is None or below is None:
        return
    for name, cell in zip(top.cells, below.cells, strict=False):
        if is_datum(cell) and (names_a_time(name) or (name != "" and name in wanted)):
            return  # there is a time down the rows too
    across = [k for k, cell in enumerate(top.cells) if is_datum(cell)]
    header_above = any(row.number < top.number and len(row.cells) == len(top.cells) for row in rows)
    if len(across) >= 3 and across[0] and not header_above:
        are_times = [all(_is_calendar(row.at(k)) for k in across) for row in (top, below)]
        if are_times == [True, False]:
            raise InputError(
                f"the dates run across row {top.number}, from {quoted(top.at(across[0]))}. "
                "Transpose the table, so that each time has a row and each series a column."
            )


def _is_calendar(cell: Cell) -> bool:
    return is_date(cell) or bool(week_in(cell) or re.fullmatch(times.YEAR, as_text(cell)))


def _end_of_table(rows: list[Row], start: int, header: Row | None) -> int:
    """Another begins with a blank row and new words, if its times do not go on from these."""
    known = [row.cells for row in (header, *rows[:start]) if row]
    seen: set[str] = set()
    end = start
    for is_words, group in groupby(rows[start:], _is_words):
        run = list(group)
        if not is_words:
            seen.update(as_text(row.filled[0]) for row in run)
        elif end + len(run) < len(rows) and run[0].number > rows[end - 1].number + 1:
            first = rows[end + len(run)]
            time = as_text(first.filled[0])
            goes_on = time not in seen and len(time) in map(len, seen)
            is_headed = any(len(row.cells) == len(first.cells) for row in run)
            if is_headed and not goes_on and any(row.cells not in known for row in run):
                return end
        end += len(run)
    return end


def data_rows(
    rows: list[Row], header: Row | None, time: int, values: Sequence[int], notes: list[str]
) -> list[Row]:
    """`rows` without the footer, repeats of the header, and rows with neither time nor values."""

    def is_footer(row: Row) -> bool:
        is_summary = _SUMMARY.fullmatch(plain(row.at(time) or row.filled[0]))
        return not is_datum(row.at(time)) and bool(
            is_summary or not any(is_number(row.at(k)) for k in values)
        )

    def is_idle(row: Row) -> bool:
        return all(is_missing(row.at(k)) for k in (time, *values)) or row.cells == (
            header and header.cells
        )

    end = next((k for k in range(len(rows), 1, -1) if not is_footer(rows[k - 1])), 1)
    _note(notes, rows[end:], "as a footer")
    _note(notes, list(filter(is_idle, rows[:end])), "with neither a time nor a value")
    return [row for row in rows[:end] if not is_idle(row)]


def _note(notes: list[str], rows: list[Row], reason: str) -> None:
    if rows:
        notes.append(
            f"Left out {name_rows(r.number for r in rows)}, {reason}: {_excerpt(rows[0])}."
        )


def _first_data(rows: list[Row]) -> int:
    # The first test passes over rows of facts above the header, such as 'Position, 24.1, 32.9'.
    for test in (
        lambda row: is_datum(row.filled[0]) and holds_data(row),
        holds_data,
        lambda row: is_datum(row.filled[0]) and len(row.filled) > 1,
    ):
        if found := next(filter(test, rows), None):
            return rows.index(found)
    if not rows:
        raise InputError("there is no data in it.")
    raise InputError(
        f"no row holds both a time and a number; row {rows[-1].number} reads {_excerpt(rows[-1])}. "
        "Write times as numbers or as 2024-01-31, and check --delimiter and --encoding."
    )


def _is_comment(row: Row) -> bool:
    first = as_text(row.cells[0])
    # A column too narrow for its dates is saved as ####.
    is_value = is_error(first) or is_missing(first) or (re.fullmatch("#+", first) and not row.line)
    return bool(COMMENT.match(first + " ")) and not (is_value and any(map(is_datum, row.cells[1:])))


def _is_words(row: Row) -> bool:
    return not any(map(is_datum, row.cells)) and not all(map(is_missing, row.cells))


def _may_name(row: Row, timed: bool) -> bool:
    # Columns may have numbers for names, as in 'time, 1, 2', under a plain word for the time.
    is_word = not (re.search(r"[\d#]", as_text(row.filled[0])) or is_missing(row.filled[0]))
    return len(row.cells) > 1 and (_is_words(row) or (timed and is_word))


def _without_mark(comment: Row, width: int) -> Row:
    """NumPy and gnuplot write the header as the last comment, and some agencies add the units."""
    cells = [as_text(comment.cells[0]).lstrip("#%!/; "), *comment.cells[1:]]
    line = COMMENT.sub(lambda mark: " " * len(mark[0]), comment.line, count=1)
    return Row(comment.number, cells[cells[0] == "" and len(cells) > width :], line)


def _lines_up(comment: Row, data: Row, width: int) -> bool:
    """Words in phrases, some one space apart and some more, must stand over their columns."""
    words, cells = ([m.span() for m in re.finditer(r"\S+", row.line)] for row in (comment, data))
    in_phrases = re.search(r"\S \S", comment.line) and re.search(r"\S  +\S", comment.line)
    over = all(a < d and c < b for (a, b), (c, d) in zip(words, cells, strict=False))
    return len(comment.cells) == width and _is_words(comment) and (over or not in_phrases)


def _excerpt(row: Row) -> str:
    return quoted(", ".join(map(as_text, row.filled)))
