"""The rows and cells of a table, whichever kind of file they came from."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

Cell = str | float  # only a workbook holds floats; its dates arrive as ISO text
Column = list[tuple[int, Cell]]  # each cell with the number of its row

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
    | {"-", "--", "---", ".", "..", "...", "?"}
)
UNSAVED_FORMULA = "#FORMULA!"
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True)
class Row:
    """A row that is not blank, without its trailing empty cells."""

    number: int
    cells: tuple[Cell, ...]

    def at(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


def tidy_rows(numbered: Iterable[tuple[int, Iterable[Cell]]]) -> list[Row]:
    rows = []
    for number, raw in numbered:
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, tuple(cells)))
    return rows


def tidy(text: str) -> str:
    """`text` without stray or invisible spaces, and with every other space a plain one."""
    return " ".join((text if text.isascii() else text.translate(_INVISIBLE)).split())


def plain(text: str) -> str:
    """`text` in the form in which it is compared and parsed."""
    if not text.isascii():
        # NFKC would do for full-width digits, but would also turn 10² into 102.
        text = unicodedata.normalize("NFC", text).translate(_DASHES).translate(_FULL_WIDTH)
    return text.casefold()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and plain(cell) in MISSING


def is_error(cell: Cell) -> bool:
    """Whether a spreadsheet failed to compute the cell, as in #DIV/0! or #NAME?."""
    return isinstance(cell, str) and cell.startswith("#") and cell.endswith(("!", "?"))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quoted(cell: Cell) -> str:
    if cell == UNSAVED_FORMULA:
        return "a formula with no saved result"
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def name_rows(numbers: Iterable[int], most: int = 8) -> str:
    """As in 'row 3' or 'rows 3-5, 9'."""
    ordered = sorted(numbers)
    groups = groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in group] for _, group in groups]
    text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:most])
    if runs[most:]:
        text += f" and {sum(map(len, runs[most:]))} more"
    return f"rows {text}" if ordered[1:] else f"row {text}"
