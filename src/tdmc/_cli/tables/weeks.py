"""Numbered weeks. In both systems week 1 is the one that holds 4 January."""

import re
from datetime import datetime, timedelta

import numpy as np

from tdmc._cli.tables.cells import Cell, Column, plain, quoted
from tdmc._errors import InputError

# The weekday on which each starts, how it is described, and what in a name or a cell asks for it.
SYSTEMS = {
    "iso": (0, "ISO weeks, from Monday", r"iso|\d-?w\d|kw"),
    "epi": (6, "epidemiological weeks, from Sunday", r"epi|mmwr|cdc|(?<![a-z])[ec]?ew|^se$"),
}
NAME = r"weeks?|wk|woche|kw|semaine|semana|settimana|se|ew"
_MARK = rf"[ ,./_-]*(?:(?:epi ?)?(?:{NAME}|[sw]|cw)[ ._-]*)?"
_YEAR, _WEEK = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?P<week>0?[1-9]|[1-4]\d|5[0-3])"
_SPELLINGS = (
    re.compile(rf"{_YEAR}(?:(?=\D)|(?=\d\d$)){_MARK}{_WEEK}(?:(?<=w\d\d)-?(?P<day>[1-7]))?"),
    re.compile(rf"{_MARK}{_WEEK}(?:[ ,./_-]+| of ){_YEAR}(?P<day>)"),
)


def week_in(cell: Cell) -> tuple[int, int, int] | None:
    """The year, the week, and the day of the week from 1."""
    match = next(filter(None, (spelling.fullmatch(plain(cell)) for spelling in _SPELLINGS)), None)
    return match and (int(match["year"]), int(match["week"]), int(match["day"] or 1))


def _date(system: str, year: int, week: int, day: int) -> datetime | None:
    fourth = datetime(year, 1, 4)
    start = fourth + timedelta(7 * (week - 1) - (fourth.weekday() - SYSTEMS[system][0]) % 7)
    return start + timedelta(day - 1) if (start + timedelta(3)).year == year else None


def read_weeks(name: str, column: Column, given: str | None, notes: list[str]) -> list[datetime]:
    """The systems disagree on which years have a week 53, and so on the gaps between rows."""
    weeks = [week_in(cell) for _, cell in column]
    clues = plain(name), plain(column[0][1])
    named = [s for clue in clues for s in SYSTEMS if re.search(SYSTEMS[s][2], clue)][:1]
    readings, error = {}, ""
    for system in [given] if given else named or SYSTEMS:
        dates = [week and _date(system, *week) for week in weeks]
        if all(dates):
            readings[system] = list(filter(None, dates))
        else:
            row, cell = column[dates.index(None)]
            error = (
                f"row {row} has the time {quoted(cell)}, which is none of the {SYSTEMS[system][1]}"
            )
    if not readings:
        raise InputError(
            f"{error}. Correct it, or name the system with --weeks iso or --weeks epi."
        )
    shifts = np.ptp(np.array(list(readings.values()), "datetime64[D]").astype(int), axis=0)
    if (apart := np.flatnonzero(shifts != shifts[0])).size:
        row, cell = column[apart[0]]
        raise InputError(
            f"the weeks up to {quoted(cell)} in row {row} cross a year that has 53 in only one of "
            "the two systems. Say which it is with --weeks iso or --weeks epi."
        )
    system, found = next(iter(readings.items()))
    notes.append(
        f"Read the times as {SYSTEMS[system][1]}, so {quoted(column[0][1])} is {found[0].date()}."
        + " --weeks names the other system." * (not given)
    )
    return found
