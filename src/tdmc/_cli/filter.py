"""Filter the observations in a CSV, TSV or xlsx file, and write a table and a plot."""

import argparse
import os
import re
import runpy
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common
from tdmc._jobs.filtering.batch import component_names

REQUIRED = ("dynamics", "start", "observe")
LEVELS = (0.025, 0.5, 0.975)
READING = {
    "time": "the column of times (default: the first), or its parts, as in year,month,day",
    "sheet": "the sheet of a workbook",
    "encoding": "such as cp1250, if the file does not say",
    "delimiter": "one character, tab or space",
    "decimal": "the decimal mark: . or ,",
    "date_order": "dmy, mdy or ymd",
    "weeks": "the times are numbered weeks: iso, or epi for the CDC's",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    about = "defines dynamics, start and observe; and, if wanted, t0, time_unit and names"
    parser.add_argument("model", type=Path, metavar="MODEL.py", help=about)
    parser.add_argument("data", type=Path, metavar="DATA")
    about = "the table to write: .csv, .tsv or .xlsx (default: DATA-filtered.csv, in this folder)"
    parser.add_argument("--output", type=Path, metavar="FILE", help=about)
    common.add_run_options(parser, draws="the result (default: beside the table)", plot=None)
    parser.add_argument("--lag", type=int, default=0, help="smooth with this many later rows")
    parser.add_argument("--time-unit", help="for dates: one unit of the model's time, such as day")
    reading = parser.add_argument_group("reading the data")
    reading.add_argument("--columns", nargs="+", metavar="NAME", help="those observed, in order")
    reading.add_argument("--inputs", nargs="+", metavar="NAME", help="columns of known inputs")
    about = "what stands for a missing value, such as MM or -99.99; or count=-1, for one column"
    reading.add_argument("--missing", nargs="+", action="extend", metavar="CODE", help=about)
    for name, about in READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", help=about)


def _read(options: argparse.Namespace) -> tuple[Any, Any, Any]:
    """The observations, any inputs, and each one's row in the file."""
    from tdmc._cli.tables.reading import read_table

    settings = {name: getattr(options, name) for name in (*READING, "missing")}
    table = read_table(options.data, columns=options.columns, **settings)
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    if not options.inputs:
        return table.frame, None, table.rows
    inputs = read_table(options.data, columns=options.inputs, **settings).frame
    data = table.frame if options.columns else table.frame.drop(columns=inputs.columns)
    return data, inputs.squeeze(axis=1), table.rows


def run(options: argparse.Namespace) -> None:
    from tdmc._cli.tables.writing import write_table

    (output, plot), model = _destinations(options), _load(options.model)
    data, inputs, rows = _read(options)

    def in_file(message: object) -> str:
        text = re.sub(
            r"\(row (\d+)\)", lambda k: f"(row {rows[int(k[1])]} of {options.data})", str(message)
        )
        return text.replace("time_unit=", "--time-unit")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tdmc.AccuracyWarning)  # printed below, by file row
            result = tdmc.assimilate(
                model["dynamics"],
                model["start"],
                data.squeeze(axis=1),
                observe=model["observe"],
                times=data.index,
                t0=model.get("t0", data.index[0]),
                time_unit=options.time_unit or model.get("time_unit"),
                inputs=inputs,
                walkers=common.walkers(options, 10_000),
                lag=options.lag,
                quantiles=LEVELS,
                rng=options.seed,
                workers=options.workers,
            )
    except tdmc.Error as error:
        raise tdmc.Error(in_file(error)) from error
    print(in_file(result))
    names = _names(model.get("names"), np.shape(result.filter.mean))
    write_table(_tabulate(data, result, names, options.lag), output)
    print(f"Wrote {output}")
    common.save(result.plot(observations=data, names=names), plot)


def _destinations(options: argparse.Namespace) -> tuple[Path, Path]:
    output = options.output or Path(f"{options.data.stem}-filtered.csv")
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


def _names(given: Any, shape: tuple[int, ...]) -> list[str]:
    default = component_names(shape)
    names = default if given is None else [str(name) for name in np.ravel(given)]
    if len(set(names)) != len(default):
        raise tdmc.InputError(
            f"names must give each of the {len(default)} components its own name."
        )
    return names


def _tabulate(data: Any, result: tdmc.Filtered, names: list[str], lag: int) -> Any:
    import pandas as pd

    parts = {"mean": result.mean, "std": result.std}
    parts |= {f"{100 * level:g}%": values for level, values in result.quantiles.items()}
    if lag:
        parts |= {"smoothed mean": result.smoothed_mean, "smoothed std": result.smoothed_std}
    columns = {
        f"{name} {kind}": np.reshape(np.asarray(values), (len(data), -1))[:, k]
        for k, name in enumerate(names)
        for kind, values in parts.items()
    }
    columns["effective size"] = np.asarray(result.effective_size)
    columns["log-likelihood"] = np.asarray(result.log_likelihoods)
    return pd.concat([data, pd.DataFrame(columns, data.index)], axis=1)
