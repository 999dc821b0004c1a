"""A model as it is sent to workers, with what each needs to see that it has the caller's."""

import contextlib
import pickle
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdmc._dynamics.base import Process
from tdmc._engine.problem import Problem
from tdmc._errors import Error, InputError
from tdmc._model import attempt, files_touched, inventory
from tdmc._run.pickling import dumps

MOST_MODULE_BYTES = 1 << 20  # they travel with every task
ROUNDING, ENGINE_NOISE = 1e-9, 1e-4  # of another processor; of single precision, or an SCF cycle
Facts = dict[str, Any]


def _named(model: Process) -> Facts:
    found: Facts = {}
    for name, probe in model.probes.items():
        found |= inventory(probe.function.function, name, private=not probe.function.batched)
    return found


def _answers(model: Process, *, native: bool) -> tuple[Facts, set[str]]:
    """What the functions give near the start, and the files that they pass their input through."""
    with contextlib.nullcontext() if native else files_touched() as touched:
        found = {name: probe.answers((0.0, 0.01)) for name, probe in model.probes.items()}
        forces = attempt(lambda: model.dynamics._answers(model.example).ravel().tolist())
    found[type(model.dynamics).__name__] = repr(forces) if isinstance(forces, Exception) else forces
    answers = {f"what {name} gives near the start": values for name, values in found.items()}
    return answers, touched.passed_on if touched else set()


def _agree(here: Any, there: Any, tolerance: float) -> bool:
    if isinstance(here, str) or isinstance(there, str) or len(here) != len(there):
        return bool(here == there)
    scale = np.abs(np.nan_to_num(here, posinf=0, neginf=0)).max(initial=0)
    return np.allclose(here, there, 0, tolerance * scale, equal_nan=True)


def _steady(first: Facts, second: Facts, tolerance: float) -> Facts:
    """Without a function's scratch space and noise, which change as it runs."""
    return {k: v for k, v in first.items() if k in second and _agree(v, second[k], tolerance)}


def _differences(here: Facts, there: Facts, tolerance: float) -> list[str]:
    def describe(name: str) -> str:
        pair = [v if isinstance(v, str) else f"{v[0]:.10g}" for v in (here[name], there[name]) if v]
        plain = all(isinstance(v, str) or len(v) == 1 for v in (here[name], there[name]))
        if plain and len(pair) == 2 and not name.startswith("the code"):
            return "{} is {} here, and {} there".format(name, *pair)
        return f"{name} is different"

    return [describe(k) for k in here if k in there and not _agree(here[k], there[k], tolerance)]


@dataclass
class Parcel:
    problem: bytes
    native: bool
    named: Facts
    answers: Facts
    files: set[str]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, problem: Problem, workers: int) -> "Parcel":
        model, native = problem.model, problem.native
        named, (answers, files) = _named(model), _answers(model, native=native)
        if not native:
            answers = _steady(answers, _answers(model, native=native)[0], ENGINE_NOISE / 10)
            named = _steady(named, _named(model), 0)
        return cls(_packed(problem), native, named, answers, files if workers > 1 else set())

    def open(self) -> Problem:
        """On a worker. It is refused unless it is the model that the caller has."""
        try:
            problem: Problem = pickle.loads(self.problem)
        except (ImportError, AttributeError) as error:
            raise Error(
                f"A worker lacks a part of the model: {error}. Give the workers the same files, "
                "and start them again."
            ) from error
        answers, files = _answers(problem.model, native=self.native)
        if shared := sorted(files & self.files):
            raise Error(
                f"The model passes its input through the file {shared[0]} on every worker, so they "
                "would read each other's. Let each call make its own file, as with tempfile; or "
                "let an ASE calculator keep to its `directory`."
            )
        found = _differences(self.named, _named(problem.model), ROUNDING)
        found = found or _differences(self.answers, answers, ENGINE_NOISE)
        if found:
            raise Error(
                f"A worker has another model than this process: {'; '.join(found[:5])}. Pass what "
                "changes in params=, or give the workers the same files and start them again. A "
                "batched function may keep what is each worker's own under a name that starts "
                "with an underscore."
            )
        return problem


def _packed(problem: Problem) -> bytes:
    """A compiled model is only arithmetic, so the caller's copy of its modules serves anywhere.

    A model that calls Python may have set up files or devices on each worker, which must stand.
    """
    plain = attempt(lambda: dumps(problem))
    whole = attempt(lambda: dumps(problem, with_modules=True)) if problem.native else plain
    if isinstance(plain, Exception) and isinstance(whole, Exception):
        raise InputError(
            f"The model cannot be sent to the workers: {plain}. Let its functions open files and "
            "engines when they are first called, or import them from a module on each worker."
        ) from plain
    if isinstance(plain, bytes) and isinstance(whole, bytes):
        return whole if len(whole) <= len(plain) + MOST_MODULE_BYTES else plain
    return bytes(plain if isinstance(plain, bytes) else whole)
