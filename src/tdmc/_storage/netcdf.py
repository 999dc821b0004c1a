"""Write and read the one kind of file that holds results and checkpoints alike."""

import contextlib
import io
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tdmc._errors import FileError
from tdmc._storage import integrity
from tdmc._storage.lock import Lock
from tdmc._types import Array
from tdmc._version import __version__

# Raise it, and add a migration to `_run/migration.py`, if what a file means ever changes. Format 2
# added a checksum of the whole file. Format 3 gave all the work in a checkpoint one layout.
FORMAT = 3
FilePath: TypeAlias = str | os.PathLike[str]
Entry: TypeAlias = dict[str, Array]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Array
    attrs: Mapping[str, str] = {}


@dataclass
class Contents:
    """`notes` become JSON attributes. A result is in `variables`, and work done in `journal`."""

    notes: dict[str, Any]
    variables: dict[str, Variable] = field(default_factory=dict)
    journal: dict[str, Entry] = field(default_factory=dict)
    # Groups for other programs, which are never read back.
    for_others: dict[str, dict[str, Variable]] = field(default_factory=dict)
    format: int = FORMAT  # of the file that it came from

    def attributes(self) -> dict[str, Any]:
        notes = {name: json.dumps(note) for name, note in self.notes.items()}
        return {"tdmc_format": FORMAT, "tdmc_version": __version__, **notes}


def _store(group: Any, name: str, variable: Variable) -> None:
    for dim, size in zip(variable.dims, variable.values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    checked = {"fletcher32": True} if variable.values.ndim else {}
    stored = group.create_variable(name, variable.dims, data=variable.values, **checked)
    stored.attrs.update(variable.attrs)


def _store_entry(group: Any, entry: Entry) -> None:
    """Single values go into one attribute, since each variable takes a millisecond to write."""
    empty = {key: values.shape for key, values in entry.items() if not values.size}
    single = {key: values.item() for key, values in entry.items() if not values.ndim}
    group.attrs["empty"] = json.dumps(empty)  # to netCDF a length of 0 means unlimited
    group.attrs["single"] = json.dumps(single)
    for key in entry.keys() - empty - single.keys():
        dims = tuple(f"{key}_{axis}" for axis in range(entry[key].ndim))
        _store(group, key, Variable(dims, entry[key]))


def write(path: FilePath, contents: Contents) -> None:
    """All or nothing: whatever happens, `path` holds either the old file or the new one."""
    import h5netcdf

    # Made in memory, since HDF5 does not recover well from a write that fails.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs.update(contents.attributes())
        for name, variable in contents.variables.items():
            _store(file, name, variable)
        for name, variables in contents.for_others.items():
            group = file.create_group(name)
            for key, variable in variables.items():
                _store(group, key, variable)
        for name, entry in contents.journal.items():
            _store_entry(file.create_group(name), entry)
    with Lock(path) as lock:
        draft = lock.new_draft()
        try:
            with open(draft, "xb") as out:
                out.write(image.getbuffer())
                out.write(integrity.seal(image.getbuffer()))
                out.flush()
                os.fsync(out.fileno())
            os.replace(draft, lock.target)
        except OSError as error:
            raise FileError(
                f"Cannot write {path}: {error.strerror}. Any earlier file there is as it was."
            ) from error
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def edition(path: FilePath) -> bytes | None:
    """What tells one save of a file from another: the checksum at its end."""
    try:
        with open(path, "rb") as file:
            file.seek(-integrity.SEAL_BYTES, os.SEEK_END)
            return file.read()
    except OSError:
        return None


def damaged(path: FilePath) -> FileError:
    return FileError(
        f"{path} is not a whole tdmc file: it is cut short, damaged, rewritten by another program, "
        "or something else."
    )


def read(path: FilePath) -> Contents:
    import h5netcdf

    try:
        image = Path(path).read_bytes()  # so that a running job may replace the file
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        sealed = integrity.check(image)
        with h5netcdf.File(io.BytesIO(image), "r") as file:
            attributes = dict(file.attrs)
            found, version = int(attributes.pop("tdmc_format")), attributes.pop("tdmc_version")
            if found <= FORMAT:
                if found > 1 and not sealed:
                    raise ValueError("its checksum is missing")
                return _contents(file, attributes, found)
    except Exception as error:
        raise damaged(path) from error
    raise FileError(
        f"{path} has format {found}, from tdmc {version}, and tdmc {__version__} reads formats up "
        f"to {FORMAT}. Upgrade the package."
    )


def _contents(file: Any, attributes: Mapping[str, str], found: int) -> Contents:
    contents = Contents({name: json.loads(note) for name, note in attributes.items()}, format=found)
    for name, stored in file.variables.items():
        contents.variables[name] = Variable(stored.dimensions, np.asarray(stored[...]))
    for name, group in file.groups.items():
        if "empty" not in group.attrs:
            continue
        empty = {key: np.zeros(shape) for key, shape in json.loads(group.attrs["empty"]).items()}
        single = {k: np.array(v) for k, v in json.loads(group.attrs.get("single", "{}")).items()}
        arrays = {key: np.asarray(stored[...]) for key, stored in group.variables.items()}
        contents.journal[name] = empty | single | arrays
    return contents
