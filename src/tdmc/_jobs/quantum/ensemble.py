"""The walkers of a variational run and the trial function's parameters, between rounds."""

import contextlib
import math
from functools import partial

import numpy as np

from tdmc._engine.pace import Control
from tdmc._errors import ModelError, PopulationError, attempt
from tdmc._jobs.quantum.diffusion import step_numbers
from tdmc._jobs.quantum.linear_method import LinearMethod
from tdmc._jobs.quantum.metropolis import STRIDE, Group, Sampling, Walked, walk
from tdmc._run import Run
from tdmc._storage import Entry
from tdmc._types import Array

GROUPS = 4  # of walkers, for the workers to share. The two halves of them gauge the noise
ACCEPTANCE = 0.7  # to tune the step for. Moves that follow the drift mix best near this
LONGEST_SETTLING = 4096  # steps in a round
MOST_SETTLING_ROUNDS = 100
FURTHEST = 20  # times the walkers' distance from their centre: how far out to look for a pole


class Ensemble:
    """stage: how many stages of the minimisation are over.
    settled: 1 or 0, once the walkers have been equilibrated for the final average; before, -1.
    """

    def __init__(self, run: Run, given: Sampling, states: Array, dt: float) -> None:
        self.run = run
        self.given = given
        self.problem = given  # with the present parameters
        self.states = states
        self.dt = dt
        self.rounds = 0
        self.stage = 0
        self.settled = -1

    @classmethod
    def begin(cls, run: Run, problem: Sampling, count: int) -> "Ensemble":
        dt = 1e-4 * float(problem.masses.min()) * problem.length**2  # surely short, and then tuned
        walkers = problem.new_walkers(count, run.key(0), shared=step_numbers(dt))
        states = walkers["x"].reshape(count, -1)
        alive = np.flatnonzero(problem.levels_at(states)[:, 0] > -math.inf)
        if not len(alive):
            remedy = "" if problem.trial.is_log else ", or use log_trial"
            raise PopulationError(
                f"The trial function is 0 about the start. Start elsewhere{remedy}."
            )
        return cls(run, problem, states[np.resize(alive, count)], dt)

    @classmethod
    def resume(cls, run: Run, problem: Sampling, state: Entry) -> "Ensemble":
        ensemble = cls(run, problem, state["states"], float(state["dt"]))
        ensemble.problem = problem.at_line(state["line"])
        ensemble.rounds = int(state["rounds"])
        ensemble.stage = int(state["stage"])
        ensemble.settled = int(state.get("settled", -1))
        return ensemble

    def state(self) -> Entry:
        own = {"states": self.states, "dt": self.dt, "line": self._line}
        own |= {"rounds": self.rounds, "stage": self.stage, "settled": self.settled}
        return {name: np.asarray(value) for name, value in own.items()}

    @property
    def _line(self) -> Array:
        parameters = self.problem.model.parameters
        return np.zeros(0) if parameters is None else parameters.line

    def walk(self, frames: int, control: Control, *, takes_moments: bool = False) -> Walked:
        """Move every walker, and give what they found."""
        self.rounds += 1
        groups = [
            Group(states, self.run.key(self.rounds, k), self.dt, self._line, frames, takes_moments)
            for k, states in enumerate(np.array_split(self.states, GROUPS))
        ]
        results = self.run.workers.map(self.given, walk, groups, control)
        found = Walked(*map(np.concatenate, zip(*results, strict=True)))
        self.states = found.states
        return found

    def equilibrate(self, control: Control) -> bool:
        """Tune the step, and go on until neither psi nor the energy drifts. Whether that came."""
        frames, before = 1, None
        for _ in range(MOST_SETTLING_ROUNDS - 1):
            if frames * STRIDE > LONGEST_SETTLING:
                break
            found = self.walk(frames, control)
            rejected = max(1 - found.acceptance.mean(), 1e-3)
            # Rejections grow about as dt ** 1.5.
            factor = float(np.clip(((1 - ACCEPTANCE) / rejected) ** 0.7, 0.1, 5))
            self.dt *= factor
            is_tuned = 0.8 < factor < 1.25
            if is_tuned and before is not None:
                if frames > 1 and not _drifts(before, found.levels):
                    return True
                frames *= 2
            before = found.levels
        return False

    def linear_method(self, frames: int, control: Control) -> LinearMethod:
        moments = self.walk(frames, control, takes_moments=True).moments
        return LinearMethod(moments[::2].sum(axis=0), moments[1::2].sum(axis=0))

    def improve(self, method: LinearMethod) -> bool:
        """Take the boldest change that the walkers vouch for. Whether it was more than noise."""
        problem, states = self.problem, self.states
        levels = problem.levels_at(states)
        # A denominator that has turned negative puts a pole where no walker has yet been.
        centre = states.mean(axis=0)
        beyond = centre + np.geomspace(1, FURTHEST, len(states))[:, None] * (states - centre)
        height = attempt(partial(problem.height_beyond, states, beyond))
        highest = math.inf if isinstance(height, Exception) else max(height, 0) + 3
        for change, norm, is_noise in method.changes(problem.parameters.line[problem.places]):
            candidate = problem.shifted(change)
            with contextlib.suppress(ModelError):
                has_pole = (
                    highest < math.inf and not candidate.height_beyond(states, beyond) < highest
                )
                if not has_pole and _is_no_worse(levels, candidate.levels_at(states), norm):
                    self.problem = candidate
                    return not is_noise
        return False


def _drifts(before: Array, now: Array) -> bool:
    """By a test of signs, which a rare vast energy cannot sway."""
    rises = np.sign(now - before) * (np.abs(now - before) > 1e-9 * np.abs(now))
    return not (np.abs(rises.sum(axis=0)) < 3 * math.sqrt(len(now))).all()


def _is_no_worse(before: Array, after: Array, norm: float) -> bool:
    """Judged on the same walkers, weighted anew. Each has log |psi| and the local energy."""
    logs, energies = before.T
    new_logs, new_energies = after.T
    # Parameters that nearly offset one another take long strides, over which psi is not linear.
    if not np.isfinite(new_logs).all() or np.std(new_logs - logs) > 1.5 * norm + 1e-12:
        return False
    weights = np.exp(2 * (new_logs - logs - np.max(new_logs - logs)))
    weights /= weights.mean()
    mean = np.mean(weights * new_energies)
    effects = weights * (new_energies - mean) - (energies - energies.mean())
    error = effects.std() / math.sqrt(len(logs))
    is_higher = mean - energies.mean() > 3 * error + 1e-12 * abs(mean)
    is_noisier = np.mean(weights * (new_energies - mean) ** 2) > 4 * energies.var() + 1e-24
    is_uneven = np.mean(weights**2) >= 2  # under half of the walkers would count
    return not (is_higher or is_noisier or is_uneven or np.isnan(mean))
