"""One step of free diffusion in imaginary time."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Value,
    apply,
    leaves,
    new_block,
    pieces,
    real,
    shared_input,
    where,
    write,
)
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.problem import Problem, Readout, Walker
from tdmc._engine.rows import EXCESS, STATE, STEP
from tdmc._engine.rules import Branching
from tdmc._errors import InputError
from tdmc._model import (
    CheckedKernel,
    Functions,
    ModelFunction,
    Params,
    Recording,
    State,
    finite_array,
    named_functions,
    per_row,
)

# The numbers that all walkers share. The step is one, so that one kernel serves every step.
DT, ROOT_DT, REFERENCE, CUTOFF = range(4)
IN_A_HOLE = (
    "The surface may have a hole there: mend it, or return np.inf for such geometries. "
    "If that well is real, start in it"
)


class ImaginaryTime(Dynamics):
    """Says what walkers carry. Their step needs the weights too, so the problems below hold it."""

    def __init__(self, carries: tuple[str, ...]) -> None:
        super().__init__(1.0)
        self._carries = carries

    def _settings(self) -> dict[str, Any]:
        return {}

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        raise NotImplementedError


class Diffusion(Problem):
    """Walkers are distributed as psi. The weights split the potential symmetrically."""

    guided, controlled = False, True
    form = "free"  # which says how the error depends on the step

    @classmethod
    def model_of(cls, start: Any, params: Params) -> Process:
        return Process(ImaginaryTime(("x", "force") if cls.guided else ("x",)), start, params)

    def __init__(
        self,
        model: Process,
        potential: Any,
        masses: Any,
        observables: Functions,
        branching: Branching,
    ) -> None:
        self.system = potential, masses, observables, branching
        super().__init__(model, None, branching)
        self.weight = self.potential = ModelFunction("potential", potential)
        if "t" in self.potential.needs:
            raise InputError("A ground state needs a potential that does not depend on the time.")
        self.masses = per_row("masses", finite_array("masses", masses).astype(float), model.shape)
        self.given_masses = np.asarray(masses, float).tolist()
        if (self.masses <= 0).any():
            raise InputError(f"masses must be positive, not {masses!r}.")
        self.observables, self.shapes = named_functions(observables), dict[str, tuple[int, ...]]()
        self.energy = self.rows  # the local energy, and then that within the cutoff; more if guided
        self.limited, self.acceptance, self.age, self.psi = range(self.rows + 1, self.rows + 5)
        self.rows += 5 if self.guided else 2

    def _moving_walker(self) -> tuple[Walker, Array]:
        walker = Walker(self.model)
        shared = leaves(walker.recording.graph, shared_input, 0, (4,))
        walker.state = replace(walker.state, t=walker.step * shared[DT])
        return walker, shared

    def _kick(self, recording: Recording, shared: Array) -> tuple[Any, Any]:
        normals = recording.rng.standard_normal(self.model.shape)
        return normals, shared[ROOT_DT] * (normals * self.masses**-0.5)

    def _potential(self, recording: Recording, state: State, wanted: Value = True) -> Value:
        value = real(recording.call(self.potential, state, wanted=wanted))
        holds = apply("logical_or", value > -math.inf, apply("logical_not", wanted))
        recording.check(holds, self.potential, "returned nan or -inf", state, IN_A_HOLE)
        return value

    def survival(self, recording: Recording, before: State, after: State, dt: Value) -> Value:
        """The log of the chance that the path between two states has met no wall."""
        return 0.0

    @cached_property
    def start_kernel(self) -> CheckedKernel:
        """One free step from the start, which may well lie on a nucleus."""
        walker, shared = self._moving_walker()
        start = self.starting_position(walker)
        state = replace(start, x=start.x + self._kick(walker.recording, shared)[1])
        energy = self._potential(walker.recording, state)
        outputs = {self.energy: energy, EXCESS: where(energy == math.inf, -math.inf, 0.0)}
        return walker.kernel(self.rows, state, outputs)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker, shared = self._moving_walker()
        recording, before = walker.recording, walker.state
        state = State(before.t + shared[DT], before.x + self._kick(recording, shared)[1])
        energy = self._potential(recording, state)
        # Without a floor, a Coulomb singularity would give weights of infinite mean.
        floor = shared[REFERENCE] - shared[CUTOFF]
        limited = np.maximum(energy, floor)
        rate = 0.5 * (np.maximum(walker.row(self.energy), floor) + limited)
        gain = self.survival(recording, before, state, shared[DT]) - shared[DT] * rate
        outputs = {STEP: walker.step + 1, EXCESS: walker.excess + gain}
        outputs |= {self.energy: energy, self.limited: limited}
        return walker.kernel(self.rows, state, outputs)

    def prime(self, block: Array, count: int, shared: Array) -> None:
        """Work out what walkers carry, by a step that goes nowhere."""
        still = shared.copy()
        still[ROOT_DT] = block[:, self.energy] = 0.0
        self.step_kernel.run(block, count, still)
        block[:, STEP], block[:, EXCESS] = (
            0.0,
            np.where(block[:, self.energy] < math.inf, 0.0, -math.inf),
        )

    def score(self, walker: Walker) -> list[Value]:
        recording, scores = walker.recording, []
        for name, function in self.observables.items():
            values = recording.call(function, walker.state, None)
            recording.require_finite(values, function, walker.state, "Give it a finite value there")
            self.shapes[name] = np.shape(values)
            scores += pieces(values, recording.graph)
        return scores

    def evaluator(
        self, numbers: Callable[[Recording, State], list[Value]]
    ) -> Callable[[Array], Array]:
        """A line of `numbers` for each of any states, which are flattened."""
        readout = Readout(self, lambda walker: numbers(walker.recording, walker.state))
        return partial(self._evaluate, readout)

    def _evaluate(self, readout: Readout, states: Array) -> Array:
        block = new_block(len(states), self.rows)
        write(block, slice(STATE, STATE + self.model.size), states)
        return readout(block, len(states))

    @cached_property
    def _potentials(self) -> Readout:
        return Readout(self, lambda walker: self.bare_potential(walker.recording, walker.state))

    def potentials(self, states: Array) -> Array:
        return self._evaluate(self._potentials, states)[:, 0]

    def bare_potential(self, recording: Recording, state: State) -> list[Value]:
        return [recording.call(self.potential, state)]
