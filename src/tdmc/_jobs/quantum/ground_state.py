"""The ground state of H = -sum Laplacian / (2 m) + V."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler.arrays import Array
from tdmc._compiler.kernel import new_block, write
from tdmc._dynamics.function import ModelFunction, columns
from tdmc._dynamics.model import attempt
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.problem import Readout
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.walkers import STATE
from tdmc._errors import InputError, positive, whole
from tdmc._jobs.legs import Course, replica_count, run_legs
from tdmc._jobs.quantum import scales, smoothness
from tdmc._jobs.quantum.analysis import Analysis, analyse
from tdmc._jobs.quantum.diffusion import Diffusion, GuidedDiffusion
from tdmc._jobs.quantum.records import LOGS, History
from tdmc._jobs.quantum.replica import Replica, step_numbers
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.run import Run, Seed
from tdmc._statistics.estimate import Estimate
from tdmc._statistics.extrapolation import Fit, extrapolate
from tdmc._statistics.series import Mean
from tdmc._storage.netcdf import Entry, FilePath

Function = Callable[..., Any]
WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
DEFAULT_STEPS, DEFAULT_LADDER = 20_000, (1, 3, 6)
REPLICAS = 1  # the purpose of their random keys


def ground_state(
    potential: Function,
    start: Any,
    *,
    masses: ArrayLike = 1,
    trial: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    dt: float | Sequence[float] | None = None,
    duration: float | None = None,
    walkers: int = 4000,
    replicas: int | None = None,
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
    given = potential, start, masses, observables, as_branching(branching, controlled=True)
    problem = Diffusion(*given) if trial is None else GuidedDiffusion(trial, *given)
    walkers, steps = whole("walkers", walkers, least=2), _time_steps(dt)
    count = replica_count(replicas, max(walkers // WALKERS_PER_REPLICA, 1), walkers, least=2)
    duration = None if duration is None else positive("duration", duration)
    run = Run(
        problem,
        max_population=max_population,
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    problem.compile()
    fixed: dict[str, Any] = {"masses": np.asarray(masses, float).tolist(), "dt": steps or None}
    fixed |= {"walkers": walkers, "replicas": count, "observables": list(problem.observables)}
    with run.describe("ground_state", fixed, duration=duration):
        found = scales.find(run, problem, steps[0] if steps else None, duration)
        steps = steps or [found.dt * factor for factor in DEFAULT_LADDER]
        duration = duration or max(DEFAULT_STEPS * steps[0], 400 * found.relaxation)
        if duration < 16 * steps[-1]:
            raise InputError(
                f"duration={duration:g} is under 16 steps of dt={steps[-1]:g}: far too short."
            )
        courses = {}
        for (rung, step), k in itertools.product(enumerate(steps), range(count)):
            told = step_numbers(step, found.kinetic, found.spread)
            beginning = run.key(REPLICAS, rung, k), (walkers + k) // count, run.limit, told
            leg = partial(_leg, (*beginning, math.ceil(found.relaxation / step)))
            # The duration says only how long to sample, so it need not be a whole number of steps.
            courses[f"replica_{rung}_{k}"] = Course(leg, math.ceil(duration / step - 1e-9))
        states = run_legs(run, problem, courses, LOGS)
        if isinstance(problem, GuidedDiffusion):
            _doubt_a_kink(run, problem, Replica.resume(problem, states[0]))
        analyses = [
            _analysed(run, problem, states[k : k + count]) for k in range(0, len(states), count)
        ]
        if len(steps) > 1:
            return run.finish(_extrapolated(run, problem, analyses))
        return run.finish(_single(run, problem, analyses[0]))


def _leg(beginning: Any, problem: Diffusion, state: Entry | None, *course: Any) -> Entry:
    replica = Replica.resume(problem, state) if state else Replica.begin(problem, *beginning)
    return replica.run(*course).state()


def _analysed(run: Run, problem: Diffusion, states: list[Entry]) -> Analysis:
    replicas = [Replica.resume(problem, state) for state in states]
    return analyse(replicas, list(map(History.of, states)), _free_to_move(replicas[0]), run.doubt)


def _time_steps(dt: Any) -> list[float]:
    if dt is None:
        return []
    steps = sorted(positive("dt", step) for step in (dt if np.ndim(dt) else [dt]))
    if not steps or len(set(steps)) < len(steps):
        raise InputError(f"dt must be one step, or several different ones, not {dt!r}.")
    return steps


def _evaluator(problem: Diffusion, function: ModelFunction) -> Callable[[Array], Array]:
    """The function at any states, each flattened into a line."""
    readout = Readout(problem, lambda walker: [walker.recording.call(function, walker.state)])

    def evaluate(states: Array) -> Array:
        block = new_block(len(states), problem.rows)
        write(block, slice(STATE, STATE + problem.model.size), states)
        return readout(block, len(states))[:, 0]

    return evaluate


def _free_to_move(replica: Replica) -> bool:
    """Whether the potential ignores a shift of all rows, so that the centre may wander off."""
    problem, x = replica.problem, replica.positions()[0].ravel()
    if not problem.model.shape or problem.model.shape[0] < 2:
        return False
    found = attempt(
        lambda: _evaluator(problem, problem.potential)(np.array([x, x + 0.1 * np.ptp(x)]))
    )
    return isinstance(found, np.ndarray) and math.isclose(found[0], found[1], rel_tol=1e-5)


def _doubt_a_kink(run: Run, problem: GuidedDiffusion, replica: Replica) -> None:
    walkers = replica.positions().reshape(-1, problem.model.size)
    # The search may stray to where the function fails, and no walker goes.
    found = attempt(lambda: smoothness.kink(_evaluator(problem, problem.trial), walkers))
    if isinstance(found, np.ndarray):
        run.doubt(
            f"{problem.trial} or its slope jumps near "
            f"{found.reshape(problem.model.shape).tolist()}. "
            "The local energy misses what that adds, so the result may be far out. Make it smooth, "
            "and let it fall continuously to 0 at a wall."
        )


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
    # Three steps fit any curve. Under a thin barrier the error is more like dt than dt^2.
    rival = fit([found.energy for found in analyses], smoothness.GUIDED)
    correction, dispute = (abs(energies[0].value - x.value) for x in (analyses[0].energy, rival))
    disputed = (
        powers == smoothness.SMOOTH
        and len(steps) > 2
        and dispute > max(correction, 4 * rival.stderr)
    )
    if disputed or not energies[0].adequate:
        run.doubt("The energies do not lie on a smooth curve in dt. Use smaller time steps.")
    return replace(
        _result(run, problem, energies, pure, mixed),
        by_step=tuple(_at_one_step(run, problem, found) for found in analyses),
        _curve=np.array([energies[0].powers, energies[0].coefficients]),
    )
