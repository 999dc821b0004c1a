"""One run of a job."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from tdmc._engine.pace import Control
from tdmc._engine.problem import Problem
from tdmc._errors import AccuracyWarning, BudgetWarning, FileError, warn, whole
from tdmc._model import Model, digest, identities
from tdmc._run.budget import Budget, OutOfBudgetError
from tdmc._run.checkpoint import Checkpoint
from tdmc._run.dispatch import Dispatch
from tdmc._run.ledger import Ledger
from tdmc._run.options import Options, generator
from tdmc._run.pieces import Agenda
from tdmc._run.progress import Progress
from tdmc._run.task import Once, Task, Work
from tdmc._run.workers import Workers
from tdmc._statistics import FEW_FAMILIES
from tdmc._storage import Entry, Result
from tdmc._types import Array

Finished = TypeVar("Finished", bound=Result)
MOST_SHOWN = 8  # numbers of the start or of a parameter. A checkpoint keeps a digest of more


class Run:
    """A job is a deterministic program on this:

        with Run(model, options).describe(job, problem, fixed) as run:
            works = run.complete(problem, tasks)
            ...
            return run.finish(result)

    To resume, the job runs again from the top, and `complete` takes from the checkpoint whatever
    has been done already. As a context, a run shows the progress bar and saves the checkpoint.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self.bar = Progress(options.progress)
        self.workers = Workers(options.workers, options.executor)
        self.limit = whole("max_population", options.max_population)
        self.entropy = generator(options.rng).integers(2**63, size=4).tolist()
        self.seeded = options.rng is not None
        self.seed = int(options.rng) if isinstance(options.rng, int | np.integer) else None
        self.checkpoint = Checkpoint(options.checkpoint, self._status)
        saved = self.checkpoint.saved_notes
        if saved and not self.seeded:
            self.entropy = saved["identity"]["rng"]["entropy"]
        history = saved.get("status", {}).get("budget", {})
        self.budget = Budget(options.max_walker_steps, options.max_seconds, history)
        self.walker_steps = 0
        self.doubts: list[str] = []
        self.settings: dict[str, Any] = {}
        self.latest: dict[str, Any] = {"latest": ""}  # for `tdmc show`: the work in hand
        self._converged = True
        self._result: Result | None = None

    def describe(
        self, job: str, problem: Problem, fixed: Mapping[str, Any], **extendable: Any
    ) -> Self:
        """Record the call. A checkpoint must agree in the model, the seed and `fixed`."""
        model = self.model
        identity = {"job": job, **problem.compile().settings(), **fixed}
        identity["rng"] = {"entropy": self.entropy}
        arrays = {"start": model.example} if model.start is None else {}
        arrays |= model.parameters.settings() if model.parameters else {}
        for name, array in arrays.items():
            shown = array.size <= MOST_SHOWN and np.isfinite(array).all()
            identity[name] = array.astype(float).tolist() if shown else {"digest": digest(array)}
        self._identity = identity
        self.settings = identity | extendable | {"seed": self.seed}
        if self.checkpoint.path is not None:
            self.checkpoint.claim(self.notes)
        return self

    @cached_property
    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps of the call. It takes some calls of the user's functions."""
        identity = self._identity | identities(self.model.readings)
        return {"identity": identity, "settings": self.settings}

    def __enter__(self) -> Self:
        self.checkpoint.start()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self.checkpoint.close(self._result)
        finally:
            self.bar.close()

    def detached(self) -> "Run":
        """With the same seed and warnings, but no executor, budget or checkpoint."""
        twin = copy.copy(self)
        vars(twin).pop("notes", None)
        twin.workers = Workers(self.workers.count)
        twin.budget = Budget(None, None, {})
        twin.checkpoint = Checkpoint(None, twin._status)
        twin.doubts = list(self.doubts)
        return twin

    def key(self, *purpose: int) -> Array:
        """Random words for one `Purpose`, unrelated to those for any other."""
        return np.random.SeedSequence(self.entropy, spawn_key=purpose).generate_state(8, np.uint64)

    def complete(
        self,
        problem: Problem,
        tasks: Mapping[str, Task],
        *,
        abreast: bool = False,
        allowance: float = math.inf,
        kept: bool = True,
    ) -> list[Work]:
        """Do tasks of one kind. A checkpoint keeps each by its name, unless they are not `kept`.

        If time runs out, the work is unfinished: see `Dispatch.in_turn` and `Dispatch.abreast`.
        If it would take more walker-steps than the budget or the `allowance` has, this raises
        `OutOfBudgetError`, and so does not depend on how far the workers have got.
        """
        agendas = [
            Agenda(name, task, problem, self.checkpoint.ledger(name) if kept else Ledger())
            for name, task in tasks.items()
        ]
        if any(agenda.count > len(agenda.task.units) for agenda in agendas):
            raise FileError(
                f"{self.checkpoint.path} has already run for longer than this call asks, and a run "
                "can only grow. Its work is kept."
            )
        allowance = min(allowance, self.steps_left())
        parts = self.workers, self.budget, self.checkpoint, self.bar
        dispatch = Dispatch(problem.compile(), agendas, allowance, parts)
        try:
            works = dispatch.abreast() if abreast else dispatch.in_turn()
        except OutOfBudgetError:
            self.walker_steps += int(max(allowance, 0))
            raise
        self.walker_steps += dispatch.walker_steps
        return works

    def once(
        self, problem: Problem, name: str, work: Callable[[Control], Mapping[str, Any]]
    ) -> tuple[Entry, int]:
        """The arrays that `work` gives, or gave in an earlier call; and its walker-steps."""
        (done,) = self.complete(problem, {name: Once(work)})
        if not done.finished:
            raise OutOfBudgetError
        return done.logs, done.walker_steps

    def steps_left(self) -> float:
        return self.budget.steps - self.walker_steps

    def affordable(self, decision: str) -> float:
        return self.budget.affordable(decision, self.walker_steps)

    def doubt(self, message: str, kind: type[AccuracyWarning]) -> None:
        self.doubts.append(message)
        warn(message, kind)

    def doubt_the_budget(self, reached: str, shortfall: float = math.nan) -> None:
        """Say that the budget has ended the run. It `reached` so far, and all of the work would
        take `shortfall` times as much, if that is known."""
        self._converged = False
        # A call that could not finish one piece would get no further if it were repeated.
        resumes = self.checkpoint.path is not None and self.checkpoint.has_news
        advice = self.budget.advice(shortfall, self.walker_steps, resumes=resumes)
        self.doubt(f"Unconverged: {self.budget} ended the run {reached}. {advice}", BudgetWarning)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.model.warnings, *self.doubts)

    def finish(self, result: Finished) -> Finished:
        effective = getattr(result, "effective_families", math.inf)
        self.budget.finish(self.walker_steps, credible=bool(effective >= FEW_FAMILIES))
        settings = self.settings | {"compilation": self.model.readings.report()}
        converged = result.converged and self._converged
        self._result = result = replace(result, settings=settings, converged=converged)
        return result

    def _status(self) -> dict[str, Any]:
        return {"stage": self.bar.describe(), "budget": self.budget.history(), **self.latest}
