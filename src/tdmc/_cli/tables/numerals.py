"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re

from tdmc._cli.tables.cells import Cell, Column, as_text, is_error, is_missing, plain, quoted
from tdmc._errors import InputError

_THOUSANDS = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)"
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<gap>[{thousands} '\u2019])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:e[+-]?\d+)?"
    )
    for mark, thousands in _THOUSANDS.items()
}
_ASK = "Say which mark is the decimal one with --decimal . or --decimal ,"


def to_number(cell: Cell, mark: str) -> float | None:
    """The number in `cell` if `mark` is the decimal mark, or None if there is none."""
    if not isinstance(cell, str):
        return cell
    match = _PATTERNS[mark].fullmatch(text := plain(cell))
    return match and float(text.replace(match["gap"] or " ", "").replace(mark, "."))


def is_number(cell: Cell) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def digits(cell: Cell) -> str:
    """Those of a long whole number, however it is written. Any other cell is given as text."""
    number = to_number(cell, ".")
    if number is not None and number.is_integer() and number >= 1e4:
        return plain(cell) if plain(cell).isdecimal() else f"{number:.0f}"
    return as_text(cell)


def decimal_mark(cells: Column, delimiter: str | None) -> str:
    """The one decimal mark that fits all of `cells`."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    shows_both = False
    for row, cell in cells:
        if not isinstance(cell, str) or not ("." in cell or "," in cell):
            continue
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if point is not None and comma is not None:
            doubt = f"row {row} holds {quoted(cell)}, which may be {point:g} or {comma:g}"
            doubts.setdefault("." if "." in cell else ",", doubt)
        elif point is not None or comma is not None:
            mark = "." if comma is None else ","
            proofs.setdefault(mark, f"{quoted(cell)} in row {row}")
            shows_both |= _THOUSANDS[mark] in cell
    if len(proofs) == 2:
        raise InputError(f"{proofs['.']} has a decimal point and {proofs[',']} a decimal comma.")
    mark = next(iter(proofs), ".")
    # Among numbers such as 2.5, a lone 1,234 is as likely a slip as a thousand.
    if _THOUSANDS[mark] in doubts and not shows_both:
        raise InputError(f"{doubts[_THOUSANDS[mark]]}. {_ASK}")
    if mark in doubts and not proofs and delimiter != ",":
        raise InputError(f"{doubts[mark]}. {_ASK}")
    return mark


def read_numbers(name: str, column: Column, mark: str) -> list[float]:
    """The numbers in `column`, with nan for each missing one."""
    numbers = []
    for row, cell in column:
        number = to_number(cell, mark)
        if (number is None or math.isinf(number)) and not is_missing(cell):
            raise InputError(f"row {row}, column {name!r} holds {quoted(cell)}{_advice(cell)}")
        numbers.append(math.nan if number is None else number)
    return numbers


def _advice(cell: Cell) -> str:
    if is_error(cell):
        return ". Recalculate and save the file in a spreadsheet, or correct or empty the cell."
    if is_number(cell) and any(to_number(cell, mark) is None for mark in _PATTERNS):
        return ", which does not fit the decimal mark. Correct it, or change --decimal."
    return ", which is not a finite number. Correct it, or use --missing or --columns."
