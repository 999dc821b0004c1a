"""What `filter` and `fit` share: a model's file, a table of data, and where to write."""

import argparse
import os
import re
import runpy
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tdmc
from tdmc._cli import common

REQUIRED = ("dynamics", "start", "observe")
OPTIONAL = ("params", "names", "counters", "guided", "jitter")
READING = {
    "time": "the column of times (default: the likely one), or its parts, as in year,month,day",
    "sheet": "the sheet of a workbook",
    "encoding": "such as cp1250, if the file does not say",
    "delimiter": "one character, tab or space",
    "decimal": "the decimal mark: . or ,",
    "date_order": "dmy, mdy or ymd",
    "weeks": "the times are numbered weeks: iso, or epi for the CDC's",
}


def add_options(parser: argparse.ArgumentParser, defines: str, ending: str) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.py", help=f"defines {defines}")
    parser.add_argument("data", type=Path, metavar="DATA")
    about = f"the table to write: .csv, .tsv or .xlsx (default: DATA-{ending}.csv, in this folder)"
    parser.add_argument("--output", type=Path, metavar="FILE", help=about)
    common.add_run_options(parser, draws="the result (default: beside the table)", plot=None)
    parser.add_argument("--time-unit", help="for dates: one unit of the model's time, such as day")
    reading = parser.add_argument_group("reading the data")
    reading.add_argument("--columns", nargs="+", metavar="NAME", help="those observed, in order")
    reading.add_argument("--inputs", nargs="+", metavar="NAME", help="columns of known inputs")
    about = "what stands for a missing value, such as MM or -99.99; or count=-1, for one column"
    reading.add_argument("--missing", nargs="+", action="extend", metavar="CODE", help=about)
    for name, about in READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", help=about)


class Series:
    """`model` holds the names that the model's file defines."""

    def __init__(self, options: argparse.Namespace, ending: str) -> None:
        from tdmc._cli.tables.reading import read_table

        self.options, (self.output, self.plot) = options, _destinations(options, ending)
        self.model = _load(options.model)
        settings = {name: getattr(options, name) for name in (*READING, "missing")}
        table = read_table(options.data, columns=options.columns, **settings)
        for note in table.notes:
            print(f"Note: {note}", file=sys.stderr)
        self.data, self.rows, self.inputs = table.frame, table.rows, None
        if options.inputs:
            inputs = read_table(options.data, columns=options.inputs, **settings).frame
            if not options.columns:
                self.data = self.data.drop(columns=inputs.columns, errors="ignore")
            self.inputs = inputs.squeeze(axis=1)

    def arguments(self) -> dict[str, Any]:
        """Those that `assimilate` and `Likelihood` share."""
        model, index = self.model, self.data.index
        return {name: model[name] for name in (*REQUIRED, *OPTIONAL) if name in model} | {
            "observations": self.data.squeeze(axis=1),
            "times": index,
            "t0": model.get("t0", index[0]),
            "time_unit": self.options.time_unit or model.get("time_unit"),
            "inputs": self.inputs,
        }

    def in_file(self, message: object) -> str:
        """With the file's rows and the command's flags."""

        def row(number: re.Match[str]) -> str:
            return f"(row {self.rows[int(number[1])]} of {self.options.data})"

        return re.sub(r"\(row (\d+)\)", row, str(message)).replace("time_unit=", "--time-unit")

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", tdmc.AccuracyWarning)  # printed with the result
                yield
        except tdmc.Error as error:
            raise tdmc.Error(self.in_file(error)) from error

    def write(self, table: Any, figure: Any) -> None:
        from tdmc._cli.tables.writing import write_table

        write_table(table, self.output)
        print(f"Wrote {self.output}")
        common.save(figure, self.plot)


def _destinations(options: argparse.Namespace, ending: str) -> tuple[Path, Path]:
    output = options.output or Path(f"{options.data.stem}-{ending}.csv")
    plot = options.plot or output.with_suffix(".png")
    if output.suffix.lower() not in (".csv", ".tsv", ".xlsx") or not output.parent.is_dir():
        raise tdmc.InputError(
            f"--output {output} must be a .csv, .tsv or .xlsx in a folder that exists."
        )
    for target in (output, plot):
        for source in (options.data, options.model):
            if target.exists() and source.exists() and os.path.samefile(target, source):
                raise tdmc.InputError(f"Writing {target} would overwrite the input {source}.")
    return output, plot


def _load(path: Path) -> dict[str, Any]:
    if path.suffix != ".py":
        raise tdmc.InputError(f"{path} is not a Python file. Give MODEL.py first, and then DATA.")
    sys.path.insert(0, str(path.parent))  # as if it were run, so that it can import its neighbours
    try:
        model = runpy.run_path(str(path))
    finally:
        sys.path.remove(str(path.parent))
    if missing := [name for name in REQUIRED if name not in model]:
        raise tdmc.InputError(f"{path} must define {', '.join(REQUIRED)}. It lacks {missing[0]}.")
    return model
