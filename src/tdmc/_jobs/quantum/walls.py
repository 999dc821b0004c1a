"""Hard walls, which a path may cross and cross back within one step.

Between points at distances a and b from a flat wall, a Brownian path of unit mass meets it with the
chance exp(-2 a b / dt). The walls are read from the comparisons in the model's functions: one
marks a wall wherever the opposite answer would make the potential infinite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tdmc._compiler import (
    Array,
    Node,
    UntraceableError,
    Value,
    ancestry,
    apply,
    derivatives,
    flat,
    from_flat,
    from_pieces,
    negation,
    pieces,
    real,
    where,
)
from tdmc._compiler.front.trace import arguments
from tdmc._compiler.loops import substitute
from tdmc._jobs.quantum.diffusion import Diffusion
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.trial import Trial
from tdmc._model import Recording, State

WALL = 1e4  # times 1 / dt: a path gets less than a hundredth of a step into anything higher
MOST_COMPARISONS = 400


@dataclass(frozen=True, eq=False, kw_only=True)
class WalledDiffusion(Diffusion):
    """With a `pocket`, walkers also die where that trial function does not have the given sign."""

    pocket: tuple[Trial, float] | None
    form: ClassVar[str] = "walled"

    @classmethod
    def around(cls, plain: Diffusion, pocket: tuple[Trial, float] | None) -> "WalledDiffusion":
        said = {part.name: getattr(plain, part.name) for part in fields(Diffusion) if part.init}
        return cls(**said, pocket=pocket)

    def _potential(self, recording: Recording, state: State, wanted: Value = True) -> Value:
        if self.pocket is None:
            return super()._potential(recording, state, wanted)
        inside = self.pocket[0].value(recording, state).sign == self.pocket[1]
        return where(inside, super()._potential(recording, state, inside), math.inf)

    def bare_potential(self, recording: Recording, state: State) -> list[Value]:
        return [self._potential(recording, state)]

    def _walls(self, recording: Recording, state: State, dt: Value) -> list[tuple[Value, Value]]:
        """For each comparison: whether it marks a wall here, and its signed distances."""
        checks, graph = len(recording.checks), recording.graph
        potential, x = self._potential(recording, state), arguments(graph, state.x, "x")
        del recording.checks[checks:]  # the step has made them
        groups: dict[frozenset[Any], list[Node]] = {}
        for node in ancestry([potential], {part.id for part in x}):
            if node.op in ("less", "less_equal"):
                sides = frozenset(a.id if isinstance(a, Node) else repr(a) for a in node.args)
                groups.setdefault(sides, []).append(node)
        found = []
        for group in list(groups.values())[:MOST_COMPARISONS]:
            (other,) = substitute(graph, [potential], {node.id: negation(node) for node in group})
            margin = real(group[0].args[0]) - real(group[0].args[1])
            try:
                found.append((other * dt > WALL, self._distance(margin, x)))
            except UntraceableError:
                continue
        return found

    def _distance(self, margin: Value, x: list[Node]) -> Value:
        """To where `margin` is 0, in units that make every mass 1."""
        graph, weights = x[0].graph, 1 / np.ravel(self.masses)
        square = derivatives.steepness(margin, x, weights)
        slope = np.sqrt(square)
        if isinstance(square, Node) and margin.size == 1:
            # The mean of the slopes here and at the wall makes it exact for a sphere's r ** 2.
            slopes = from_pieces(graph, derivatives.gradient(margin, x), weights.shape)
            wall = from_pieces(graph, x, weights.shape) - margin / square * weights * slopes
            there = dict(zip((part.id for part in x), pieces(wall, graph), strict=True))
            (other,) = substitute(graph, [slope], there)
            slope = where((other > slope / 2) & (other < 2 * slope), (slope + other) / 2, slope)
        return apply("divide", margin, slope)

    def survival(self, recording: Recording, before: State, after: State, dt: Value) -> Value:
        total: Value = 0.0
        for (near, a), (_, b) in zip(
            *(self._walls(recording, s, dt) for s in (before, after)), strict=True
        ):
            product = a * b
            logs = where(near & (product > 0), np.log(-np.expm1(-2 * product / dt)), 0.0)
            if logs.size > 1:
                logs = flat.reduce("add", logs, np.zeros(logs.size, int), 1)
            total = total + logs
        return total

    def nearest_wall(self, dt: float) -> Callable[[Array], Array]:
        """For each of some states, the square of the distance to any wall that is known."""

        def squares(recording: Recording, state: State) -> list[Value]:
            nearest: Value = math.inf
            for near, distances in self._walls(recording, state, dt):
                least = where(near & (distances == distances), distances**2, math.inf)
                nearest = np.minimum(
                    nearest,
                    np.min(from_flat(recording.graph, least, (least.size,)))
                    if least.size > 1
                    else least,
                )
            return [nearest]

        return self.evaluator(squares)


class Bumps(NamedTuple):
    """Of some trial steps, those that end in a wall."""

    starts: Array
    share: float
    leaps: float  # the share of them that would be through it, if they were twice as long


def bumps(problem: Diffusion, states: Array, dt: float, key: Array) -> Bumps:
    rng, potential = np.random.default_rng(key), problem.potentials
    starts = states[rng.integers(len(states), size=min(8 * len(states), 4096))]
    kicks = rng.standard_normal(starts.shape) * np.sqrt(dt / np.ravel(problem.masses))
    try:
        energies = potential(starts + kicks)
        hit = (energies - energies.min()) * dt > 20
        further = potential((starts + 2 * kicks)[hit]) if hit.any() else np.full(1, np.inf)
    except Exception:
        return Bumps(starts[:0], 0.0, 0.0)  # if walkers can get there, the run will say so
    return Bumps(
        starts[hit], float(hit.mean()), float(np.mean((further - energies.min()) * dt <= 20))
    )


def knows_its_walls(problem: Diffusion, found: Bumps, dt: float) -> bool:
    """Whether they are thick beside a step, and a comparison accounts for nearly every bump."""
    if not isinstance(problem, WalledDiffusion) or found.leaps > 0.2:
        return False
    if not found.share:
        return True
    return bool(np.mean(problem.nearest_wall(dt)(found.starts) < 25 * dt) > 0.97)


def jump_at_a_node(problem: GuidedDiffusion, states: Array, key: Array) -> float:
    """If the trial function drops to 0 or changes sign at a stroke, its sign at the walkers; or 0.

    That is a bare wall, and the local energy knows nothing of the walkers that it should absorb.
    """
    trial = problem.evaluator(problem.bare_trial)
    inner, (signs, logs) = states, trial(states).T
    outer = states + 2 * states.std(axis=0) * np.random.default_rng(key).standard_normal(
        states.shape
    )
    beyond = trial(outer)[:, 0] != signs
    inner, outer, signs, logs = inner[beyond], outer[beyond], signs[beyond], logs[beyond]
    for _ in range(40 if beyond.any() else 0):
        middle = (inner + outer) / 2
        same = trial(middle)[:, :1] == signs[:, None]
        inner, outer = np.where(same, middle, inner), np.where(same, outer, middle)
    jumps = beyond.any() and np.mean(trial(inner)[:, 1] - logs > math.log(1e-3)) > 0.1
    return float(np.sign(signs.sum()) or 1) if jumps else 0.0
