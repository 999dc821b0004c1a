"""The rows of a text file: its encoding, its delimiter and its quotes."""

import codecs
import csv
import re
from collections.abc import Iterator

from tdmc._cli.tables.cells import Row, tidy, tidy_rows
from tdmc._cli.tables.layout import is_datum
from tdmc._errors import InputError

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = "\t;|, "  # those that also occur within numbers and dates come last
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 300


def read_delimited(
    data: bytes, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """The rows, and the delimiter that they were split at."""
    lines = re.split(r"\r*\n|\r", _decode(data, encoding, notes))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0] = ""
        delimiter = delimiter or declared[1]
    if delimiter is None:
        delimiter = _find_delimiter(lines)
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
    return tidy_rows(_records(lines, delimiter)), delimiter


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_encoding(data, notes)
    try:
        text = data.decode(name)
    except LookupError:
        raise InputError(
            f"--encoding {name} is not known. Try utf-8, utf-16, cp1252 or cp1251."
        ) from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(name, "replace").count("\n") + 1
        raise InputError(
            f"row {row} holds the byte 0x{data[error.start]:02x}, which is not {name} text. "
            "Name the encoding with --encoding, or save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(
            "it does not read as text. Save it as CSV or .xlsx, or name its --encoding."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unmarked_encoding(data: bytes, notes: list[str]) -> str:
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so the wrong one can spoil a name but not a number.
        notes.append("Read the file as cp1252, since it is not UTF-8. --encoding names another.")
        return "cp1252"
    return "utf-8"


def _find_delimiter(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    sample = filled[:: 1 + len(filled) // _SAMPLE_LINES]
    scores = {mark: sum(_splits_well(line, mark) for line in sample) for mark in _DELIMITERS}
    best = max(scores.values())
    return next((mark for mark, score in scores.items() if 2 * score > best), ",")


def _splits_well(line: str, delimiter: str) -> bool:
    try:
        cells = [tidy(cell) for cell in next(_reader([line], delimiter), [])]
    except csv.Error:
        return False
    if any(cell.endswith((",", ";")) or cell.startswith((",", ";")) for cell in cells):
        return False
    if delimiter == "," and re.match(r"\s*\d+ +-?\d+,", line):
        return False  # '1 120,5' is a time and a value with a decimal comma
    # A tab or a space at the end of a line may be a stray one.
    count = sum(map(bool, cells)) if delimiter.isspace() else len(cells)
    return count > 1 and any(map(is_datum, cells))


def _reader(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = [tidy(line) for line in lines]
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on. A quoted cell may span several lines."""
    # A quote in a comment opens nothing.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    number = 1
    try:
        for cells in _reader(lines, delimiter):
            extra = sum(cell.count("\n") for cell in cells)
            for line in lines[number : number + extra]:
                if delimiter in line and any(is_datum(tidy(c)) for c in line.split(delimiter)):
                    raise csv.Error
            yield number, cells
            number += 1 + extra
    except csv.Error:
        raise InputError(
            f'row {number} opens a quote (") that runs on over the rows below it, '
            "or holds a very long cell. Close or remove the quote."
        ) from None
