"""The rows and cells of a table, whichever kind of file they came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

Cell = str | float  # only a workbook holds floats; its dates arrive as ISO text
Column = list[tuple[int, Cell]]  # each cell with the number of its row

UNSAVED_FORMULA = "#FORMULA!"
_MISSING = re.compile(r"|n/?a|n\.a\.|#n/a|<na>|na[nt]|null|none|missing|-+|\.+|\*+|\?")
# A footnote's mark on a number, or the letter for provisional, estimated or revised.
_FLAGGED = re.compile(r"([-+\u2212.]?\d[\d.,/ -]*?) ?(?:[*#\u2020\u2021]+|[(\[][perPER][)\]])")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True)
class Settings:
    """The flags that settle what a file leaves open."""

    time: str | None = None
    columns: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    weeks: str | None = None


class Row:
    """Without flags or trailing empty cells. `line` is its text, if spaces make its columns."""

    def __init__(self, number: int, cells: Iterable[Cell], line: str = "") -> None:
        self.number, self.line = number, line
        self.cells = [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
        self.flagged: list[str] = []
        for position, cell in enumerate(self.cells):
            if isinstance(cell, str) and (match := _FLAGGED.fullmatch(cell)):
                self.flagged.append(cell)
                self.cells[position] = match[1]
        self.filled = [cell for cell in self.cells if cell != ""]
        while self.cells[-1:] == [""]:
            self.cells.pop()

    def at(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""


def tidy(text: str) -> str:
    """`text` without stray or invisible spaces, and with every other space a plain one."""
    return " ".join((text if text.isascii() else text.translate(_INVISIBLE)).split())


def plain(cell: Cell) -> str:
    """The form in which cells are compared and parsed."""
    if not (text := tidy(as_text(cell))).isascii():
        # NFKC would do for full-width digits, but would also turn 10² into 102.
        text = unicodedata.normalize("NFC", text).translate(_DASHES).translate(_FULL_WIDTH)
    return text.casefold()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(plain(cell)) is not None


def is_error(cell: Cell) -> bool:
    """Whether a spreadsheet failed to compute the cell, as in #DIV/0! or #NAME?."""
    return isinstance(cell, str) and cell.startswith("#") and cell.endswith(("!", "?"))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quoted(cell: Cell) -> str:
    text = as_text(cell) if len(as_text(cell)) <= 60 else as_text(cell)[:57] + "..."
    return "a formula with no saved result" if cell == UNSAVED_FORMULA else repr(text)


def name_rows(numbers: Iterable[int], most: int = 8) -> str:
    """As in 'row 3' or 'rows 3-5, 9'."""
    groups = groupby(enumerate(ordered := sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in group] for _, group in groups]
    text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:most])
    more = f" and {sum(map(len, runs[most:]))} more" if runs[most:] else ""
    return f"rows {text}{more}" if ordered[1:] else f"row {text}"
