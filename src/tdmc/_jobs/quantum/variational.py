"""Variational Monte Carlo: the energy of a trial function, and its minimum over the parameters."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._advice import about
from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._errors import ConvergenceWarning, InputError, whole
from tdmc._jobs.quantum import smoothness
from tdmc._jobs.quantum.ensemble import Ensemble
from tdmc._jobs.quantum.metropolis import STRIDE, Sampling
from tdmc._jobs.quantum.trial import Trial
from tdmc._model import Function, Model, Parameters, Params, plain
from tdmc._run import Advanced, Options, Run, Seed, Task, Work, require_memory
from tdmc._statistics import Estimate
from tdmc._storage import Entry, FilePath, Result
from tdmc._types import Array

FRAMES = 4, 16, 64  # of each walker, in a round of each stage of the minimisation
MOST_ROUNDS = 60  # of the minimisation. The linear method seldom needs ten
PARTS = 8  # of the final average, between which a checkpoint may be taken
AVERAGING_SHARE = 0.25  # of max_seconds, which the minimisation leaves for the final average


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Variational(Result):
    """A trial function's energy, which is an upper bound on the ground state's.

    energy: an `Estimate`, from a fresh run at `params`. variance: of the local energy.
    params: all of them, after minimising over the free ones.
    trace: a line for each round of that: the energy, its standard error and the variance.
    """

    energy: Estimate
    variance: float
    params: Mapping[str, Any] | None
    trace: Array
    walker_steps: int
    warnings: tuple[str, ...]

    def plot(self) -> Any:
        """A Matplotlib figure of the energy and the variance, round by round."""
        from tdmc._plots.ground_states import variational_figure

        return variational_figure(self)

    def __repr__(self) -> str:
        cost = f"({self.walker_steps:.3g} walker-steps)"
        lines = [f"Energy {self.energy._figures()}, variance {self.variance:.3g}  {cost}"]
        for name, value in (self.params or {}).items():
            lines.append(
                f"  {name} = {np.array2string(np.asarray(value), precision=5, threshold=20)}"
            )
        if self.params and len(self.trace) == 1:
            lines.append("These are as given. To optimise some, name them in free.")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def variational(
    potential: Function,
    start: Any,
    *,
    trial: Function | None = None,
    log_trial: Function | None = None,
    masses: ArrayLike = 1,
    params: Params = None,
    free: Sequence[str] = (),
    walkers: int = 2000,
    steps: int = 2000,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Variational:
    """Average the local energy under psi^2, after minimising it over the `params` named in `free`.

    The model is given as to `ground_state`, which takes the resulting `params`. The final average
    is over so many `steps` of each of the `walkers`. If `max_seconds` ends the minimisation, it is
    at the `params` that had been reached.
    """
    free = [free] if isinstance(free, str) else list(dict.fromkeys(free))
    if free:
        if params is None:
            raise InputError(f"free names {free[0]!r}, so give its starting value in params.")
        known = Parameters(params)
        known.refuse_unknown(free, "free")
        params = known.values | {name: known.arrays[name].astype(float) for name in free}
    model = Model(start, params)
    nothing_branches: dict[str, Any] = {"observables": {}, "branching": Branching()}
    function = Trial(model, trial, log_trial)
    problem = Sampling.of(model, potential, masses, trial=function, free=free, **nothing_branches)
    walkers = whole("walkers", walkers, least=32)
    steps = whole("steps", steps)
    require_memory(walkers * (problem.fields.size + 2 * model.size + 2 * PARTS), walkers=walkers)
    options = Options(
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    run = Run(model, options)
    with run.describe("variational", problem, {"free": free, "walkers": walkers, "steps": steps}):
        return run.finish(_solve(run, problem, walkers, steps))


@dataclass(frozen=True)
class _Minimisation(Task):
    """Step until the steps are mere noise, and then go on with a larger sample."""

    run: Run
    walkers: int
    units = range(MOST_ROUNDS)
    local = True

    def begin(self, problem: Sampling, control: Control) -> Ensemble:
        return Ensemble.begin(self.run, problem, self.walkers)

    def resume(self, problem: Sampling, state: Entry) -> Ensemble:
        return Ensemble.resume(self.run, problem, state)

    def advance(
        self, problem: Sampling, live: Ensemble, units: range, control: Control
    ) -> Advanced:
        if not problem.free or live.stage == len(FRAMES):
            return Advanced(len(units), {"trace": np.zeros((0, 3))})
        self.run.bar.restart(f"Minimising: round {units.start + 1}", math.inf)
        live.equilibrate(control)
        method = live.linear_method(FRAMES[live.stage], control)
        if not live.improve(method):
            live.stage += 1
        return Advanced(1, {"trace": np.array([[method.energy, method.error, method.variance]])})


@dataclass(frozen=True)
class _Average(Task):
    """Each part logs a line for each walker: its mean energy, and its variance about that."""

    ensemble: Ensemble
    frames: int
    units = range(PARTS)
    local = True

    def begin(self, problem: Sampling, control: Control) -> Ensemble:
        live = self.resume(problem, self.ensemble.state())
        live.settled = int(live.equilibrate(control) and live.equilibrate(control))
        return live

    def resume(self, problem: Sampling, state: Entry) -> Ensemble:
        return Ensemble.resume(self.ensemble.run, problem, state)

    def advance(
        self, problem: Sampling, live: Ensemble, units: range, control: Control
    ) -> Advanced:
        found = live.walk(self.frames, control)
        control.report(1, 0)
        return Advanced(1, {"parts": np.column_stack([found.means, found.variances])[None]})


def _solve(run: Run, problem: Sampling, walkers: int, steps: int) -> Variational:
    minimisation = _Minimisation(run, walkers)
    with run.budget.keeping_back(AVERAGING_SHARE if problem.free else 0):
        (search,) = run.complete(problem, {"walkers": minimisation})
    ensemble = search.live or minimisation.begin(problem, Control())
    trace = search.logs.get("trace", np.zeros((0, 3)))
    is_over = not problem.free or search.finished or ensemble.stage == len(FRAMES)

    run.bar.restart("Averaging", PARTS)
    averaging = _Average(ensemble, math.ceil(steps / STRIDE / PARTS))
    # A later call goes on minimising, so an average at parameters on the way is of no use to it.
    (average,) = run.complete(problem, {"average": averaging}, kept=is_over)
    energy, error, variance = _energy(average)

    if not is_over:
        run.doubt_the_budget(f"after {len(trace)} rounds of minimising, which had not settled")
    elif not average.finished:
        reached = f"after {average.count} of the {PARTS} parts of the final average"
        run.doubt_the_budget(reached, PARTS / average.count if average.count else math.nan)
    if problem.free and is_over and ensemble.stage < len(FRAMES):
        run.doubt(
            f"The parameters were still moving after {MOST_ROUNDS} rounds. The energy is right for "
            "these params, but may not be the lowest. Start again from them, or free fewer.",
            ConvergenceWarning,
        )
    if average.count:
        _doubt_the_walkers(run, average, steps)
        smoothness.doubt_a_kink(
            ensemble.problem, average.live.states[: smoothness.LINES], run.doubt
        )
        _doubt_a_rise(run, trace, energy, error, walkers)

    final = ensemble.problem.model.parameters
    cost: dict[str, Any] = {"walker_steps": run.walker_steps, "warnings": run.warnings}
    converged = is_over and average.finished
    return Variational(
        energy=Estimate(value=energy, stderr=error, converged=converged, **cost),
        variance=variance,
        params={name: plain(value) for name, value in final.values.items()} if final else None,
        trace=np.array([*trace, [energy, error, variance]]),
        **cost,
    )


def _energy(average: Work) -> tuple[float, float, float]:
    """With its error, from the walkers' independent means; and the local energy's variance."""
    if not average.count:
        return math.nan, math.inf, math.nan
    means, variances = np.moveaxis(average.logs["parts"], 2, 0)
    by_walker = means.mean(axis=0)
    error = by_walker.std(ddof=1) / math.sqrt(len(by_walker))
    return float(by_walker.mean()), float(error), float(max(variances.mean(), 0) + means.var())


def _doubt_the_walkers(run: Run, average: Work, steps: int) -> None:
    means = average.logs["parts"][..., 0]
    half = len(means) // 2
    drift = means[:half].mean(axis=0) - means[half:].mean(axis=0) if half else np.zeros(1)
    error = drift.std() / math.sqrt(len(drift)) + 1e-12 * abs(means.mean())
    if not average.live.settled or abs(drift.mean()) > 5 * error:
        run.doubt(
            "The walkers have not settled, so the energy is not that of the whole trial function. "
            f"Check that it can be normalised, start where it is large, or use steps={10 * steps}.",
            ConvergenceWarning,
        )


def _doubt_a_rise(run: Run, trace: Array, energy: float, error: float, walkers: int) -> None:
    """The rounds' own errors leave out the correlation of their frames, hence the wide margin."""
    lower = trace[:, 0] + 8 * np.hypot(trace[:, 1], error) < energy - 1e-9 * abs(energy)
    if lower.any():
        run.doubt(
            "The energy is right for these params, but an earlier round had "
            f"{trace[lower, 0][-1]:.6g}. Start again from them with walkers={about(4 * walkers)}, "
            "or free fewer.",
            ConvergenceWarning,
        )
