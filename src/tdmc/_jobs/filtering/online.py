"""The particle filter. `assimilate` feeds it many rows at once, through the same code."""

import copy
import time as wall_clock
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.pace import Report
from tdmc._engine.rules import Branching
from tdmc._errors import FileError, InputError, attempt, warn
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.diagnostics import doubt_if_degenerate
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.observations import Observation, as_observation
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._model import Functions, ModelFunction, Params
from tdmc._run import Options, Run, Seed
from tdmc._run import checkpoint as checkpoints
from tdmc._storage import Contents, Entry, FilePath, Reservation, save_shared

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
        request = Request(
            model,
            as_observation(observe),
            Clock(dynamics, t0, time_unit),
            walkers,
            branching,
            counters=counters,
            names=names,
            lag=lag,
            quantiles=quantiles,
            observables=observables,
            guided=guided,
            jitter=jitter,
        )
        self._take(request, Options(max_population, rng, workers, executor, None, progress))
        self._read_model()
        self._path = None if checkpoint is None else checkpoints.as_path("checkpoint", checkpoint)
        if self._path is None:
            return
        self._reservation = Reservation(self._path, exclusive=False)
        if self._path.exists():
            self._restore(self._path)
        elif not self._path.parent.is_dir():
            raise FileError(f"Cannot write {checkpoint}: there is no such folder.")

    def _take(self, request: Request, options: Options) -> Self:
        self._request, self._run = request, Run(request.model, options)
        self._clock, self._next_save = copy.copy(request.clock), 0.0
        self._particles: Particles | None = None
        return self

    def _read_model(self) -> None:
        """Read now what can be read without data. The rest must not change until they come."""
        request, model = self._request, self._request.model
        for read in (self._read_dynamics, self._read_observation):
            outcome = attempt(read)  # a mistake is reported by the first update, with its data
            if isinstance(outcome, Warning):
                raise outcome
        held = [model.start, *request.observables.values()]
        held += [*vars(model.dynamics).values(), *vars(request.observation).values()]
        model.seal("Filter", [part for part in held if isinstance(part, ModelFunction)])

    def _read_dynamics(self) -> None:
        problem = self._unobserved
        dynamics, walker = problem.model.dynamics, problem.walker()
        dynamics._begin(walker.recording, problem.starting_position(walker))
        dynamics._advance(walker.recording, walker.state, dynamics.dt, walker.state.t + dynamics.dt)

    def _read_observation(self) -> None:
        observation, walker = self._request.observation, self._unobserved.walker()
        observation._noise(walker.recording, walker.state, observation._shape(walker))

    def update(self, time: Any, observation: Any, *, inputs: Any = None) -> Belief:
        """Move on to `time` and take in an observation, in which nan marks what is missing.

        `inputs` goes to each model function that has a parameter of that name.
        """
        if self._reservation is not None:
            self._reservation.take()  # not before, so that others may restore it just to look
        values, clock = numeric("observation", observation), copy.copy(self._clock)
        if self._particles is not None and np.isnan(values).all():
            values = np.full(self._particles.problem.shape, np.nan)
        given, number = (
            None if inputs is None else [inputs],
            self._particles.rows if self._particles else 0,
        )
        rows = Rows([time], clock.read([time]), values[None], given, number)
        with self._request.model.in_use():
            particles, records = self._follow(rows, self._request.observation)
        if self._particles is None:
            for doubt in self._request.doubts(rows, self.time):
                self._run.doubt(doubt)
        self._particles, self._clock = particles, clock
        if self._path is not None and (began := wall_clock.monotonic()) >= self._next_save:
            try:
                self.save(self._path)
            except FileError as error:
                warn(f"{error} The update itself is unaffected.", UserWarning)
            self._next_save = began + checkpoints.REST * (wall_clock.monotonic() - began)
        doubt_if_degenerate(self._run, particles, rows, records)
        return particles.belief()

    def forecast(self, horizon: float, *, inputs: Any = None) -> Belief:
        """The state `horizon` from now, if nothing more is observed. The filter stays as it is."""
        time = self.time + numeric("horizon", horizon).reshape(-1)
        if len(time) != 1 or not time[0] >= self.time:
            raise InputError(f"horizon must be zero or a positive number, not {horizon!r}.")
        nothing = np.full((1, *(self._particles.problem.shape if self._particles else ())), np.nan)
        rows = Rows(time, time, nothing, None if inputs is None else [inputs], None)
        with self._request.model.in_use():
            return self._follow(rows, Observation())[0].belief()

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
        save_shared(path, Contents(notes, journal={"track": self._particles.state()}))

    def _restore(self, path: FilePath) -> None:
        saved, run = checkpoints.read(path), self._run
        identity = saved.notes["identity"]
        checkpoints.refuse_differences(path, {"job": identity["job"]}, {"job": "Filter"})
        shape, input_shape, origin, unit, run.doubts = saved.notes["filter"]
        if self._clock.unit not in (None, unit):
            raise FileError(f"{path} is the checkpoint of another run: its time_unit is {unit!r}.")
        run.entropy = run.entropy if run.seeded else identity["rng"]["entropy"]
        inputs = None if input_shape is None else np.zeros((1, *input_shape))
        rows = Rows([0.0], np.zeros(1), np.zeros((1, *shape)), inputs, None)
        with self._request.model.in_use():
            problem = self._problem_for(rows, self._request.observation)
            checkpoints.refuse_differences(path, identity, self._notes(problem)["identity"])
        self._clock = Clock(problem.model.dynamics, origin or self._clock.start, unit)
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
        population = self._present().population
        return population.problem.positions(population.block, population.count)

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
        return self._request.model.readings.report()

    def __repr__(self) -> str:
        return f"Filter at time {self.time:g}: log-likelihood {self.log_likelihood:.2f}"

    @cached_property
    def _unobserved(self) -> Filtering:
        """It serves until the first observation shows its shape."""
        return Filtering(self._request, Observation(), (), None)

    def _present(self) -> Particles:
        if self._particles is not None:
            return self._particles
        problem, now = self._unobserved, np.array([self.time])
        rows = Rows(now, now, np.array([np.nan]), None, None)
        with problem.model.in_use():
            particles = self._begin(problem, rows)
            if problem.summaries:
                shared = problem.shared(rows, self.time, slice(1))[0]
                population = particles.population
                problem.summarising_kernel.run(population.block, population.count, shared)
        return particles

    def _problem_for(self, rows: Rows, observation: Observation) -> Filtering:
        rows.lend_examples(self._request.model)
        return Filtering(self._request, observation, rows.shape, rows.input_shape)

    def _begin(self, problem: Filtering, rows: Rows) -> Particles:
        sizes, first = (
            (self._request.walkers, self._run.limit),
            problem.shared(rows, self.time, slice(1)),
        )
        return Particles.begin(problem, self._run.key(), sizes, first[0])

    def _follow(self, rows: Rows, observation: Observation) -> tuple[Particles, Array]:
        """New particles that have taken in the rows. The filter's own are not touched."""
        run, dynamics = self._run, self._request.model.dynamics
        rows.check(dynamics, self.time, self._request.observation)
        if self._particles is None:
            particles = self._begin(self._problem_for(rows, observation), rows)
        else:
            rows.match(self._particles.problem.shape, self._particles.problem.input_shape)
            particles = self._particles.copy()
        run.bar.restart("Update", 1)
        with run.bar:
            if run.executor is None:
                return particles, particles.follow(
                    rows, 0, run.workers, lambda: False, run.bar.advance
                )
            task = partial(_elsewhere, rows, particles.state())
            with run.results(particles.problem, [task], run.bar.advance) as results:
                ((state, records),) = results
        return Particles.resume(particles.problem, state), records


def _elsewhere(rows: Rows, state: Entry, problem: Filtering, report: Report) -> tuple[Entry, Array]:
    problem.compile()
    particles = Particles.resume(problem, state)
    records = particles.follow(rows, 0, 1, lambda: False, report)
    return particles.state(), records
