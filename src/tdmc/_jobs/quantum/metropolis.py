"""Independent walkers that sample the square of a trial function."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    UntraceableError,
    Value,
    derivatives,
    flat,
    new_block,
    read,
    real,
    write,
)
from tdmc._engine.pace import Report
from tdmc._engine.problem import Readout, Walker
from tdmc._engine.rows import EXCESS, STATE
from tdmc._engine.walkers import start_families
from tdmc._errors import InputError, ModelError, PopulationError
from tdmc._jobs.quantum import linear_method
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.replica import step_numbers
from tdmc._model import CheckedKernel, Parameters, attempt
from tdmc._run import Run
from tdmc._storage import Entry

GROUPS = 4  # of walkers, for the workers to share. The two halves of them gauge the noise
STRIDE = 8  # steps between frames
ACCEPTANCE, LONGEST_SETTLING = 0.7, 4096
# What a group does between steps: (the problem, the block, the count) -> numbers to add up.
Measure = Callable[["Sampling", Array, int], Array]


class Sampling(GuidedDiffusion):
    """Walkers carry no weight, and cross nodes, since the average is over all space."""

    fixes_nodes = False

    def __init__(self, free: list[str], *args: Any) -> None:
        super().__init__(*args)
        self.free, self.sums = free, [self.rows, self.rows + 1]  # of the energy, and of its square
        self.rows += 2

    def build(self) -> None:
        super().build()
        if self.free and self.model.readings.hold_params:
            reasons = "; ".join(self.model.readings.report().values())
            raise InputError(
                f"The params cannot be varied, since a shape depends on one: {reasons}."
            )
        _ = self.free and (self.sensitivities, self.logarithms)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker, shared = self._moving_walker()
        state, outputs = self._move(walker, shared)
        excess = outputs[self.energy] - walker.row(self.limited)  # over a level, against rounding
        sums = zip(self.sums, (excess, excess**2), strict=True)
        return walker.kernel(
            self.rows, state, outputs | {row: walker.row(row) + v for row, v in sums}
        )

    @cached_property
    def places(self) -> Array:
        """Of the free numbers, in the line of all."""
        assert self.model.parameters is not None
        return self.model.parameters.places(self.free)

    @cached_property
    def sensitivities(self) -> Readout | None:
        """The derivatives of log |psi|, and then those of the local energy; if the compiler can."""

        def numbers(walker: Walker) -> list[Value]:
            graph = walker.recording.graph
            local = self.trial.local(walker.recording, walker.state, self.masses, self.length)
            nodes = [node for node in graph.nodes.values() if node.op == "parameter"]
            where = np.concatenate([[], *(node.detail + np.arange(node.size) for node in nodes)])
            found = []
            for value in self.trial.logarithm(local.level), local.kinetic:
                slopes = zip(derivatives.gradient(real(value), nodes), nodes, strict=True)
                line = [
                    v for slope, node in slopes for v in flat.scalars(flat.spread(slope, node.size))
                ]
                found += [
                    flat.total([0.0, *(line[k] for k in np.flatnonzero(where == place))])
                    for place in self.places
                ]
            return found

        try:
            return Readout(self, numbers)
        except UntraceableError:
            return None

    @cached_property
    def logarithms(self) -> Readout:
        return Readout(self, lambda walker: self.bare_trial(walker.recording, walker.state)[1:])

    def height_beyond(self, states: Array) -> float:
        """By how much log |psi| in the second half of `states` exceeds that in the first."""
        block = new_block(len(states), self.rows)
        write(block, slice(STATE, STATE + self.model.size), states)
        within, beyond = np.split(self.logarithms(block, len(states)), 2)
        return float(beyond.max() - within.max())

    def shifted(self, change: Array) -> "Sampling":
        assert self.model.parameters is not None
        line = self.model.parameters.line.copy()
        line[self.places] += change
        return self.with_parameters(Parameters(self.model.parameters.unpacked(line)))

    def primed(self, states: Array, key: Array, dt: float) -> Array:
        """A block of walkers at these flattened states."""
        block = new_block(len(states), self.rows)
        start_families(block, len(states), key, 0)
        write(block, slice(STATE, STATE + self.model.size), states)
        self.prime(block, len(states), step_numbers(dt))
        return block

    def levels(self, block: Array, count: int) -> Array:
        """A line for each walker: log |psi|, and the local energy."""
        level, energy, excess = read(block, [self.psi, self.energy, EXCESS], count).T
        with np.errstate(divide="ignore"):
            return np.column_stack([self.trial.logarithm(level) + excess, energy])

    def levels_at(self, states: Array) -> Array:
        return self.levels(self.primed(states, np.zeros(3, np.uint64), 1.0), len(states))


def _moments(problem: Sampling, block: Array, count: int) -> Array:
    if problem.sensitivities is not None:
        logs, slopes = np.hsplit(problem.sensitivities(block, count), 2)
    else:
        assert problem.model.parameters is not None
        states = problem.positions(block, count).reshape(count, -1)
        nudges = np.diag(
            1e-4 * np.maximum(np.abs(problem.model.parameters.line[problem.places]), 0.01)
        )
        up, down = np.array(
            [[problem.shifted(sign * n).levels_at(states) for n in nudges] for sign in (1, -1)]
        )
        logs, slopes = (up - down).T / (2 * nudges.diagonal())
    return linear_method.moments(problem.levels(block, count)[:, 1], logs, slopes)


def _walk(
    given: tuple[int, Array, Array, float, Parameters | None],
    frames: int,
    measure: Measure | None,
    problem: Sampling,
    report: Report,
) -> tuple[int, dict[str, Array]]:
    number, states, key, dt, parameters = given
    problem.compile()
    problem = problem if parameters is None else problem.with_parameters(parameters)
    block, count, shared = problem.primed(states, key, dt), len(states), step_numbers(dt)
    level = np.median(problem.levels(block, count)[:, 1])
    block[:, problem.sums], block[:, problem.limited] = 0.0, level
    measured, accepted = np.zeros(()), 0.0
    for _ in range(frames):
        for _ in range(STRIDE):
            problem.step_kernel.run(block, count, shared)
        accepted += read(block, [problem.acceptance], count).mean() / frames
        measured = measured + (measure(problem, block, count) if measure else 0.0)
        report(1 / GROUPS, 0)
    first, second = read(block, problem.sums, count).T / (frames * STRIDE)
    return number, {
        "states": problem.positions(block, count).reshape(count, -1),
        "walkers": np.column_stack(
            [problem.levels(block, count), level + first, second - first**2]
        ),
        "measured": np.array([measured]),
        "accepted": np.array([accepted]),
    }


class Ensemble:
    """The walkers and the parameters, between rounds."""

    def __init__(self, run: Run, problem: Sampling, walkers: int) -> None:
        self.run, self.base, self.problem, self.rounds = run, problem, problem, 0
        length = float(np.abs(problem.model.example).max()) or 1.0
        self.dt = 1e-4 * float(problem.masses.min()) * length**2
        block = problem.begin(walkers, run.key(0), shared=step_numbers(self.dt))
        states = problem.positions(block, walkers).reshape(walkers, -1)
        alive = np.flatnonzero(problem.levels_at(states)[:, 0] > -math.inf)
        if not len(alive):
            raise PopulationError(
                "The trial function is 0 about the start. Start elsewhere, or use log_trial."
            )
        self.states = states[np.resize(alive, walkers)]

    def state(self) -> Entry:
        parameters = self.problem.model.parameters
        counts = np.array([self.rounds, self.run.walker_steps])
        line = np.zeros(0) if parameters is None else parameters.line
        return {"states": self.states, "dt": np.array(self.dt), "counts": counts, "line": line}

    def restore(self, state: Entry) -> None:
        self.states, self.dt = state["states"], float(state["dt"])
        self.rounds, self.run.walker_steps = state["counts"].tolist()
        if (known := self.base.model.parameters) is not None:
            self.problem = self.base.with_parameters(Parameters(known.unpacked(state["line"])))

    def _round(self, frames: int, measure: Measure | None) -> dict[str, Array]:
        """Move every walker, and give what they found."""
        run, parameters = self.run, self.problem.model.parameters
        self.rounds += 1
        groups = enumerate(np.array_split(self.states, GROUPS))
        given = [(k, states, run.key(self.rounds, k), self.dt, parameters) for k, states in groups]
        with run.results(
            self.base, [partial(_walk, g, frames, measure) for g in given], run.bar.advance
        ) as ended:
            results = [found for _, found in sorted(ended, key=lambda pair: pair[0])]
        found = {name: np.concatenate([each[name] for each in results]) for name in results[0]}
        self.states = found["states"]
        run.walker_steps += len(self.states) * frames * STRIDE
        return found

    def equilibrate(self) -> bool:
        """Tune the step, and go on until neither psi nor the energy drifts. Whether that came."""
        frames, before, rounds = 1, None, 0
        while frames * STRIDE <= LONGEST_SETTLING and (rounds := rounds + 1) < 100:
            found = self._round(frames, None)
            rejected = max(1 - found["accepted"].mean(), 1e-3)
            factor = float(np.clip(((1 - ACCEPTANCE) / rejected) ** 0.7, 0.1, 5))
            self.dt *= factor
            now = found["walkers"][:, :2].copy()
            if before is not None and 0.8 < factor < 1.25:
                # By signs, which a rare vast energy cannot sway.
                rises = np.sign(now - before) * (np.abs(now - before) > 1e-9 * np.abs(now))
                if frames > 1 and (np.abs(rises.sum(axis=0)) < 3 * math.sqrt(len(now))).all():
                    return True
                frames *= 2
            before = now
        return False

    def moments(self, frames: int) -> tuple[Array, Array]:
        sums = self._round(frames, _moments)["measured"]
        return sums[::2].sum(axis=0), sums[1::2].sum(axis=0)

    def improve(self, method: linear_method.LinearMethod) -> bool:
        """Take the boldest change that the walkers vouch for. Whether it was more than noise."""
        assert self.problem.model.parameters is not None
        states, now = self.states, self.problem.levels_at(self.states)
        # A denominator that has turned negative puts a pole where no walker has yet been.
        centre, stretches = states.mean(axis=0), np.geomspace(1, 20, len(states))[:, None]
        both = np.concatenate([states, centre + stretches * (states - centre)])
        height = attempt(partial(self.problem.height_beyond, both))
        for change, norm, is_noise in method.changes(
            self.problem.model.parameters.line[self.problem.places]
        ):
            candidate = self.problem.shifted(change)
            with contextlib.suppress(ModelError):
                bounded = (
                    isinstance(height, Exception)
                    or candidate.height_beyond(both) < max(height, 0) + 3
                )
                if bounded and _is_no_worse(now, candidate.levels_at(states), norm):
                    self.problem = candidate
                    return not is_noise
        return False

    def average(self, frames: int) -> Array:
        """A line for each walker: its mean energy, and its variance about that."""
        return self._round(frames, None)["walkers"][:, 2:]


def _is_no_worse(before: Array, after: Array, norm: float) -> bool:
    """Judged on the same walkers, weighted anew. Each has log |psi| and the local energy."""
    (logs, energies), (new_logs, new_energies) = before.T, after.T
    # Parameters that nearly offset one another take long strides, over which psi is not linear.
    if not np.isfinite(new_logs).all() or np.std(new_logs - logs) > 1.5 * norm + 1e-12:
        return False
    weights = np.exp(2 * (new_logs - logs - np.max(new_logs - logs)))
    weights /= weights.mean()
    mean = np.mean(weights * new_energies)
    effects = weights * (new_energies - mean) - (energies - energies.mean())
    higher = mean - energies.mean() > 3 * effects.std() / math.sqrt(len(logs)) + 1e-12 * abs(mean)
    wilder = np.mean(weights * (new_energies - mean) ** 2) > 4 * energies.var() + 1e-24
    return bool(np.mean(weights**2) < 2 and not higher and not wilder)
