"""Which column is the time, and which hold the values."""

import re
from collections.abc import Sequence

from tdmc._cli.tables.cells import Cell, Row, as_text, is_error, is_missing, plain, quoted
from tdmc._cli.tables.dates import is_clock, is_date
from tdmc._cli.tables.layout import is_datum, key, names_a_time
from tdmc._cli.tables.numerals import is_number
from tdmc._errors import InputError

_NEARLY_A_NUMBER = re.compile(r"[^\w#]{0,3}\d[\d.,]*\D{0,8}")  # 12%, <0.5, $3, 7 kg


class Columns:
    """The columns that have a name or hold data, by their position in a row."""

    def __init__(self, header: Row | None, rows: list[Row]) -> None:
        self.rows = [row for row in rows if any(map(is_datum, row.cells))]
        named = {k: as_text(c) for k, c in enumerate(header.cells if header else ()) if c != ""}
        used = {k for row in self.rows for k, cell in enumerate(row.cells) if cell != ""}
        self.unnamed = used - set(named) if header else set()
        self.names = {k: named.get(k, f"column {k + 1}") for k in sorted(used | set(named))}

    def time(self, name: str | None) -> int:
        if name is not None:
            return self._find("--time", name)
        first = min(self.names)
        cells = [as_text(cell) for cell in self._cells(first)]
        counts = [[str(k + start) for k in range(len(cells))] for start in (0, 1)]
        if first in self.unnamed and len(self.names) > 2 and cells in counts:
            raise InputError(
                "the first column has no name, and may only number the rows. "
                f"Choose the time with --time, from {list(self.names.values())}."
            )
        likely = [k for k in self.names if self._looks_like_time(k)]
        if likely and first not in likely:
            raise InputError(
                f"the first column is {self.names[first]!r}, but {self.names[likely[0]]!r} looks "
                "like the time. Say which it is with --time."
            )
        return first

    def clock(self, time: int) -> int | None:
        """The column after the dates, if it holds their times of day."""
        after = self._cells(time + 1)
        if after and all(map(is_clock, after)) and any(map(is_date, self._cells(time))):
            return time + 1
        return None

    def values(self, names: Sequence[str] | None, time: int, notes: list[str]) -> list[int]:
        if names is not None:
            chosen = [self._find("--columns", name) for name in names]
            if not chosen or len({time, *chosen}) <= len(chosen):
                raise InputError(
                    "--columns must name one or more columns, each once, and not the time "
                    f"column {self.names[time]!r}, but it is {list(names)}."
                )
            return chosen
        chosen = []
        for position in sorted(set(self.names) - {time, self.clock(time)}):
            name, cells = self.names[position], self._cells(position)
            if position in self.unnamed:
                notes.append(f"Left out {name}, which has no name. --columns {name!r} reads it.")
            elif cells and not any(map(_is_meant_as_number, cells)):
                notes.append(f"Left out the column {name!r}, of text such as {quoted(cells[0])}.")
            else:
                chosen.append(self._find("--columns", name))
        if not chosen:
            raise InputError(
                f"no named column beside the time {self.names[time]!r} holds numbers. "
                f"Choose with --time and --columns, from {list(self.names.values())}."
            )
        return chosen

    def _looks_like_time(self, position: int) -> bool:
        first = self._cells(position)[:1]
        is_dated = any(is_date(cell) and not is_number(cell) for cell in first)
        return is_dated or names_a_time(self.names[position])

    def _cells(self, position: int) -> list[Cell]:
        return [row.at(position) for row in self.rows if not is_missing(row.at(position))]

    def _find(self, flag: str, name: str) -> int:
        found = [k for k, other in self.names.items() if key(other) == key(name)]
        if len(found) > 1:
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
    text = plain(as_text(cell))
    return is_number(cell) or is_error(cell) or bool(_NEARLY_A_NUMBER.fullmatch(text))
