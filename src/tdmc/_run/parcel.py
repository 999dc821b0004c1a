"""A model as it is sent to workers, with what each needs to see that it has the caller's."""

import contextlib
import pickle
import uuid
from dataclasses import dataclass, field
from typing import Any

from tdmc._engine.problem import Problem
from tdmc._errors import Error, InputError, attempt
from tdmc._model import files_touched
from tdmc._model.inventory import Facts
from tdmc._model.snapshot import ENGINE_NOISE, Snapshot, differences, steady
from tdmc._run.pickling import dumps

MOST_MODULE_BYTES = 1 << 20  # they travel with every task
MOST_LISTED = 5  # differences, in a message
HERE_AND_THERE = "{} is {} here, and {} there"


def _watching_files(wanted: bool) -> Any:
    return files_touched() if wanted else contextlib.nullcontext()


@dataclass
class Parcel:
    """Traces travel with the problem, and are the model wherever they go. The functions that
    have none must be the same on the worker, as far as their snapshots show."""

    contents: bytes  # the problem, and the snapshots
    forces: Facts  # an outside engine's answers, as far as two calls of it agree
    files: set[str]  # those that the model passes its input through, if workers could share them
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, problem: Problem, workers: int) -> "Parcel":
        model = problem.model
        untraced = model.readings.untraced()
        model.readings.require_unchanged(*(reading.function.name for reading in untraced))
        may_share_files = workers > 1 and not problem.native
        with _watching_files(may_share_files) as touched:
            snapshots = [Snapshot(reading.function, reading.probe) for reading in untraced]
            snapshots += map(Snapshot, model.readings.watched.values())
            forces = steady(model.outside_answers(), model.outside_answers(), ENGINE_NOISE / 10)
        files = touched.passed_on if touched else set()
        return cls(_packed((problem, snapshots), problem.native), forces, files)

    def open(self) -> Problem:
        """On a worker. It is refused unless it is the model that the caller has."""
        try:
            contents: tuple[Problem, list[Snapshot]] = pickle.loads(self.contents)
        except (ImportError, AttributeError) as error:
            raise Error(
                f"A worker lacks a part of the model: {error}. Give the workers the same files, "
                "and start them again."
            ) from error
        problem, snapshots = contents
        with _watching_files(bool(self.files)) as touched:
            found = [change for each in snapshots for change in each.differences(HERE_AND_THERE)]
            forces = problem.model.outside_answers()
            found += differences(self.forces, forces, ENGINE_NOISE, HERE_AND_THERE)
        shared = sorted(touched.passed_on & self.files) if touched else []
        if shared:
            raise Error(
                f"The model passes its input through the file {shared[0]} on every worker, so they "
                "would read each other's. Let each call make its own file, as with tempfile; or "
                "let an ASE calculator keep to its `directory`."
            )
        if found:
            listed = "; ".join(found[:MOST_LISTED])
            raise Error(
                f"A worker has another model than this process: {listed}. Pass what "
                "changes in params=, or give the workers the same files and start them again. A "
                "batched function may keep what is each worker's own under a name that starts "
                "with an underscore."
            )
        return problem


def _packed(contents: object, native: bool) -> bytes:
    """A compiled model is only arithmetic, so the caller's copy of its modules serves anywhere.

    A model that calls Python may have set up files or devices on each worker, which must stand.
    """
    plain = attempt(lambda: dumps(contents))
    with_modules = attempt(lambda: dumps(contents, with_modules=True)) if native else plain
    if isinstance(plain, Exception):
        if isinstance(with_modules, bytes):
            return with_modules
        raise InputError(
            f"The model cannot be sent to the workers: {plain}. Let its functions open files and "
            "engines when they are first called, or import them from a module on each worker."
        ) from plain
    if isinstance(with_modules, bytes) and len(with_modules) <= len(plain) + MOST_MODULE_BYTES:
        return with_modules
    return bytes(plain)
