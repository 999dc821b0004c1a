"""Variational Monte Carlo: the energy of a trial function, and its minimum over the parameters."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Array
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching
from tdmc._errors import InputError, whole
from tdmc._jobs.quantum import linear_method, smoothness
from tdmc._jobs.quantum.metropolis import STRIDE, Ensemble, Sampling
from tdmc._model import Function, Parameters, Params, plain
from tdmc._run import Options, Run, Seed
from tdmc._statistics import Estimate
from tdmc._storage import Entry, FilePath, Result

FRAMES = 4, 16, 64  # of each walker, in a round of each stage of the minimisation
MOST_ROUNDS, PARTS = 60, 8  # of the minimisation; of the final average, for a checkpoint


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
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Variational:
    """Average the local energy under psi^2, after minimising it over the `params` named in `free`.

    The model is given as to `ground_state`, which takes the resulting `params`. The final average
    is over so many `steps` of each of the `walkers`.
    """
    free = [free] if isinstance(free, str) else list(dict.fromkeys(free))
    if free:
        if params is None:
            raise InputError(f"free names {free[0]!r}, so give its starting value in params.")
        (known := Parameters(params)).refuse_unknown(free, "free")
        params = known.values | {name: known.arrays[name].astype(float) for name in free}
    model = Sampling.model_of(start, params)
    problem = Sampling(free, trial, log_trial, model, potential, masses, None, Branching())
    walkers, steps = whole("walkers", walkers, least=32), whole("steps", steps)
    run = Run(problem.model, Options(MAX_POPULATION, rng, workers, executor, checkpoint, progress))
    fixed = {"masses": problem.given_masses, "free": free, "walkers": walkers, "steps": steps}
    with run.describe("variational", problem, fixed):
        ensemble = Ensemble(run, problem, walkers)
        begun = {
            "trace": np.zeros((0, 3)),
            "stage": np.array(0),
            "parts": np.zeros((0, walkers, 2)),
        }
        if saved := run.checkpoint.get("walkers"):
            ensemble.restore(saved)
        so_far = begun | (saved or {})
        if free:
            _minimise(run, ensemble, so_far)
        means, variance = _average(run, ensemble, so_far, steps)
        smoothness.doubt_a_kink(ensemble.problem, ensemble.states[:1024], run.doubt)
        error = means.std(ddof=1) / math.sqrt(len(means))
        _doubt_a_rise(run, so_far["trace"], means.mean(), error)
        final = ensemble.problem.model.parameters
        cost: dict[str, Any] = {"walker_steps": run.walker_steps, "warnings": run.warnings}
        result = Variational(
            energy=Estimate(value=float(means.mean()), stderr=float(error), **cost),
            variance=variance,
            params={name: plain(value) for name, value in final.values.items()} if final else None,
            trace=np.array([*so_far["trace"], [means.mean(), error, variance]]),
            **cost,
        )
        return run.finish(result)


def _minimise(run: Run, ensemble: Ensemble, so_far: Entry) -> None:
    """Step until the steps are mere noise, and then go on with a larger sample."""
    while (stage := int(so_far["stage"])) < len(FRAMES) and len(so_far["trace"]) < MOST_ROUNDS:
        run.bar.restart(f"Minimising: round {len(so_far['trace']) + 1}", FRAMES[stage] + 4)
        ensemble.equilibrate()
        found = linear_method.LinearMethod(*ensemble.moments(FRAMES[stage]))
        so_far["trace"] = np.vstack([so_far["trace"], [found.energy, found.error, found.variance]])
        so_far["stage"] = np.array(stage + (not ensemble.improve(found)))
        run.checkpoint.put("walkers", so_far | ensemble.state())
    if stage < len(FRAMES):
        run.doubt(
            f"The parameters were still moving after {MOST_ROUNDS} rounds. The energy is right for "
            "these params, but may not be the lowest. Start again from them, or free fewer."
        )


def _doubt_a_rise(run: Run, trace: Array, energy: float, error: float) -> None:
    """The rounds' own errors leave out the correlation of their frames, hence the wide margin."""
    lower = trace[:, 0] + 8 * np.hypot(trace[:, 1], error) < energy - 1e-9 * abs(energy)
    if lower.any():
        run.doubt(
            "The energy is right for these params, but an earlier round had "
            f"{trace[lower, 0][-1]:.6g}. Start again from them, with more walkers, or free fewer."
        )


def _average(run: Run, ensemble: Ensemble, so_far: Entry, steps: int) -> tuple[Array, float]:
    """Each walker's mean energy, and the variance of the local energy."""
    frames = math.ceil(steps / STRIDE / PARTS)
    run.bar.restart("Averaging", frames * PARTS)
    if "settled" not in so_far:
        so_far["settled"] = np.array(int(ensemble.equilibrate() and ensemble.equilibrate()))
    while len(so_far["parts"]) < PARTS:
        so_far["parts"] = np.concatenate([so_far["parts"], [ensemble.average(frames)]])
        run.checkpoint.put("walkers", so_far | ensemble.state())
    means, within = np.moveaxis(so_far["parts"], 2, 0)
    drift = means[: PARTS // 2].mean(axis=0) - means[PARTS // 2 :].mean(axis=0)
    error = drift.std() / math.sqrt(len(drift)) + 1e-12 * abs(means.mean())
    if not so_far["settled"] or abs(drift.mean()) > 5 * error:
        run.doubt(
            "The walkers have not settled, so the energy is not that of the whole trial function. "
            "Check that it can be normalised, start where it is large, or use more steps."
        )
    return means.mean(axis=0), float(max(within.mean(), 0) + means.var())
