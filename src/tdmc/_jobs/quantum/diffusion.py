"""One step in imaginary time: free diffusion, or diffusion guided by a trial function."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Value,
    apply,
    elementwise,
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
    Function,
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


class _ImaginaryTime(Dynamics):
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

    def __init__(
        self,
        potential: Any,
        start: Any,
        masses: Any,
        observables: Functions,
        branching: Branching,
        params: Params,
    ) -> None:
        model = Process(_ImaginaryTime(("x", "force") if self.guided else ("x",)), start, params)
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

    def _jittered_start(self) -> tuple[Walker, State, Array]:
        """One free step from the start, which may well lie on a nucleus or a node."""
        walker, shared = self._moving_walker()
        x = self.starting_position(walker).x
        return walker, State(walker.state.t, x + self._kick(walker.recording, shared)[1]), shared

    @cached_property
    def start_kernel(self) -> CheckedKernel:
        walker, state, _ = self._jittered_start()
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
        outputs = {STEP: walker.step + 1, EXCESS: walker.excess - shared[DT] * rate}
        outputs |= {self.energy: energy, self.limited: limited}
        return walker.kernel(self.rows, state, outputs)

    def score(self, walker: Walker) -> list[Value]:
        recording, scores = walker.recording, []
        for name, function in self.observables.items():
            values = recording.call(function, walker.state, None)
            recording.require_finite(values, function, walker.state, "Give it a finite value there")
            self.shapes[name] = np.shape(values)
            scores += pieces(values, recording.graph)
        return scores

    def evaluator(self, function: ModelFunction) -> Callable[[Array], Array]:
        """The function at any states, each flattened into a line."""
        readout = Readout(self, lambda walker: [walker.recording.call(function, walker.state)])

        def evaluate(states: Array) -> Array:
            block = new_block(len(states), self.rows)
            write(block, slice(STATE, STATE + self.model.size), states)
            return readout(block, len(states))[:, 0]

        return evaluate


class GuidedDiffusion(Diffusion):
    """Walkers are distributed as psi times the trial function, and never cross its nodes.

    The limit on the drift is that of Umrigar, Nightingale and Runge (1993). The cutoff on the local
    energy grows as dt^(-1/2), after Zen and others (2016). Both vanish with the step.
    """

    guided = True

    def __init__(self, trial: Function, *args: Any) -> None:
        super().__init__(*args)
        self.trial = ModelFunction("trial", trial)
        self.length = float(np.abs(self.model.example).max()) or 1.0

    def _guide(self, recording: Recording, state: State, dt: Value) -> tuple[Value, Any, Value]:
        """The trial function, the limited drift, and the local kinetic energy."""
        psi, slopes, kinetic = recording.derivatives(
            self.trial, state, self.length, -0.5 / self.masses
        )
        recording.require_finite(psi, self.trial, state, "It must be finite, and 0 behind a wall")
        inverse = apply("divide", 1.0, psi)
        drift = slopes * (1 / self.masses) * inverse
        squares = self.masses * drift**2
        within_row = tuple(range(1, np.ndim(squares)))
        squares = np.sum(squares, axis=within_row, keepdims=True) if within_row else squares
        limited = drift * (2 / (1 + np.sqrt(1 + dt * squares)))
        return psi, limited, kinetic * inverse

    def _energy(self, recording: Recording, state: State, kinetic: Value, wanted: Value) -> Value:
        energy = kinetic + self._potential(recording, state, wanted)
        holds = apply("logical_or", abs(energy) < math.inf, apply("logical_not", wanted))
        who = f"The local energy of {self.trial}"
        cure = "It must be smooth, and fall continuously to 0 where the potential is infinite"
        recording.check(holds, who, "is not finite", state, cure)
        return energy

    @cached_property
    def start_kernel(self) -> CheckedKernel:
        walker, state, shared = self._jittered_start()
        psi, drift, kinetic = self._guide(walker.recording, state, shared[DT])
        energy = self._energy(walker.recording, state, kinetic, psi != 0)
        outputs = {self.energy: energy, self.psi: psi, EXCESS: where(psi == 0, -math.inf, 0.0)}
        return walker.kernel(self.rows, replace(state, force=drift), outputs)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker, shared = self._moving_walker()
        recording, before, dt = walker.recording, walker.state, shared[DT]
        normals, kick = self._kick(recording, shared)
        proposal = State(before.t + dt, before.x + dt * before.force + kick)
        psi, drift, kinetic = self._guide(recording, proposal, dt)
        ratio = psi / walker.row(self.psi)
        energy = self._energy(recording, proposal, kinetic, ratio > 0)

        # Metropolis. The normals that would lead back are the opposite of these.
        back = normals + shared[ROOT_DT] * (self.masses**0.5 * (before.force + drift))
        odds = ratio**2 * np.exp(0.5 * np.sum(normals**2 - back**2))
        chance = where((ratio > 0) & (odds > 0), np.minimum(odds, 1.0), 0.0)
        accepted = recording.rng.random() < chance

        def chosen(new: Any, old: Any) -> Any:
            return elementwise(where, accepted, new, old)

        def limit(energy: Value) -> Value:
            return np.clip(energy - shared[REFERENCE], -shared[CUTOFF], shared[CUTOFF])

        energy = chosen(energy, walker.row(self.energy))
        # A walker ages only as fast as it moves, so one that is stuck cannot multiply.
        rate = shared[REFERENCE] + chance * 0.5 * (limit(walker.row(self.energy)) + limit(energy))
        outputs = {
            STEP: walker.step + 1,
            EXCESS: walker.excess - dt * rate,
            self.energy: energy,
            self.limited: shared[REFERENCE] + limit(energy),
            self.acceptance: chance,
            self.age: chosen(0.0, walker.row(self.age) + 1),
            self.psi: chosen(psi, walker.row(self.psi)),
        }
        state = State(proposal.t, chosen(proposal.x, before.x), force=chosen(drift, before.force))
        return walker.kernel(self.rows, state, outputs)
