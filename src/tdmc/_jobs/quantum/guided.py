"""One step of diffusion that is guided by a trial function."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, apply, elementwise, where
from tdmc._engine.problem import Walker
from tdmc._engine.rows import EXCESS, STATE, STEP
from tdmc._jobs.quantum.diffusion import CUTOFF, DT, REFERENCE, ROOT_DT, Diffusion
from tdmc._jobs.quantum.trial import Local, Trial
from tdmc._model import CheckedKernel, Function, Recording, State

NUDGE = 1e-3  # of a step: enough to leave a nucleus or a node, and too little to cross one


class GuidedDiffusion(Diffusion):
    """Walkers are distributed as psi times the trial function, and never cross its nodes.

    The limit on the drift is that of Umrigar, Nightingale and Runge (1993). The cutoff on the local
    energy grows as dt^(-1/2), after Zen and others (2016). Both vanish with the step.
    """

    guided, form = True, "guided"
    fixes_nodes = True

    def __init__(self, trial: Function | None, log_trial: Function | None, *args: Any) -> None:
        super().__init__(*args)
        self.trial = Trial(self.model, trial, log_trial)
        self.length = float(np.abs(self.model.example).max()) or 1.0
        self.sign = self.rows if self.trial.is_log else self.psi  # a row that has psi's
        self.rows += self.trial.is_log

    @cached_property
    def start_kernel(self) -> CheckedKernel:
        """It only places the walkers, so that the derivatives are compiled once. See `prime`."""
        walker, shared = self._moving_walker()
        recording, start = walker.recording, self.starting_position(walker)
        x = start.x + NUDGE * self._kick(recording, shared)[1]
        if self.model.start is not None:  # some may lie that close to a node
            signs = [self.trial.value(recording, replace(start, x=at)).sign for at in (start.x, x)]
            x = elementwise(where, signs[0] * signs[1] < 0, start.x, x)
        return walker.kernel(self.rows, State(start.t, x, force=np.zeros(self.model.shape)), {})

    def prime(self, block: Array, count: int, shared: Array) -> None:
        """Work out what walkers carry, by a step that goes nowhere. Where psi is 0 they die."""
        still, size = shared.copy(), self.model.size
        still[ROOT_DT] = 0.0
        block[:, STATE + size : STATE + 2 * size] = block[:, self.sign] = 0.0
        self.step_kernel.run(block, count, still)
        block[:, STEP], block[:, EXCESS] = 0.0, np.where(block[:, self.sign] == 0, -math.inf, 0.0)

    def _by_row(self, squares: Any) -> Any:
        within_row = tuple(range(1, np.ndim(squares)))
        return np.sum(squares, axis=within_row, keepdims=True) if within_row else squares

    def _limited(self, slopes: Any, dt: Value) -> Any:
        drift = slopes * (1 / self.masses)
        return drift * (2 / (1 + np.sqrt(1 + dt * self._by_row(self.masses * drift**2))))

    def _same_pocket(self, walker: Walker, local: Local, x: Any, dt: Value) -> Value:
        if not self.fixes_nodes:
            return local.sign != 0
        same = local.sign * walker.row(self.sign) > 0
        if self.trial.is_signed:
            return same
        # With no sign, a node shows as a gully in log |psi|: across it, this product exceeds 4.
        before = walker.state
        slack = 1 - dt / 4 * self._by_row(self.masses * before.force**2)
        earlier = self.masses * before.force / np.maximum(slack, 1e-12)
        return same & (np.sum((local.slopes - earlier) * (x - before.x)) < 2)

    def _energy(self, recording: Recording, state: State, kinetic: Value, wanted: Value) -> Value:
        energy = kinetic + self._potential(recording, state, wanted)
        holds = apply("logical_or", abs(energy) < math.inf, apply("logical_not", wanted))
        who = f"The local energy of {self.trial}"
        cure = "It must be smooth, and fall continuously to 0 where the potential is infinite"
        recording.check(holds, who, "is not finite", state, cure)
        return energy

    def _move(self, walker: Walker, shared: Array) -> tuple[State, dict[int, Value]]:
        """Metropolis's step. A walker with no sign yet takes whatever is proposed."""
        recording, before, dt = walker.recording, walker.state, shared[DT]
        normals, kick = self._kick(recording, shared)
        proposal = State(before.t + dt, before.x + dt * before.force + kick)
        local = self.trial.local(recording, proposal, self.masses, self.length)
        drift, fresh = self._limited(local.slopes, dt), walker.row(self.sign) == 0
        allowed = where(fresh, local.sign != 0, self._same_pocket(walker, local, proposal.x, dt))
        energy = self._energy(recording, proposal, local.kinetic, allowed)

        # The normals that would lead back are the opposite of these.
        back = normals + shared[ROOT_DT] * (self.masses**0.5 * (before.force + drift))
        returns, level = 0.5 * np.sum(normals**2 - back**2), walker.row(self.psi)
        if self.trial.is_log:
            odds = np.exp(2 * (local.level - level) + returns)
        else:
            odds = (local.level / level) ** 2 * np.exp(returns)
        odds = where(fresh, 1.0, odds)
        chance = where(allowed & (odds > 0), np.minimum(odds, 1.0), 0.0)
        accepted = recording.rng.random() < chance

        def chosen(new: Any, old: Any) -> Any:
            return elementwise(where, accepted, new, old)

        outputs = {
            self.sign: chosen(local.sign, walker.row(self.sign)),
            self.psi: chosen(local.level, level),
            self.energy: chosen(energy, walker.row(self.energy)),
            self.acceptance: chance,
            self.age: chosen(0.0, walker.row(self.age) + 1),
        }
        state = State(proposal.t, chosen(proposal.x, before.x), force=chosen(drift, before.force))
        return state, outputs

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker, shared = self._moving_walker()
        state, outputs = self._move(walker, shared)
        earlier, later = (
            np.clip(energy - shared[REFERENCE], -shared[CUTOFF], shared[CUTOFF])
            for energy in (walker.row(self.energy), outputs[self.energy])
        )
        # A walker ages only as fast as it moves, so one that is stuck cannot multiply.
        rate = shared[REFERENCE] + outputs[self.acceptance] * 0.5 * (earlier + later)
        outputs |= {STEP: walker.step + 1, EXCESS: walker.excess - shared[DT] * rate}
        return walker.kernel(self.rows, state, outputs | {self.limited: shared[REFERENCE] + later})

    def bare_trial(self, recording: Recording, state: State) -> list[Value]:
        """The sign of psi, and the log of its size."""
        local = self.trial.value(recording, state)
        return [local.sign, self.trial.logarithm(local.level)]
