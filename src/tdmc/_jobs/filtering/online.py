"""The particle filter. `assimilate` feeds it many rows at once, through the same code."""

import copy
import time as wall_clock
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.loop import Records
from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._errors import FileError, InputError, ModelWarning, attempt, warn
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.diagnostics import doubt_if_degenerate
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.observations import as_observation
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._model import Functions, ModelFunction, Params
from tdmc._run import Options, Run, Seed, require_memory
from tdmc._run import checkpoint as checkpoints
from tdmc._run.ledger import Ledger
from tdmc._run.progress import Shown
from tdmc._run.task import Piece
from tdmc._storage import Contents, Entry, FilePath, Reservation, save_shared
from tdmc._types import Array

BELIEVED = "mean", "std", "quantiles", "effective_size", "observables"


def _believed(name: str) -> Any:
    return property(lambda online: getattr(online._present().belief(), name))


class Filter:
    """Track a hidden state as observations arrive. The options are those of `assimilate`.

    After an update, `mean`, `std`, `quantiles` and `effective_size` describe the state at `time`,
    and `log_likelihood` covers all observations so far. An update that fails changes nothing.
    The model is read when this is made, so pass what changes later as `inputs`.
    With a `checkpoint` it carries on from that file, if there is one, and saves there now and then.
    """

    _path: Path | None = None
    _reservation: Reservation | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        start: Any,
        *,
        observe: Any,
        t0: Any = 0,
        time_unit: str | None = None,
        walkers: int = 10_000,
        lag: int = 0,
        quantiles: Sequence[float] = (),
        counters: Counters = (),
        observables: Functions = None,
        names: Names = None,
        guided: bool = False,
        jitter: bool = False,
        params: Params = None,
        branching: str | Branching = "ticketed",
        max_population: int = MAX_POPULATION,
        rng: Seed = None,
        workers: int | None = None,
        executor: Executor | None = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> None:
        model = Process(dynamics, start, params)
        request = Request.of(
            model,
            as_observation(observe),
            Clock(model.dynamics, t0, time_unit),
            walkers=walkers,
            branching=branching,
            counters=counters,
            names=names,
            lag=lag,
            quantiles=quantiles,
            observables=observables,
            guided=guided,
            jitter=jitter,
        )
        options = Options(
            rng=rng,
            max_population=max_population,
            workers=workers,
            executor=executor,
            progress=progress,
        )
        self._hold(model, request, Run(model, options))
        self._read_model()
        self._path = None if checkpoint is None else checkpoints.as_path("checkpoint", checkpoint)
        if self._path is None:
            return
        self._reservation = Reservation(self._path, exclusive=False)
        if self._path.exists():
            self._restore(self._path)
        elif not self._path.parent.is_dir():
            raise FileError(f"Cannot write {checkpoint}: there is no such folder.")

    def _hold(self, model: Process, request: Request, run: Run) -> None:
        self._model = model
        self._request = request
        self._run = run
        self._clock = copy.copy(request.clock)
        self._next_save = 0.0
        self._particles: Particles | None = None

    @classmethod
    def _going_on(cls, particles: Particles, run: Run) -> Self:
        online = cls.__new__(cls)
        online._hold(particles.problem.model, particles.problem.request, run)
        online._particles = particles
        return online

    def _read_model(self) -> None:
        """Read now what can be read without data. The rest must not change until they come."""
        request, model = self._request, self._model
        for read in (self._read_dynamics, self._read_observation):
            outcome = attempt(read)  # a mistake is reported by the first update, with its data
            if isinstance(outcome, Warning):
                raise outcome
        held = [model.start, *request.observables.values()]
        held += [*vars(model.dynamics).values(), *vars(request.observation).values()]
        model.seal("Filter", [part for part in held if isinstance(part, ModelFunction)])

    def _read_dynamics(self) -> None:
        problem, dynamics = self._unobserved, self._model.dynamics
        walker = problem.walker()
        problem.starting_state(walker)
        state = problem.state(walker)
        dynamics._advance(walker.recording, state, dynamics.dt, state.t + dynamics.dt)

    def _read_observation(self) -> None:
        observation, walker = self._request.observation, self._unobserved.walker()
        at = walker.recording, self._unobserved.state(walker)
        observation._noise(*at, observation._shape(*at))

    def update(self, time: Any, observation: Any, *, inputs: Any = None) -> Belief:
        """Move on to `time` and take in an observation, in which nan marks what is missing.

        `inputs` goes to each model function that has a parameter of that name.
        """
        if self._reservation is not None:
            self._reservation.take()  # not before, so that others may restore it just to look
        values = numeric("observation", observation)
        if self._particles is not None and np.isnan(values).all():
            values = np.full(self._particles.problem.shape, np.nan)
        clock = copy.copy(self._clock)
        number = self._particles.rows if self._particles else 0
        rows = Rows([time], clock.read([time]), values[None], _one_row(inputs), number)
        particles, records = self._follow(rows, self._request)
        if self._particles is None:
            for doubt in self._request.doubts(self._model, rows, self.time):
                self._run.doubt(doubt, ModelWarning)
        self._particles = particles
        self._clock = clock
        self._save_if_due()
        doubt_if_degenerate(self._run, particles, rows, records)
        return particles.belief()

    def _save_if_due(self) -> None:
        began = wall_clock.monotonic()
        if self._path is None or began < self._next_save:
            return
        try:
            self.save(self._path)
        except FileError as error:
            warn(f"{error} The update itself is unaffected.", UserWarning)
        self._next_save = began + checkpoints.REST * (wall_clock.monotonic() - began)

    def forecast(self, horizon: float, *, inputs: Any = None) -> Belief:
        """The state `horizon` from now, if nothing more is observed. The filter stays as it is."""
        time = self.time + numeric("horizon", horizon).reshape(-1)
        if len(time) != 1 or not time[0] >= self.time:
            raise InputError(f"horizon must be zero or a positive number, not {horizon!r}.")
        shape = self._particles.problem.shape if self._particles else ()
        rows = Rows(time, time, np.full((1, *shape), np.nan), _one_row(inputs), None)
        particles, _ = self._follow(rows, self._request.unobserved())
        return particles.belief()

    def smoothed(self) -> tuple[Belief, ...]:
        """The state at each of the last `lag` + 1 rows, oldest first, given all rows so far."""
        count = min(self._request.lag + 1, self._particles.rows) if self._particles else 0
        return tuple(self._present().belief(back) for back in reversed(range(count)))

    def save(self, path: FilePath) -> None:
        """Write a checkpoint. The same call to `Filter`, with `checkpoint=path`, restores it."""
        if self._particles is None:
            raise InputError("The filter has seen no observation, so there is nothing to save.")
        problem, clock = self._particles.problem, self._clock
        origin = None if clock.origin is None else clock.origin[0].isoformat()
        progress = [problem.shape, problem.input_shape, origin, clock.unit, self._run.doubts]
        stage = f"At time {self.time:g}, with log-likelihood {self.log_likelihood:.2f}"
        status = {"stage": stage, "latest": "", "saved": wall_clock.time()}
        notes = self._notes(problem) | {"status": status, "filter": progress}
        piece = Piece(range(self._particles.rows), self.walker_steps, {})
        (ledger := Ledger()).add(piece, self._particles.state())
        save_shared(path, Contents(notes, journal={"track": ledger.entry()}))

    def _restore(self, path: FilePath) -> None:
        saved, run = checkpoints.read(path), self._run
        identity = saved.notes["identity"]
        checkpoints.refuse_differences(path, {"job": identity["job"]}, {"job": "Filter"})
        shape, input_shape, origin, unit, run.doubts = saved.notes["filter"]
        if self._clock.unit not in (None, unit):
            raise FileError(f"{path} is the checkpoint of another run: its time_unit is {unit!r}.")
        if not run.seeded:
            run.entropy = identity["rng"]["entropy"]
        inputs = None if input_shape is None else np.zeros((1, *input_shape))
        rows = Rows([0.0], np.zeros(1), np.zeros((1, *shape)), inputs, None)
        with self._model.in_use():
            problem = Filtering.of(self._model, self._request, rows)
            checkpoints.refuse_differences(path, identity, self._notes(problem)["identity"])
        self._clock = Clock(self._model.dynamics, origin or self._clock.start, unit)
        self._particles = Particles.resume(problem, saved.journal["track"])

    def _notes(self, problem: Filtering) -> dict[str, Any]:
        return self._run.describe("Filter", problem, self._request.fixed).notes

    @property
    def time(self) -> float:
        return self._clock.start if self._particles is None else float(self._particles.times[-1])

    @property
    def log_likelihood(self) -> float:
        return 0.0 if self._particles is None else self._particles.log_likelihood

    mean, std, quantiles, effective_size, observables = map(_believed, BELIEVED)

    @property
    def states(self) -> Array:
        """The walkers' states, along the first axis."""
        return self._present().population["x"]

    @property
    def weights(self) -> Array:
        """The walkers' weights, which add up to 1."""
        return self._present().population.weights()

    @property
    def walker_steps(self) -> int:
        return 0 if self._particles is None else self._particles.population.walker_steps

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._run.warnings

    @property
    def compilation(self) -> dict[str, str]:
        """The path that each of the model's functions has taken so far, and why."""
        return self._model.readings.report()

    def __repr__(self) -> str:
        return f"Filter at time {self.time:g}: log-likelihood {self.log_likelihood:.2f}"

    @cached_property
    def _unobserved(self) -> Filtering:
        """It serves until the first observation shows its shape."""
        request = self._request.unobserved()
        return Filtering(model=self._model, request=request, shape=(), input_shape=None)

    def _present(self) -> Particles:
        if self._particles is not None:
            return self._particles
        problem, now = self._unobserved, np.array([self.time])
        (row,) = problem.shared(Rows(now, now, np.array([np.nan]), None, None), self.time, slice(1))
        with self._model.in_use():
            particles = self._begin(problem, row)
            if problem.shapes:
                population = particles.population
                problem.summarising_kernel.run(population.block, population.count, row)
        return particles

    def _begin(self, problem: Filtering, row: Array) -> Particles:
        run, request = self._run, self._request
        # An update works on a copy of the walkers.
        require_memory(
            2 * problem.fields.size * request.walkers, walkers=request.walkers, lag=request.lag
        )
        return Particles.begin(problem.compile(), run.key(), request.walkers, run.limit, row)

    def _follow(self, rows: Rows, request: Request) -> tuple[Particles, Records]:
        """New particles that have taken in the one row. The filter's own are not touched."""
        run = self._run
        rows.check(self._model.dynamics, self.time, self._request.observation)
        run.bar.restart("Update", 1)
        with self._model.in_use(), run.bar:
            if self._particles is None:
                problem = Filtering.of(self._model, request, rows)
                particles = self._begin(problem, problem.shared(rows, self.time, slice(1))[0])
            else:
                problem = self._particles.problem
                rows.match(problem.shape, problem.input_shape)
                particles = self._particles.copy()
            control = Shown(run.bar)
            if run.workers.executor is None:
                return particles, particles.follow(rows, range(1), run.workers.threads, control)
            item = rows, particles.state()
            ((state, records),) = run.workers.map(problem, _follow_elsewhere, [item], control)
        return Particles.resume(problem, state), records


def _one_row(inputs: Any) -> Any:
    return None if inputs is None else [inputs]


def _follow_elsewhere(
    item: tuple[Rows, Entry], problem: Filtering, control: Control
) -> tuple[Entry, Records]:
    rows, state = item
    particles = Particles.resume(problem, state)
    records = particles.follow(rows, range(1), 1, control)
    return particles.state(), records
