"""The rows of a text file: its encoding, its delimiter and its quotes."""

import csv
import json
import re
from collections.abc import Iterator

from tdmc._cli.tables.cells import Row, is_missing, quoted, tidy
from tdmc._cli.tables.layout import COMMENT, is_datum
from tdmc._cli.tables.numerals import is_number
from tdmc._errors import InputError

_DELIMITERS = "\t;|, "  # those that also occur within numbers and dates come last
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(
    data: bytes, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """The rows, and the delimiter that they were split at."""
    lines = re.split(r"\r*\n|\r", _decode(data, encoding, notes))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(lines)
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
    return [row for row in _records(lines, delimiter) if row.cells], delimiter


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    name: str = json.detect_encoding(data)  # by a mark or by the zeros of UTF-16 and UTF-32
    if name == "utf-8" and not encoding and data.decode(name, "ignore").encode() != data:
        # Code pages agree on digits, so the wrong one can spoil a name but not a number.
        notes.append("Read the file as cp1252, since it is not UTF-8. --encoding names another.")
        encoding = "cp1252"
    try:
        text = data.decode(name := encoding if encoding and name == "utf-8" else name)
    except LookupError:
        raise InputError(f"--encoding {name} is not known. Try utf-8 or cp1251.") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(name, "replace").count("\n") + 1
        byte = f"row {row} holds the byte 0x{data[error.start]:02x}"
        raise InputError(f"{byte}, which is not {name} text. Name its --encoding.") from None
    if "\0" in text:
        raise InputError("it is not text. Save it as CSV or .xlsx, or name its --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _find_delimiter(lines: list[str]) -> str:
    """`csv.Sniffer` is misled by titles and by decimal commas."""
    filled = [line for line in lines if line.strip() and not COMMENT.match(line)]
    sample = filled[:: 1 + len(filled) // 300]
    scores = {mark: sum(_splits_well(line, mark) for line in sample) for mark in _DELIMITERS}
    return next((mark for mark in scores if 2 * scores[mark] > max(scores.values())), ",")


def _splits_well(line: str, delimiter: str) -> bool:
    cells = [tidy(cell) for cell in next(_reader([line[:10_000]], delimiter), [])]
    if any(cell.endswith((",", ";")) or cell.startswith((",", ";")) for cell in cells):
        return False
    if delimiter == "," and re.match(r"\s*\d+ +-?\d+,", line):
        return False  # '1 120,5' is a time and a value with a decimal comma
    # A tab or a space at the end of a line may be a stray one.
    count = sum(map(bool, cells)) if delimiter.isspace() else len(cells)
    return count > 1 and any(map(is_datum, cells))


def _reader(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    ended = ((tidy(line) if delimiter == " " else line) + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _records(lines: list[str], delimiter: str) -> Iterator[Row]:
    """A quoted cell may span several lines, but a quote in a comment opens nothing."""
    lines, number = [line.replace('"', "") if COMMENT.match(line) else line for line in lines], 1
    try:
        for cells in _reader(lines, delimiter):
            extra = sum(cell.count("\n") for cell in cells)
            for line in lines[number : number + extra]:
                if delimiter in line and any(is_datum(tidy(c)) for c in line.split(delimiter)):
                    raise csv.Error
            yield Row(number, cells, lines[number - 1].expandtabs() * (delimiter == " "))
            number += 1 + extra
    except csv.Error:
        raise InputError(f'row {number} opens a quote (") that runs on. Close it.') from None


def check_widths(rows: list[Row], header: Row | None, delimiter: str, time: int) -> None:
    """Refuse rows whose numbers may have slid into the wrong column."""
    rows = [row for row in rows if is_datum(row.at(time))]
    width = len((header or rows[0]).cells) if rows else 0
    ends_in_text = not any(is_number(row.at(width - 1)) for row in rows if not row.cells[width:])
    for row in rows:
        extra = row.cells[width:]
        # Text past the header is a remark, unless a number pushed it out of the last column.
        is_pushed = bool(extra) and ends_in_text and is_number(row.at(width - 1))
        if header and (is_pushed or any(map(is_number, extra))):
            raise InputError(
                f"row {row.number} runs on past the header, to {quoted(extra[-1])}. Name every "
                "column, put quotes around numbers that hold commas, or check --delimiter."
            )
        last = row.at(width - 1)
        has_remark = header and extra and (is_number(last) or is_missing(last))
        if has_remark and not any(map(is_missing, extra)):
            continue
        if len(row.cells) != width and (delimiter == " " or (delimiter == "," and not header)):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells and row {(header or rows[0]).number} "
                f"has {width}. Write NA for each missing value, or check --delimiter."
            )
