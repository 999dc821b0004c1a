"""The rows of a sheet of an .xlsx workbook. pandas would take #DIV/0! for a missing value."""

import datetime
import io
import warnings
from contextlib import closing
from typing import Any

import openpyxl

from tdmc._cli.tables.cells import UNSAVED_FORMULA, Cell, Row, plain
from tdmc._cli.tables.layout import holds_data
from tdmc._errors import InputError


def read_workbook(data: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    try:
        sheets = _sheets(data)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError("it is damaged, or no workbook. Save it as .xlsx or CSV.") from error
    if sheet is not None:
        for name, rows in sheets.items():
            if plain(name) == plain(sheet):
                return rows
        raise InputError(f"it has no sheet {sheet!r}. --sheet may be one of {list(sheets)}.")
    names = [name for name, rows in sheets.items() if any(map(holds_data, rows))]
    names = names or [name for name, rows in sheets.items() if rows]
    if len(names) > 1:
        raise InputError(f"several sheets hold data: {names}. Choose one with --sheet.")
    if names and sum(map(bool, sheets.values())) > 1:
        notes.append(f"Read the sheet {names[0]!r}, the only one with data. --sheet names another.")
    return sheets[names[0]] if names else []


def _sheets(data: bytes) -> dict[str, list[Row]]:
    def load(results: bool) -> closing[Any]:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results))

    # openpyxl warns of styles that it drops, and gives formulas or results, not both.
    with warnings.catch_warnings(action="ignore"), load(True) as results, load(False) as formulas:
        return {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in results.worksheets}


def _rows(results: Any, formulas: Any) -> list[Row]:
    # Some programs record too small a size for the sheet, which would cut rows off.
    results.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    return [row for k, pair in enumerate(pairs, 1) if (row := Row(k, map(_cell, *pair))).cells]


def _cell(result: Any, formula: Any) -> Cell:
    value = result.value
    if value is None:
        is_unsaved = formula.data_type == "f" and result.data_type != "str"
        return UNSAVED_FORMULA if is_unsaved else ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value)
