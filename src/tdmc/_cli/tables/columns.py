"""Which columns give the time, and which hold the values."""

import re

import numpy as np

from tdmc._cli.tables import times
from tdmc._cli.tables.cells import Cell, Row, Settings, as_text, is_error, is_missing, plain, quoted
from tdmc._cli.tables.dates import is_clock, is_date
from tdmc._cli.tables.layout import is_datum, names_a_time
from tdmc._cli.tables.numerals import is_number, to_number
from tdmc._errors import InputError

SAMPLE = 100  # cells, enough to tell what a column holds
_NEARLY_A_NUMBER = re.compile(r"[^\w#]{0,3}\d[\d.,]*\D{0,8}")  # 12%, <0.5, $3, 7 kg


class Columns:
    """The columns that have a name or hold data, by their position in a row."""

    def __init__(
        self, header: Row | None, rows: list[Row], settings: Settings, notes: list[str]
    ) -> None:
        self.rows = [row for row in rows if any(map(is_datum, row.cells))]
        named = {k: as_text(c) for k, c in enumerate(header.cells if header else ()) if c != ""}
        used = {k for row in self.rows for k, cell in enumerate(row.cells) if cell != ""}
        self.unnamed, self.settings, self.notes = (
            used - set(named) if header else set(),
            settings,
            notes,
        )
        self.names = {k: named.get(k, f"column {k + 1}") for k in sorted(used | set(named))}
        if header is None:
            notes.append(f"Found no header, so the columns are called {list(self.names.values())}.")

    def time(self) -> dict[str, int]:
        """The column of each of its parts, from the coarsest."""
        name = self.settings.time
        if name and "," in name and plain(name) not in map(plain, self.names.values()):
            first, *others = (self._find("--time", part) for part in name.split(","))
            return self._parts(first, others, listed=True)
        first = self._find("--time", name) if name else self._first()
        wanted = {first, *(self._find("--columns", name) for name in self.settings.columns or ())}
        parts = self._parts(first, sorted(self.names.keys() - wanted), listed=False)
        # In 'year, day' the day may be what was observed, unless the years repeat.
        repeats = len(set(self._cells(first))) < len(self._cells(first))
        evident = repeats or len(parts) > 2 or parts.keys() & {"month", "week", "hour", "clock"}
        if len(parts) < 2 or not evident or len(parts) == len(self.names):
            return {"time": first}
        self.notes.append(f"Took the time from {[self.names[k] for k in parts.values()]}.")
        return parts

    def _parts(self, first: int, others: list[int], *, listed: bool) -> dict[str, int]:
        """A year or a date, and the ever finer parts that the `others` hold."""
        part = "day" if self._is_dated(first) else "year"
        found = {part: first}
        while listed or part != "year" or times.names("year", self.names[first]):
            finer, left = (
                times.PARTS[part][2].split(),
                [k for k in others if k not in found.values()],
            )
            fitting = [(part, k) for part in finer for k in left if self._holds(part, k)]
            if listed and finer and left:
                fitting.append(("week" if self.settings.weeks else finer[0], left[0]))
            if not fitting:
                break
            part, position = fitting[0]
            found[part] = position
        if listed and len(found) <= len(others):
            raise InputError("--time must list a year or a date, and then ever finer parts of it.")
        return found

    def _holds(self, part: str, position: int) -> bool:
        cells = self._cells(position)
        if part == "hour" and cells and all(map(is_clock, cells)):
            return True
        is_whole = not any(re.search(r"[.,]0*[1-9]|^-", as_text(cell)) for cell in cells)
        is_rain = part == "month" and not any(
            re.fullmatch(r"\D+|0?\d|1[012]", plain(c)) for c in cells
        )
        return is_whole and not is_rain and times.names(part, self.names[position])  # as in mm

    def _is_dated(self, position: int) -> bool:
        cells = self._cells(position)
        in_words = any(is_date(cell) and not is_number(cell) for cell in cells[:1])
        return in_words or 2 * sum(map(times.is_stamp, cells[:SAMPLE])) > len(cells[:SAMPLE])

    def _first(self) -> int:
        """The first column, unless exactly one other looks like the time."""
        first, name = next(iter(self.names.items()))
        years = [k for k, other in self.names.items() if times.names("year", other)]
        if years and not self._is_dated(first) and any(times.names(p, name) for p in times.PARTS):
            return years[0]
        likely = [k for k in self.names if self._looks_like_time(k)]
        # T may be a temperature.
        strong = [k for k in likely if self._is_dated(k) or plain(self.names[k]) != "t"]
        if first in (strong or likely) or name == "t":
            return first
        parts = {k: set(self._parts(k, sorted(self.names), listed=False).values()) for k in strong}
        whole = [k for k in strong if parts[k].issuperset(strong) and self._advances(k, parts[k])]
        if len(whole) == 1:
            self.notes.append(f"Took {self.names[whole[0]]!r} as the time. --time names another.")
            return whole[0]
        cells = [as_text(cell) for cell in self._cells(first)]
        counts = [[str(k + start) for k in range(len(cells))] for start in (0, 1)]
        if likely:
            doubt = f"is {name!r}, but {[self.names[k] for k in strong or likely]} may be the time"
        elif first in self.unnamed and len(self.names) > 2 and cells in counts:
            doubt = "has no name, and may only number the rows"
        else:
            return first
        raise InputError(f"the first column {doubt}. Choose the time with --time.")

    def _looks_like_time(self, position: int) -> bool:
        name = self.names[position]
        numbers = list(filter(is_number, self._cells(position)[:SAMPLE]))
        is_packed = times.names_a_date(name) and times.unpacked(numbers)
        return bool(is_packed) or self._is_dated(position) or names_a_time(name)

    def _advances(self, position: int, parts: set[int]) -> bool:
        """Unlike a date of release, or 'cases per week'."""
        if all(map(self._is_constant, parts)):
            return False
        numbers = [to_number(as_text(c).replace(",", "."), ".") for c in self._cells(position)]
        steps = np.diff([number for number in numbers if number is not None])
        name = self.names[position]
        is_calendar = (
            self._is_dated(position) or times.names("year", name) or times.names_a_date(name)
        )
        return is_calendar or bool((steps >= 0).all() or (steps <= 0).all())

    def _is_constant(self, position: int) -> bool:
        cells = self._cells(position)
        return len(cells) > 1 and len(set(cells)) == 1

    def values(self, time: set[int]) -> list[int]:
        chosen = [self._find("--columns", name) for name in self.settings.columns or ()]
        if len(time | set(chosen)) < len(time) + len(chosen):
            raise InputError("--columns must name each column once, and none that gives the time.")
        was_sought = not self.settings.time and min(self.names) not in time
        for position in sorted(set(self.names) - time) if not chosen else ():
            name, cells = self.names[position], self._cells(position)
            if position in self.unnamed:
                self.notes.append(
                    f"Left out {name}, which has no name. --columns {name!r} reads it."
                )
            elif cells and not any(map(_is_meant_as_number, cells)):
                self.notes.append(
                    f"Left out the column {name!r}, of text such as {quoted(cells[0])}."
                )
            elif was_sought and self._is_constant(position):
                self.notes.append(f"Left out {name!r}, which never changes. --columns reads it.")
            else:
                chosen.append(self._find("--columns", name))
        if not chosen:
            raise InputError(
                "no named column beside the time holds numbers. "
                f"Choose with --time and --columns, from {list(self.names.values())}."
            )
        return chosen

    def value(self, row: Row, position: int) -> Cell:
        """Empty if it is a code of --missing, which may be for one column, as in count=-1."""
        cell, mark = row.at(position), "," if "," in as_text(row.at(position)) else "."
        for name, _, code in (entry.rpartition("=") for entry in self.settings.missing or ()):
            number = to_number(code.replace(",", "."), ".")
            same = plain(code) == plain(cell) or (
                number is not None and number == to_number(cell, mark)
            )
            if same and (not name or self._find("--missing", name) == position):
                return ""
        return cell

    def _cells(self, position: int) -> list[Cell]:
        return [row.at(position) for row in self.rows if not is_missing(row.at(position))]

    def _find(self, flag: str, name: str) -> int:
        found = [k for k, other in self.names.items() if plain(other) == plain(name)]
        found = [k for k in found if self.names[k] == name.strip()] or found
        if len(found) > 1:
            raise InputError(
                f"columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
                "Rename one, or choose others with --time and --columns."
            )
        if not found:
            raise InputError(
                f"it has no column {name!r}. {flag} may name {list(self.names.values())}."
            )
        return found[0]


def _is_meant_as_number(cell: Cell) -> bool:
    """A column of such cells is refused by row if need be, and never left out as text."""
    return is_number(cell) or is_error(cell) or bool(_NEARLY_A_NUMBER.fullmatch(plain(cell)))
