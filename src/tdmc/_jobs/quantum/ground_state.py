"""The ground state of H = -sum Laplacian / (2 m) + V."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Array
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, positive, whole
from tdmc._jobs.quantum import scales, smoothness
from tdmc._jobs.quantum.analysis import Analysis, analyse
from tdmc._jobs.quantum.diffusion import Diffusion, GuidedDiffusion
from tdmc._jobs.quantum.records import LOGS
from tdmc._jobs.quantum.replica import Replica, step_numbers
from tdmc._jobs.quantum.results import GroundState
from tdmc._model import Function, Functions, Params, columns
from tdmc._run import Options, Plan, Run, Seed, replica_count, run_segments
from tdmc._statistics import Estimate, Fit, Mean, extrapolate
from tdmc._storage import Entry, FilePath

WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
DEFAULT_STEPS, DEFAULT_LADDER = 20_000, (1, 3, 6)
REPLICAS = 1  # the purpose of their random keys


class Request(NamedTuple):
    steps: list[float]
    duration: float | None
    walkers: int
    replicas: int


def ground_state(
    potential: Function,
    start: Any,
    *,
    masses: ArrayLike = 1,
    trial: Function | None = None,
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
    the walkers and fixes the nodes. Several values of `dt` are each run for `duration`, which
    includes equilibration, and extrapolated to 0; by default a short pilot chooses three.
    The `walkers` are split into independent `replicas`, by default one for each 2,000.
    """
    given = potential, start, masses, observables, as_branching(branching, controlled=True), params
    problem = Diffusion(*given) if trial is None else GuidedDiffusion(trial, *given)
    walkers = whole("walkers", walkers, least=2)
    count = replica_count(replicas, max(walkers // WALKERS_PER_REPLICA, 1), walkers, least=2)
    duration = None if duration is None else positive("duration", duration)
    options = Options(max_population, rng, workers, executor, checkpoint, progress)
    return solve(problem, Request(_time_steps(dt), duration, walkers, count), options)


def solve(problem: Diffusion, request: Request, options: Options) -> GroundState:
    run, count = Run(problem.model, options), request.replicas
    fixed = {
        "masses": problem.given_masses,
        "dt": request.steps or None,
        "walkers": request.walkers,
    }
    fixed |= {"replicas": count, "observables": list(problem.observables)}
    with run.describe("ground_state", problem, fixed, duration=request.duration):
        states = run_segments(run, problem, _plans(run, problem, request), LOGS)
        smoothness.doubt_a_kink(Replica.resume(problem, states[0]), run.doubt)
        rungs = (states[k : k + count] for k in range(0, len(states), count))
        analyses = [analyse(problem, rung, run.doubt) for rung in rungs]
        if len(analyses) > 1:
            return run.finish(_extrapolated(run, problem, analyses))
        return run.finish(_single(run, problem, analyses[0]))


def _plans(run: Run, problem: Diffusion, request: Request) -> dict[str, Plan]:
    """For each replica at each time step. A pilot chooses whatever the user left open."""
    found = scales.find(run, problem, min(request.steps, default=None), request.duration)
    steps = request.steps or [found.dt * factor for factor in DEFAULT_LADDER]
    duration = request.duration or max(DEFAULT_STEPS * steps[0], 400 * found.relaxation)
    if duration < 16 * steps[-1]:
        raise InputError(
            f"duration={duration:g} is under 16 steps of dt={steps[-1]:g}: far too short."
        )
    plans = {}
    for (rung, step), k in itertools.product(enumerate(steps), range(request.replicas)):
        shared = step_numbers(step, found.kinetic, found.spread)
        walkers, frame = (
            (request.walkers + k) // request.replicas,
            math.ceil(found.relaxation / step),
        )
        segment = partial(_segment, (run.key(REPLICAS, rung, k), walkers, run.limit, shared, frame))
        # The duration says only how long to sample, so it need not be a whole number of steps.
        plans[f"replica_{rung}_{k}"] = Plan(segment, math.ceil(duration / step - 1e-9))
    return plans


def _segment(beginning: Any, problem: Diffusion, state: Entry | None, *rest: Any) -> Entry:
    replica = Replica.resume(problem, state) if state else Replica.begin(problem, *beginning)
    return replica.run(*rest).state()


def _time_steps(dt: Any) -> list[float]:
    if dt is None:
        return []
    steps = sorted(positive("dt", step) for step in (dt if np.ndim(dt) else [dt]))
    if not steps or len(set(steps)) < len(steps):
        raise InputError(f"dt must be one step, or several different ones, not {dt!r}.")
    return steps


def _estimate(run: Run, means: Sequence[Mean | Fit], shape: tuple[int, ...] = ()) -> Estimate:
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


def _result(
    run: Run, problem: Diffusion, energies: Sequence[Any], pure: Sequence[Any], mixed: Sequence[Any]
) -> GroundState:
    def named(means: Sequence[Any]) -> dict[str, Estimate]:
        parts = columns(problem.shapes).items()
        return {name: _estimate(run, means[part], problem.shapes[name]) for name, part in parts}

    return GroundState(
        energy=_estimate(run, energies[:1]),
        uncorrected_energy=_estimate(run, energies[1:]),
        observables=named(pure),
        mixed_observables=named(mixed),
        dt=0.0,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
    )


def _at_one_step(run: Run, problem: Diffusion, found: Analysis) -> GroundState:
    return replace(
        _result(run, problem, [found.energy, found.uncorrected], found.pure, found.mixed),
        dt=found.dt,
        trace=found.trace,
        equilibration=found.settled * found.dt,
        _draws={name: found.values[:, part] for name, part in columns(problem.shapes).items()},
        _weights=found.weights,
    )


def _single(run: Run, problem: Diffusion, found: Analysis) -> GroundState:
    if abs(found.cutoff_effect) > max(found.energy.stderr, 1e-12 * abs(found.energy.value)):
        run.doubt(
            f"The cutoff on the local energy moves its mean by {-found.cutoff_effect:.2g}, more "
            "than the error bar. Give several values of dt, since the cutoff vanishes with the "
            "step."
        )
    return _at_one_step(run, problem, found)


def _extrapolated(run: Run, problem: Diffusion, analyses: list[Analysis]) -> GroundState:
    powers = smoothness.GUIDED if problem.guided else smoothness.error_powers(analyses, run.doubt)
    steps: Array = np.array([found.dt for found in analyses])

    def fit(means: Sequence[Mean], powers: Sequence[float] = powers) -> Fit:
        values, errors, freedoms = np.transpose([(m.value, m.stderr, m.freedom) for m in means])
        return extrapolate(steps, values, errors, freedoms, powers)

    energies = [
        fit([getattr(found, name) for found in analyses]) for name in ("energy", "uncorrected")
    ]
    pure = [fit(means) for means in zip(*(found.pure for found in analyses), strict=True)]
    mixed = [fit(means) for means in zip(*(found.mixed for found in analyses), strict=True)]
    rival = fit([found.energy for found in analyses], smoothness.GUIDED)
    if not energies[0].adequate or smoothness.disputed(analyses[0].energy, energies[0], rival):
        run.doubt("The energies do not lie on a smooth curve in dt. Use smaller time steps.")
    return replace(
        _result(run, problem, energies, pure, mixed),
        by_step=tuple(_at_one_step(run, problem, found) for found in analyses),
        _curve=np.array([energies[0].powers, energies[0].coefficients]),
    )
