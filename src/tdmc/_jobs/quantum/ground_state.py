"""The ground state of H = -sum Laplacian / (2 m) + V."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Array
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, positive, whole
from tdmc._jobs.quantum import scales, smoothness, walls
from tdmc._jobs.quantum.analysis import Analysis, analyse
from tdmc._jobs.quantum.diffusion import Diffusion, step_numbers
from tdmc._jobs.quantum.extrapolation import combine
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.replica import Projection, Replica
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.quantum.trial import Trial
from tdmc._model import Function, Functions, Model, Params, columns, named_functions
from tdmc._run import Options, Purpose, Run, Seed, replica_sizes
from tdmc._statistics import Estimate, Mean
from tdmc._storage import FilePath

WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
DEFAULT_STEPS, DEFAULT_LADDER = 20_000, (1, 3, 6)


class Request(NamedTuple):
    steps: list[float]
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
    """
    model = Model(start, params)
    said = {"observables": named_functions(observables)}
    rule: dict[str, Any] = {"branching": as_branching(branching, controlled=True)}
    if trial is log_trial is None:
        problem = Diffusion.of(model, potential, masses, **said, **rule)
    else:
        function = Trial(model, trial, log_trial)
        problem = GuidedDiffusion.of(model, potential, masses, trial=function, **said, **rule)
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
    )
    return solve(problem, Request(_time_steps(dt), duration, sizes), options)


def solve(problem: Diffusion, request: Request, options: Options) -> GroundState:
    run, count = Run(problem.model, options), len(request.sizes)
    fixed: dict[str, Any] = {
        "dt": request.steps or None,
        "walkers": sum(request.sizes),
        "replicas": count,
    }
    fixed["observables"] = list(problem.observables)
    with run.describe("ground_state", problem, fixed, duration=request.duration):
        shortest = min(request.steps, default=None)
        problem, found, starts = scales.find(run, problem, shortest, request.duration)
        tasks, duration = _tasks(run, request, found, starts)
        run.bar.restart("Steps", sum(len(task.units) for task in tasks.values()))
        works = run.complete(problem, tasks, abreast=True)
        first = works[0].live
        if isinstance(problem, GuidedDiffusion):
            smoothness.doubt_a_kink(problem, first.states(), run.doubt)
        rungs = (works[k : k + count] for k in range(0, len(works), count))
        analyses = [analyse(problem, rung, run.doubt) for rung in rungs]
        form = _form(run, first, analyses)
        results = [_at_one_step(run, problem, each, form, duration) for each in analyses]
        result = combine(results, run.doubt) if results[1:] else results[0]
        return run.finish(_warned(result, run.warnings))


def _form(run: Run, replica: Replica, analyses: list[Analysis]) -> str:
    """How the error depends on the step. With only one, doubt what extrapolation would remove."""
    problem, found, alone = replica.problem, analyses[0], len(analyses) == 1
    if alone and abs(found.cutoff_effect) > max(
        found.energy.stderr, 1e-12 * abs(found.energy.value)
    ):
        run.doubt(
            f"The cutoff on the local energy moves its mean by {-found.cutoff_effect:.2g}, more "
            "than the error bar. Give several values of dt, since the cutoff vanishes with the "
            "step."
        )
    if problem.guided or not (alone or problem.form == "walled"):
        return problem.form
    bumps = walls.bumps(problem, replica.sample(1024), analyses[-1].dt, run.key(Purpose.WALLS))
    if walls.knows_its_walls(problem, bumps, analyses[-1].dt):
        return problem.form
    if alone and bumps.share / found.dt > 5 * found.energy.stderr:
        run.doubt(
            "Walkers meet a hard wall that is thin, or whose place cannot be read from the model. "
            "Paths cross it unseen within a step, so the energy is too low. Give several small "
            "values of dt, or a trial function that falls smoothly to 0 there."
        )
    return "free"


def _warned(result: GroundState, warnings: tuple[str, ...]) -> GroundState:
    return replace(result, warnings=warnings, energy=replace(result.energy, warnings=warnings))


def _tasks(
    run: Run, request: Request, found: scales.Scales, starts: Array
) -> tuple[dict[str, Projection], float]:
    """For each replica at each time step; and their duration."""
    steps = request.steps or [found.dt * factor for factor in DEFAULT_LADDER]
    duration = request.duration or max(DEFAULT_STEPS * steps[0], 400 * found.relaxation)
    if duration < 16 * steps[-1]:
        raise InputError(
            f"duration={duration:g} is under 16 steps of dt={steps[-1]:g}: far too short."
        )
    tasks = {}
    for rung, step in enumerate(steps):
        for k, walkers in enumerate(request.sizes):
            tasks[f"replica_{rung}_{k}"] = Projection(
                key=run.key(Purpose.REPLICAS, rung, k),
                walkers=walkers,
                limit=run.limit,
                shared=step_numbers(step, found.kinetic, found.spread),
                frame=math.ceil(found.relaxation / step),
                states=starts,
                # The duration says only how long to sample, so it need not be a whole number.
                units=range(math.ceil(duration / step - 1e-9)),
            )
    return tasks, duration


def _time_steps(dt: Any) -> list[float]:
    if dt is None:
        return []
    steps = sorted(positive("dt", step) for step in (dt if np.ndim(dt) else [dt]))
    if not steps or len(set(steps)) < len(steps):
        raise InputError(f"dt must be one step, or several different ones, not {dt!r}.")
    return steps


def _estimate(run: Run, means: Sequence[Mean], shape: tuple[int, ...] = ()) -> Estimate:
    def gather(name: str) -> Any:
        values = np.reshape([getattr(mean, name) for mean in means], shape)
        return values if shape else float(values)

    return Estimate(
        value=gather("value"),
        stderr=gather("stderr"),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        _freedom=gather("freedom"),
    )


def _at_one_step(
    run: Run, problem: Diffusion, found: Analysis, form: str, duration: float
) -> GroundState:
    parts = columns(problem.shapes)

    def named(means: Sequence[Mean]) -> dict[str, Estimate]:
        return {name: _estimate(run, means[at], problem.shapes[name]) for name, at in parts.items()}

    return GroundState(
        energy=_estimate(run, [found.energy]),
        uncorrected_energy=_estimate(run, [found.uncorrected]),
        observables=named(found.pure),
        mixed_observables=named(found.mixed),
        dt=found.dt,
        duration=duration,
        acceptance=found.acceptance,
        states=found.sample[:, 1:].reshape(-1, *problem.model.shape),
        weights=found.sample[:, 0] / (found.sample[:, 0].sum() or 1),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        trace=found.trace,
        equilibration=found.settled * found.dt,
        _draws={name: found.values[:, part] for name, part in parts.items()},
        _weights=found.weights,
        _form=form,
        _gap=found.gap,
        _cutoff_effect=found.cutoff_effect,
    )
