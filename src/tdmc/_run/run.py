"""How the user asked for a job to be run, and the run itself."""

import contextlib
import copy
import math
import weakref
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Process
from tdmc._engine.pace import Report
from tdmc._engine.problem import Problem
from tdmc._errors import AccuracyWarning, InputError, warn, whole
from tdmc._model import digest, identities
from tdmc._run.budget import Budget, OutOfBudgetError
from tdmc._run.checkpoint import Checkpoint
from tdmc._run.executors import as_executor, capacity, run_on
from tdmc._run.parcel import Parcel
from tdmc._run.progress import Progress
from tdmc._run.threads import Task, run_on_threads, thread_count
from tdmc._statistics import FEW_FAMILIES
from tdmc._storage import Entry, FilePath, Result

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Finished = TypeVar("Finished", bound=Result)
TASK_SECONDS = 1.0  # what a crash can lose on each worker
TASKS_PER_SECOND = 100  # that one coordinator hands out with ease; more workers get longer tasks
TASKS_PER_CALL = 50  # at least, within max_seconds, since those under way at the end are lost


@dataclass(frozen=True)
class Options:
    """What the user said of how to run, whatever the job."""

    max_population: int
    rng: Seed
    workers: int | None = 1
    executor: Executor | None = None
    checkpoint: FilePath | None = None
    progress: bool | None = False
    max_walker_steps: float | None = None
    max_seconds: float | None = None


class Run:
    """As a context, it shows the progress bar and saves the checkpoint."""

    def __init__(self, model: Process, options: Options) -> None:
        self.model, self.bar, rng = model, Progress(options.progress), options.rng
        self.executor = as_executor(options.executor)
        self.limit = whole("max_population", options.max_population)
        self.workers = thread_count(options.workers)
        if options.workers is None and self.executor is not None:
            self.workers = capacity(self.executor)
        self.entropy, self.seeded = generator(rng).integers(2**63, size=4).tolist(), rng is not None
        self.seed = int(rng) if isinstance(rng, int | np.integer) else None
        self.latest = ""  # the entry of the checkpoint that is being added to
        self.checkpoint = Checkpoint(options.checkpoint, self._status)
        saved = {} if self.checkpoint.saved is None else self.checkpoint.saved.notes
        if not self.seeded and saved:
            self.entropy = saved["identity"]["rng"]["entropy"]
        history = saved.get("status", {}).get("budget", {})
        self.budget = Budget(options.max_walker_steps, options.max_seconds, history)
        self.walker_steps = 0
        self._parcels = weakref.WeakKeyDictionary[Problem, Parcel]()
        self.doubts: list[str] = []
        self.settings: dict[str, Any] = {}
        self._result: Result | None = None

    def describe(
        self, job: str, problem: Problem, fixed: Mapping[str, Any], **extendable: Any
    ) -> Self:
        """Record the call. A checkpoint must agree in the model, the seed and `fixed`."""
        problem.compile()
        model, start = self.model, self.model.example
        identity = {
            "job": job,
            **model.dynamics._settings(),
            **fixed,
            **problem.importance_settings(),
        }
        identity |= {f"branching {k}": v for k, v in asdict(problem.branching).items()}
        identity |= {"rng": {"entropy": self.entropy}}
        arrays = {"start": start} if model.start is None else {}
        for name, array in (
            arrays | (model.parameters.settings() if model.parameters else {})
        ).items():
            few = array.size <= 8 and np.isfinite(array).all()
            identity[name] = array.astype(float).tolist() if few else {"digest": digest(array)}
        self._identity, self.settings = identity, identity | extendable | {"seed": self.seed}
        if self.checkpoint.path is not None:
            self.checkpoint.claim(self.notes)
        return self

    @cached_property
    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps of the call. It takes some calls of the user's functions."""
        functions = identities(self.model.readings)
        return {"identity": self._identity | functions, "settings": self.settings}

    def __enter__(self) -> Self:
        self.checkpoint.start()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self.checkpoint.close(self._result)
        finally:
            self.bar.close()

    def detached(self) -> "Run":
        """With the same seed and warnings, but no executor and no checkpoint."""
        twin = copy.copy(self)
        vars(twin).pop("notes", None)
        twin.executor, twin.checkpoint = None, Checkpoint(None, twin._status)
        return twin

    def finish(self, result: Finished) -> Finished:
        effective = getattr(result, "effective_families", math.inf)
        self.budget.finish(self.walker_steps, credible=bool(effective >= FEW_FAMILIES))
        self._result = result = replace(
            result, settings=self.settings | {"compilation": self.model.readings.report()}
        )
        return result

    def _status(self) -> dict[str, Any]:
        bar = self.bar
        share = f": {bar.done / bar.total:.0%} done" if 0 < bar.total < math.inf else ""
        stage = f"{bar.label or 'Starting'}{share}"
        return {"stage": stage, "latest": self.latest, "budget": self.budget.history()}

    def remember(self, name: str, work: Callable[[], Mapping[str, Any]]) -> Entry:
        """The arrays that `work` gives, or gave before. Its walker-steps count either way."""
        entry, before = self.checkpoint.get(name), self.walker_steps
        if entry is None:
            self.budget.begin_new_work()
            entry = {key: np.asarray(values) for key, values in work().items()}
            entry["walker_steps"] = np.array(self.walker_steps - before)
            self.checkpoint.put(name, entry)
        self.walker_steps = before + int(entry["walker_steps"])
        return entry

    def steps_left(self) -> float:
        return self.budget.steps - self.walker_steps

    def affordable(self, decision: str) -> float:
        return self.budget.affordable(decision, self.walker_steps)

    def spend(self, progress: float, steps: int) -> None:
        """Account for work that the job does itself, such as a pilot run."""
        self.walker_steps += steps
        self.bar.advance(steps)
        if self.steps_left() < 0 or self.budget.seconds_left() < 0:
            self.walker_steps = int(min(self.walker_steps, self.budget.steps))
            raise OutOfBudgetError

    def key(self, *purpose: int) -> Array:
        """Random words for one purpose, unrelated to those for any other."""
        return np.random.SeedSequence(self.entropy, spawn_key=purpose).generate_state(8, np.uint64)

    def slots(self, problem: Problem) -> int:
        """Python calls gain nothing from threads, and an outside engine may not survive them."""
        problem.compile()
        return self.workers if problem.native or self.executor else 1

    @property
    def task_seconds(self) -> float:
        """How long a task should take, if its result is wanted before the job ends."""
        most = self.budget.seconds / TASKS_PER_CALL
        if self.executor is None and self.checkpoint.path is None:
            return most
        return max(min(TASK_SECONDS, most), self.workers / TASKS_PER_SECOND)

    def results(
        self, problem: Problem, tasks: Iterable[Task | None], report: Report, most: float = math.inf
    ) -> contextlib.closing[Generator[Any, None, None]]:
        """As the tasks end. On an executor they cannot `report`, so their results must tell."""
        slots = int(min(self.slots(problem), most))
        if self.executor is None:
            return contextlib.closing(run_on_threads(problem, tasks, slots, report))
        if problem not in self._parcels:
            self._parcels[problem] = Parcel.of(problem, self.workers)
        return contextlib.closing(run_on(self.executor, self._parcels[problem], tasks, slots))

    def doubt(self, message: str) -> None:
        self.doubts.append(message)
        warn(message, AccuracyWarning)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.model.warnings, *self.doubts)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a seed, such as 0, or a numpy.random.Generator, not {rng!r}."
        ) from error
