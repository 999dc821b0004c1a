"""A result as named arrays, and a JSON layout that says how to put them together again."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from tdmc._errors import warn
from tdmc._storage import labels, netcdf
from tdmc._storage.netcdf import Contents, FilePath, Variable

NOT_STORED = ("filter", "likelihood", "settings")  # functions, and what is a note of its own
TABLES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """`settings` records the call that gave the result, its seed included. `converged` is false
    if a budget ended the run before it had done what was asked."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    converged: bool = True

    def __post_init__(self) -> None:
        """Its parts learn its seed, so that arithmetic can tell which are correlated."""
        if "rng" in self.settings:
            seed = {name: self.settings.get(name) for name in ("rng", "seed")}
            for part in fields(self):
                object.__setattr__(self, part.name, _seeded(getattr(self, part.name), seed))

    @property
    def compilation(self) -> dict[str, str]:
        """For each of the model's functions: vector code, Numba or Python, and why."""
        return dict(self.settings.get("compilation", {}))

    def save(self, path: FilePath) -> None:
        """Write a netCDF-4 file, which `tdmc.load` and xarray both open."""
        netcdf.write(path, self._contents())
        if str(path).lower().endswith(TABLES):
            warn(f"{path} was written as netCDF, which a spreadsheet cannot open.", UserWarning)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, the same as xarray makes of the saved file."""
        import xarray

        contents = self._contents()
        variables = {name: tuple(variable) for name, variable in contents.variables.items()}
        dataset, rows = xarray.Dataset(variables, attrs=contents.attributes()), self._row_labels()
        years = np.asarray(getattr(rows, "year", ()))
        beyond = ((years < 1678) | (years > 2261)).any()  # what xarray's nanoseconds can hold
        dates = xarray.coders.CFDatetimeCoder(time_unit="us" if beyond else "ns")
        kind = getattr(rows, "dtype", None)
        unit = rows.unit if getattr(kind, "kind", "") == "m" and hasattr(rows, "unit") else None
        spans = unit and xarray.coders.CFTimedeltaCoder(time_unit=unit, decode_via_units=False)
        return xarray.decode_cf(dataset, decode_times=dates, decode_timedelta=spans)

    def _contents(self) -> Contents:
        writer = _Writer(self._row_labels(), self._leading_dimensions)
        layout = writer.describe(self, "")
        notes = {"settings": dict(self.settings), "layout": layout, "labels": writer.labels}
        return Contents(notes, writer.variables)

    def _row_labels(self) -> Any:
        """What the dimension `time` runs over, if there is one."""
        return None

    def _leading_dimensions(self, path: str) -> tuple[str, ...]:
        """The names of an array's first axes, where it shares them with others."""
        return ("family",) * (path == "samples") if self._row_labels() is None else ("time",)


def _seeded(part: Any, seed: Mapping[str, Any]) -> Any:
    if isinstance(part, Result):
        return part if part.settings else replace(part, settings=seed)
    if isinstance(part, Mapping) and any(isinstance(each, Result) for each in part.values()):
        return {name: _seeded(each, seed) for name, each in part.items()}
    if isinstance(part, tuple) and any(isinstance(each, Result) for each in part):
        return tuple(_seeded(each, seed) for each in part)
    return part


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "_stored"):
        return {name: getattr(value, name) for name in value._stored}
    return {f.name: getattr(value, f.name) for f in fields(value) if f.name not in NOT_STORED}


class _Writer:
    def __init__(self, rows: Any, leading: Callable[[str], tuple[str, ...]]) -> None:
        self.variables: dict[str, Variable] = {}
        self.by_row, self.leading, self.sizes = rows is not None, leading, dict[str, int]()
        self.labels: labels.Note | None
        self.labels, time = labels.describe(rows) if self.by_row else (None, None)
        if time is not None:
            self.variables["time"] = time

    def describe(self, value: Any, path: str) -> Any:
        def inner(part: Any, name: object) -> Any:
            return self.describe(part, f"{path}.{str(name).lstrip('_')}".lstrip("."))

        if value is None or isinstance(value, str):
            return value
        if isinstance(value, Mapping):
            return {"items": [[key, inner(part, key)] for key, part in value.items()]}
        if isinstance(value, tuple):
            return [inner(part, k) for k, part in enumerate(value)]
        if is_dataclass(value) or hasattr(value, "_stored"):
            parts = {name: inner(part, name) for name, part in _fields(value).items()}
            return {"class": type(value).__name__, "fields": parts}
        return self._array(value, path)

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        array = np.asarray(value)
        layout: dict[str, Any] = {"dtype": array.dtype.name, "shape": array.shape}
        if hasattr(value, "iloc"):
            layout["columns"] = list(value.columns) if array.ndim == 2 else None
        if array.size:
            name = re.sub(r"[^\w.+-]", "_", path)
            while name in self.variables:
                name += "_"
            dims = list(self.leading(path)[: array.ndim])
            for number, axis in enumerate(range(len(dims), array.ndim)):
                shared, size = f"component_{number}", array.shape[axis]
                fits = self.by_row and self.sizes.setdefault(shared, size) == size
                dims.append(shared if fits else f"{name}_{axis}")
            stored = array.astype(np.int8) if array.dtype.kind == "b" else array
            self.variables[name], layout["variable"] = Variable(tuple(dims), stored), name
        return layout


def rebuild(contents: Contents, classes: Mapping[str, Any]) -> Any:
    """The result in `contents`, from no classes but those named."""

    def build(layout: Any) -> Any:
        if layout is None or isinstance(layout, str):
            return layout
        if isinstance(layout, list):
            return tuple(map(build, layout))
        if "items" in layout:
            return {key: build(part) for key, part in layout["items"]}
        if "class" in layout:
            parts = {name: build(part) for name, part in layout["fields"].items()}
            settings = {"settings": contents.notes["settings"]} if layout is root else {}
            return classes[layout["class"]](**parts, **settings)
        array = np.zeros(layout["shape"], layout["dtype"])
        if "variable" in layout:
            array[...] = contents.variables[layout["variable"]].values
        if "columns" in layout:
            import pandas as pd

            time, columns = contents.variables.get("time"), layout["columns"]
            index = labels.rebuild(contents.notes["labels"], time and time.values)
            return (
                pd.Series(array, index) if columns is None else pd.DataFrame(array, index, columns)
            )
        return array if array.ndim else array.item()

    root = contents.notes["layout"]
    return build(root)
