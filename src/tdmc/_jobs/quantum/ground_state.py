"""The ground state of H = -sum Laplacian / (2 m) + V."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import BiasWarning, InputError, positive, whole
from tdmc._jobs.quantum import scales, smoothness, walls
from tdmc._jobs.quantum.analysis import Analysis, analyse
from tdmc._jobs.quantum.diffusion import Diffusion, step_numbers
from tdmc._jobs.quantum.doubts import ROUNDING, spelt
from tdmc._jobs.quantum.extrapolation import combine
from tdmc._jobs.quantum.forward_walking import Averages
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.replica import Projection, Replica
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.quantum.trial import Trial
from tdmc._model import Function, Functions, Model, Params, columns, named_functions
from tdmc._run import Options, OutOfBudgetError, Purpose, Run, Seed, Work, replica_sizes
from tdmc._statistics import Estimate, Mean
from tdmc._storage import FilePath
from tdmc._types import Array, Shape

WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
LADDER = 1, 3, 6  # times the pilot's step. Steps that lie close together extrapolate poorly
DEFAULT_STEPS = 20_000  # of the shortest. They leave the longest some thousands
DEFAULT_RELAXATIONS = 400  # at least: ten times the stretches that an error bar needs
FEWEST_STEPS = 16  # half may be discarded, and an error bar needs several
WALL_SAMPLE = 1024  # states, from which steps are tried in search of a wall
# Errors of the energy. The flux into a wall is part of the energy, and paths that cross the wall
# unseen take a share off that part. So a flux as large as this moves the result.
LEAST_FLUX = 5


class Request(NamedTuple):
    steps: list[float]  # of time, in order. Empty if the pilot is to choose them
    duration: float | None
    sizes: list[int]  # of the replicas


def ground_state(
    potential: Function,
    start: Any,
    *,
    masses: ArrayLike = 1,
    trial: Function | None = None,
    log_trial: Function | None = None,
    observables: Functions = None,
    dt: float | Sequence[float] | None = None,
    duration: float | None = None,
    walkers: int = 4000,
    replicas: int | None = None,
    max_seconds: float | None = None,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> GroundState:
    """Find the ground-state energy, and averages of `observables` under psi^2, with hbar = 1.

    `masses` has an entry for each row of `start`. `trial(x)` is a signed wavefunction that guides
    the walkers and fixes the nodes. `log_trial(x)` may give `log |psi|` in its place, or the pair
    (sign, log) as `slogdet` does. Several values of `dt` are each run for `duration`, which
    includes equilibration, and extrapolated to 0; by default a short pilot chooses three.
    The `walkers` are split into independent `replicas`, by default one for each 2,000.
    If `max_seconds` ends the run, the result is from the `duration` that it had reached.
    """
    model = Model(start, params)
    common: dict[str, Any] = {
        "observables": named_functions(observables),
        "branching": as_branching(branching, controlled=True),
    }
    if trial is None and log_trial is None:
        problem = Diffusion.of(model, potential, masses, **common)
    else:
        function = Trial(model, trial, log_trial)
        problem = GuidedDiffusion.of(model, potential, masses, trial=function, **common)
    walkers = whole("walkers", walkers, least=2)
    usual = max(walkers // WALKERS_PER_REPLICA, 1)
    sizes = replica_sizes(problem, walkers, replicas, usual, least=2)
    duration = None if duration is None else positive("duration", duration)
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    return solve(problem, Request(_time_steps(dt), duration, sizes), options)


def _time_steps(dt: Any) -> list[float]:
    if dt is None:
        return []
    given = dt if np.ndim(dt) else [dt]
    steps = sorted(positive("dt", step) for step in given)
    if not steps or len(set(steps)) < len(steps):
        raise InputError(f"dt must be one step, or several different ones, not {dt!r}.")
    return steps


def solve(problem: Diffusion, request: Request, options: Options) -> GroundState:
    run = Run(problem.model, options)
    fixed = {
        "dt": request.steps or None,
        "walkers": sum(request.sizes),
        "replicas": len(request.sizes),
        "observables": list(problem.observables),
    }
    with run.describe("ground_state", problem, fixed, duration=request.duration):
        result = _project(run, problem, request)
        energy = replace(result.energy, warnings=run.warnings)
        return run.finish(replace(result, energy=energy, warnings=run.warnings))


def _project(run: Run, problem: Diffusion, request: Request) -> GroundState:
    """Run the pilot, and then every replica at every time step."""
    shortest = min(request.steps, default=None)
    try:
        problem, found, starts = scales.find(run, problem, shortest, request.duration)
    except OutOfBudgetError:
        run.doubt_the_budget("during its pilot")
        return _unknown(run, problem, request.steps, duration=0.0)
    steps = request.steps or [found.dt * factor for factor in LADDER]
    duration = request.duration or _default_duration(steps[0], found)
    if duration < FEWEST_STEPS * steps[-1]:
        too_few = f"under {FEWEST_STEPS} steps of dt={steps[-1]:g}"
        raise InputError(f"duration={duration:g} is {too_few}: far too short.")

    tasks = _tasks(run, Request(steps, duration, request.sizes), found, starts)
    run.bar.restart("Steps", sum(len(task.units) for task in tasks.values()))
    works = run.complete(problem, tasks, abreast=True)
    if not works[0].finished:
        reached = works[0].count * steps[0]
        shortfall = duration / reached if reached else math.nan
        run.doubt_the_budget(f"at time {reached:.3g} of {duration:.3g}", shortfall)
        if works[-1].count < FEWEST_STEPS:
            return _unknown(run, problem, steps, reached)
    count = len(request.sizes)
    rungs = [works[k : k + count] for k in range(0, len(works), count)]
    return _result(run, problem, rungs, duration)


def _default_duration(dt: float, found: scales.Scales) -> float:
    return max(DEFAULT_STEPS * dt, DEFAULT_RELAXATIONS * found.relaxation)


def _tasks(
    run: Run, request: Request, found: scales.Scales, starts: Array
) -> dict[str, Projection]:
    """For each replica at each time step."""
    assert request.duration is not None
    tasks = {}
    for rung, step in enumerate(request.steps):
        for k, walkers in enumerate(request.sizes):
            tasks[f"replica_{rung}_{k}"] = Projection(
                key=run.key(Purpose.REPLICAS, rung, k),
                walkers=walkers,
                limit=run.limit,
                shared=step_numbers(step, found.kinetic, found.spread),
                frame=math.ceil(found.relaxation / step),
                states=starts,
                # The duration says only how long to sample, so it need not be a whole number.
                units=range(math.ceil(request.duration / step - 1e-9)),
            )
    return tasks


def _result(run: Run, problem: Diffusion, rungs: list[list[Work]], duration: float) -> GroundState:
    """Each rung has the replicas of one time step. They were asked to run for `duration`."""
    first = rungs[0][0]
    if isinstance(problem, GuidedDiffusion):
        smoothness.doubt_a_kink(problem, first.live.states(), run.doubt)
    analyses = [analyse(problem, rung, run.doubt) for rung in rungs]
    if len(analyses) == 1:
        _doubt_the_cutoff(run, analyses[0])
    form = _form(run, first.live, analyses)
    results = []
    for rung, found in zip(rungs, analyses, strict=True):
        reached = duration if first.finished else rung[0].count * found.dt
        results.append(_at_one_step(run, problem, found, form, reached, first.finished))
    return results[0] if len(results) == 1 else combine(results, run.doubt)


def _ladder_below(dt: float) -> str:
    return spelt(dt * factor / LADDER[-1] for factor in LADDER)


def _doubt_the_cutoff(run: Run, found: Analysis) -> None:
    energy = found.energy
    if abs(found.cutoff_effect) > max(energy.stderr, ROUNDING * abs(energy.value)):
        run.doubt(
            f"The cutoff on the local energy moves its mean by {-found.cutoff_effect:.2g}, more "
            "than the error bar. Give several values of dt, since the cutoff vanishes with the "
            f"step: try {_ladder_below(found.dt)}.",
            BiasWarning,
        )


def _form(run: Run, replica: Replica, analyses: list[Analysis]) -> str:
    """How the error depends on the step. With only one, doubt a wall that is not allowed for."""
    problem = replica.problem
    is_alone = len(analyses) == 1
    if problem.guided or not (is_alone or problem.form == "walled"):
        return problem.form
    longest = analyses[-1]
    bumps = walls.bumps(problem, replica.sample(WALL_SAMPLE), longest.dt, run.key(Purpose.WALLS))
    if walls.knows_its_walls(problem, bumps, longest.dt):
        return problem.form
    flux = bumps.share / longest.dt
    if is_alone and flux > LEAST_FLUX * longest.energy.stderr:
        run.doubt(
            "Walkers meet a hard wall that is thin, or whose place cannot be read from the model. "
            "Paths cross it unseen within a step, so the energy is too low. Give several small "
            f"values of dt, such as {_ladder_below(longest.dt)}, or a trial function that falls "
            "smoothly to 0 there.",
            BiasWarning,
        )
    return "free"


def _unknown(run: Run, problem: Diffusion, steps: list[float], duration: float) -> GroundState:
    """For a run that ended too early for any estimate."""
    nothing = Analysis(
        dt=steps[0] if len(steps) == 1 else math.nan,
        energy=Mean.unknown(),
        uncorrected=Mean.unknown(),
        trace=np.zeros(0),
        settled=0,
        gap=0.0,
        cutoff_effect=0.0,
        acceptance=math.nan,
        sample=np.zeros((0, 1 + problem.model.size)),
        averages=Averages.unknown(sum(map(math.prod, problem.shapes.values()))),
    )
    return _at_one_step(run, problem, nothing, problem.form, duration, converged=False)


def _at_one_step(
    run: Run, problem: Diffusion, found: Analysis, form: str, duration: float, converged: bool
) -> GroundState:
    parts = columns(problem.shapes)
    common: dict[str, Any] = {
        "walker_steps": run.walker_steps,
        "warnings": run.warnings,
        "converged": converged,
    }

    def estimate(means: Sequence[Mean], shape: Shape = ()) -> Estimate:
        def shaped(numbers: list[float]) -> Any:
            return np.reshape(numbers, shape) if shape else float(numbers[0])

        return Estimate(
            value=shaped([mean.value for mean in means]),
            stderr=shaped([mean.stderr for mean in means]),
            _freedom=shaped([mean.freedom for mean in means]),
            **common,
        )

    def named(means: Sequence[Mean]) -> dict[str, Estimate]:
        return {name: estimate(means[part], problem.shapes[name]) for name, part in parts.items()}

    weights = found.sample[:, 0]
    return GroundState(
        energy=estimate([found.energy]),
        uncorrected_energy=estimate([found.uncorrected]),
        observables=named(found.averages.pure),
        mixed_observables=named(found.averages.mixed),
        dt=found.dt,
        duration=duration,
        acceptance=found.acceptance,
        states=found.sample[:, 1:].reshape(-1, *problem.model.shape),
        weights=weights / (weights.sum() or 1),
        trace=found.trace,
        equilibration=found.settled * found.dt,
        _draws={name: found.averages.draws[:, part] for name, part in parts.items()},
        _weights=found.averages.weights,
        _form=form,
        _gap=found.gap,
        _cutoff_effect=found.cutoff_effect,
        **common,
    )
