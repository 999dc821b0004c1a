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
from tdmc._types import Array

WALL = 1e4  # times 1 / dt: a path gets less than a hundredth of a step into anything higher
MOST_COMPARISONS = 400  # each adds a copy of the potential to the kernel
BUMP = 20  # times 1 / dt. A step that ends so high has next to no weight left
MOST_TRIAL_STEPS = 4096  # enough to find a wall that one step in a thousand meets
MOST_LEAPS = 0.2  # of the bumps. With more the wall is too thin to be taken for a half-space
NEAR = 5  # lengths of a step. No bump begins further from its wall
LEAST_EXPLAINED = 0.97  # of the bumps. A few may begin where a comparison misjudges the distance
HALVINGS = 40  # of a line across a node. They leave 1e-12 of it, where a smooth function has gone
LEAST_JUMP = 1e-3  # of the function at the walker: far more than a continuous one keeps so near
FEWEST_JUMPS = 0.1  # of the lines that cross a node, so that a few odd ones decide nothing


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
        trial, sign = self.pocket
        inside = trial.value(recording, state).sign == sign
        return where(inside, super()._potential(recording, state, inside), math.inf)

    def bare_potential(self, recording: Recording, state: State) -> list[Value]:
        return [self._potential(recording, state)]

    def _walls(self, recording: Recording, state: State, dt: Value) -> list[tuple[Value, Value]]:
        """For each comparison: whether it marks a wall here, and its signed distances."""
        graph = recording.graph
        checks = len(recording.checks)
        potential = self._potential(recording, state)
        x = arguments(graph, state.x, "x")
        del recording.checks[checks:]  # the step has made them
        found = []
        for group in _comparisons(potential, x)[:MOST_COMPARISONS]:
            opposite = {node.id: negation(node) for node in group}
            (beyond,) = substitute(graph, [potential], opposite)
            margin = real(group[0].args[0]) - real(group[0].args[1])
            try:
                found.append((beyond * dt > WALL, self._distance(margin, x)))
            except UntraceableError:
                continue
        return found

    def _distance(self, margin: Value, x: list[Node]) -> Value:
        """To where `margin` is 0, in units that make every mass 1."""
        graph = x[0].graph
        weights = 1 / np.ravel(self.masses)
        square = derivatives.steepness(margin, x, weights)
        slope = np.sqrt(square)
        if isinstance(square, Node) and margin.size == 1:
            # The mean of the slopes here and at the wall makes it exact for a sphere's r ** 2.
            slopes = from_pieces(graph, derivatives.gradient(margin, x), weights.shape)
            wall = from_pieces(graph, x, weights.shape) - margin / square * weights * slopes
            there = dict(zip((part.id for part in x), pieces(wall, graph), strict=True))
            (slope_there,) = substitute(graph, [slope], there)
            is_alike = (slope_there > slope / 2) & (slope_there < 2 * slope)
            slope = where(is_alike, (slope + slope_there) / 2, slope)
        return apply("divide", margin, slope)

    def survival(self, recording: Recording, before: State, after: State, dt: Value) -> Value:
        """The log of the chance that the path between these states met no wall."""
        walls_before = self._walls(recording, before, dt)
        walls_after = self._walls(recording, after, dt)
        total: Value = 0.0
        for (is_wall, a), (_, b) in zip(walls_before, walls_after, strict=True):
            product = a * b
            logs = where(is_wall & (product > 0), np.log(-np.expm1(-2 * product / dt)), 0.0)
            if logs.size > 1:
                logs = flat.reduce("add", logs, np.zeros(logs.size, int), 1)
            total = total + logs
        return total

    def nearest_wall(self, dt: float) -> Callable[[Array], Array]:
        """For each of some states, the square of the distance to any wall that is known."""

        def squares(recording: Recording, state: State) -> list[Value]:
            nearest: Value = math.inf
            for is_wall, distances in self._walls(recording, state, dt):
                is_number = distances == distances
                least = where(is_wall & is_number, distances**2, math.inf)
                if least.size > 1:
                    least = np.min(from_flat(recording.graph, least, (least.size,)))
                nearest = np.minimum(nearest, least)
            return [nearest]

        return self.evaluator(squares)


def _comparisons(potential: Value, x: list[Node]) -> list[list[Node]]:
    """Those that the potential depends on, in groups that compare the same two sides."""
    groups: dict[frozenset[Any], list[Node]] = {}
    for node in ancestry([potential], {part.id for part in x}):
        if node.op in ("less", "less_equal"):
            sides = frozenset(a.id if isinstance(a, Node) else repr(a) for a in node.args)
            groups.setdefault(sides, []).append(node)
    return list(groups.values())


class Bumps(NamedTuple):
    """Of some trial steps, those that end in a wall."""

    starts: Array
    share: float
    leaps: float  # the share of them that would be through it, if they were twice as long


def bumps(problem: Diffusion, states: Array, dt: float, key: Array) -> Bumps:
    rng = np.random.default_rng(key)
    count = min(8 * len(states), MOST_TRIAL_STEPS)
    starts = states[rng.integers(len(states), size=count)]
    kicks = rng.standard_normal(starts.shape) * np.sqrt(dt / np.ravel(problem.masses))
    none = Bumps(starts[:0], share=0.0, leaps=0.0)
    try:
        energies = problem.potentials(starts + kicks)
        hit = (energies - energies.min()) * dt > BUMP
        if not hit.any():
            return none
        further = problem.potentials((starts + 2 * kicks)[hit])
    except Exception:
        return none  # if walkers can get there, the run will say so
    is_through = (further - energies.min()) * dt <= BUMP
    return Bumps(starts[hit], share=float(hit.mean()), leaps=float(is_through.mean()))


def knows_its_walls(problem: Diffusion, found: Bumps, dt: float) -> bool:
    """Whether they are thick beside a step, and a comparison accounts for nearly every bump."""
    if not isinstance(problem, WalledDiffusion) or found.leaps > MOST_LEAPS:
        return False
    if not found.share:
        return True
    is_explained = problem.nearest_wall(dt)(found.starts) < NEAR**2 * dt
    return bool(is_explained.mean() > LEAST_EXPLAINED)


def jump_at_a_node(problem: GuidedDiffusion, states: Array, key: Array) -> float:
    """If the trial function drops to 0 or changes sign at a stroke, its sign at the walkers; or 0.

    That is a bare wall, and the local energy knows nothing of the walkers that it should absorb.
    """
    trial = problem.evaluator(problem.bare_trial)
    signs, logs = trial(states).T
    noise = np.random.default_rng(key).standard_normal(states.shape)
    ends = states + 2 * states.std(axis=0) * noise
    crosses = trial(ends)[:, 0] != signs
    if not crosses.any():
        return 0.0

    # Close in on the node, by bisection of each line that crosses it.
    signs = signs[crosses]
    inner = states[crosses]
    outer = ends[crosses]
    for _ in range(HALVINGS):
        middle = (inner + outer) / 2
        is_inside = trial(middle)[:, :1] == signs[:, None]
        inner = np.where(is_inside, middle, inner)
        outer = np.where(is_inside, outer, middle)
    jumps = trial(inner)[:, 1] - logs[crosses] > math.log(LEAST_JUMP)
    if jumps.mean() <= FEWEST_JUMPS:
        return 0.0
    return -1.0 if signs.sum() < 0 else 1.0
