"""Independent walkers that sample the square of a trial function, by Metropolis's method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tdmc._compiler import UntraceableError, Value, derivatives, flat, real
from tdmc._engine.collectors import InPython
from tdmc._engine.kernels import Readout, Walker
from tdmc._engine.loop import Loop
from tdmc._engine.moves import Move
from tdmc._engine.pace import Control
from tdmc._engine.population import Population
from tdmc._engine.problem import compiled_part
from tdmc._engine.walkers import Walkers
from tdmc._errors import InputError
from tdmc._jobs.quantum import linear_method
from tdmc._jobs.quantum.diffusion import step_numbers
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._model import CheckedKernel, Parameters
from tdmc._types import Array, Shape

STRIDE = 8  # steps between frames, over which a walker forgets much of where it was


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling(GuidedDiffusion):
    """Walkers carry no weight, and cross nodes, since the average is over all space.

    `free` names the parameters to vary.
    """

    free: list[str]
    fixes_nodes: ClassVar[bool] = False

    def own_fields(self) -> dict[str, Shape]:
        """Energies are summed as their excess over a `level`, against rounding."""
        return super().own_fields() | {"level": (), "energy_sum": (), "square_sum": ()}

    def kernels(self) -> Sequence[CheckedKernel | Readout]:
        found = list(super().kernels())
        if not self.free:
            return found
        if self.model.readings.hold_params:
            reasons = "; ".join(self.model.readings.report().values())
            raise InputError(
                f"The params cannot be varied, since a shape depends on one: {reasons}."
            )
        return [*found, self.logarithms, *filter(None, [self.sensitivities])]

    def record_step(self) -> CheckedKernel:
        walker = self.walker()
        changes = self.metropolis_step(walker)
        excess = changes["energy"] - walker["level"]
        changes["energy_sum"] = walker["energy_sum"] + excess
        changes["square_sum"] = walker["square_sum"] + excess**2
        return walker.kernel(changes)

    @property
    def parameters(self) -> Parameters:
        assert self.model.parameters is not None
        return self.model.parameters

    @compiled_part
    def places(self) -> Array:
        """Of the free numbers, in the line of all."""
        return self.parameters.places(self.free)

    @compiled_part
    def sensitivities(self) -> Readout | None:
        """The derivatives of log |psi|, and then those of the local energy; if the compiler can."""
        walker = self.walker()
        try:
            state = walker.state(walker["step"])
            local = self.trial.local(walker.recording, state, self.masses, self.length)
            of_logarithm = self._slopes(walker, self.trial.logarithm(local.level))
            return Readout(walker, [*of_logarithm, *self._slopes(walker, local.kinetic)])
        except UntraceableError:
            return None

    def _slopes(self, walker: Walker, value: Value) -> list[Value]:
        """In each free number. A number may be read by several nodes, alone or in an array."""
        nodes = [node for node in walker.graph.nodes.values() if node.op == "parameter"]
        terms: dict[int, list[Value]] = {place: [0.0] for place in self.places.tolist()}
        for node, slope in zip(nodes, derivatives.gradient(real(value), nodes), strict=True):
            for k, entry in enumerate(flat.scalars(flat.spread(slope, node.size))):
                terms.get(node.detail + k, []).append(entry)
        return [flat.total(each) for each in terms.values()]

    @compiled_part
    def logarithms(self) -> Readout:
        return self.readout(lambda recording, state: self.bare_trial(recording, state)[1:])

    def height_beyond(self, within: Array, beyond: Array) -> float:
        """By how much log |psi| at some states exceeds that at others."""
        logs = self.logarithms(Walkers.at(self.fields, np.concatenate([within, beyond])))
        return float(logs[len(within) :].max() - logs[: len(within)].max())

    def at_line(self, line: Array) -> "Sampling":
        """For other values of all the parameters, given in one line."""
        if self.model.parameters is None:
            return self
        return self.with_parameters(Parameters(self.parameters.unpacked(line)))

    def shifted(self, change: Array) -> "Sampling":
        line = self.parameters.line.copy()
        line[self.places] += change
        return self.at_line(line)

    def primed(self, states: Array, key: Array, dt: float) -> Walkers:
        """Walkers at these flattened states."""
        walkers = Walkers.at(self.fields, states)
        walkers.seed(key)
        self.prime(walkers, step_numbers(dt))
        return walkers

    def levels(self, walkers: Walkers) -> Array:
        """A line for each walker: log |psi|, and the local energy."""
        with np.errstate(divide="ignore"):
            logs = self.trial.logarithm(walkers["psi"]) + walkers["log_weight"]
        return np.column_stack([logs, walkers["energy"]])

    def levels_at(self, states: Array) -> Array:
        return self.levels(self.primed(states, np.zeros(3, np.uint64), 1.0))

    def moments(self, walkers: Walkers) -> Array:
        """What the linear method needs of these walkers."""
        if self.sensitivities is not None:
            logs, energies = np.hsplit(self.sensitivities(walkers), 2)
        else:
            logs, energies = self._differences(walkers["x"].reshape(walkers.count, -1))
        return linear_method.moments(walkers["energy"], logs, energies)

    def _differences(self, states: Array) -> Any:
        steps = 1e-4 * np.maximum(np.abs(self.parameters.line[self.places]), 0.01)
        up = np.array([self.shifted(nudge).levels_at(states) for nudge in np.diag(steps)])
        down = np.array([self.shifted(-nudge).levels_at(states) for nudge in np.diag(steps)])
        return (up - down).T / (2 * steps)


class Group(NamedTuple):
    """Some walkers, and how they are to move."""

    states: Array
    key: Array
    dt: float
    line: Array  # of the parameters
    frames: int
    takes_moments: bool


class Walked(NamedTuple):
    """The first four have a line for each walker."""

    states: Array
    levels: Array  # log |psi| and the local energy, at the end
    means: Array  # of the local energy
    variances: Array
    acceptance: Array
    moments: Array


def walk(group: Group, given: Sampling, control: Control) -> Walked:
    """A population with a move and a collector, and no selection."""
    problem = given.at_line(group.line)
    walkers = problem.primed(group.states, group.key, group.dt)
    population = Population(problem, walkers, group.key[3:7], walkers.count, walkers.count)
    level = np.median(population["energy"])
    population["level"] = level
    population["energy_sum"] = population["square_sum"] = 0.0
    acceptances, moments = [], []

    def collect() -> None:
        acceptances.append(population["acceptance"].mean())
        moments.append(problem.moments(population) if group.takes_moments else 0.0)

    stages = [Move(problem.step_kernel, STRIDE), InPython(collect)]
    Loop(population, stages).run(group.frames, control.within(), step_numbers(group.dt)[None])
    excess = population["energy_sum"] / (group.frames * STRIDE)
    squares = population["square_sum"] / (group.frames * STRIDE)
    return Walked(
        states=population["x"].reshape(population.count, -1),
        levels=problem.levels(population),
        means=level + excess,
        variances=squares - excess**2,
        acceptance=np.array([math.fsum(acceptances) / group.frames]),
        moments=np.array([sum(moments)]),
    )
