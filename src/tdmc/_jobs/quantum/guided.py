"""One step of diffusion that is guided by a trial function."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tdmc._compiler import Value, either, elementwise, negation, where
from tdmc._engine.kernels import Walker
from tdmc._engine.walkers import Walkers
from tdmc._jobs.quantum.diffusion import Diffusion
from tdmc._jobs.quantum.trial import Local, Trial
from tdmc._model import CheckedKernel, Recording, State
from tdmc._types import Array, Shape

NUDGE = 1e-3  # of a step: enough to leave a nucleus or a node, and too little to cross one


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedDiffusion(Diffusion):
    """Walkers are distributed as psi times the trial function, and never cross its nodes.

    This is the fixed-node method of Reynolds, Ceperley, Alder and Lester (1982). The limit on the
    drift is that of Umrigar, Nightingale and Runge (1993). The cutoff on the local energy grows as
    dt^(-1/2), after Zen and others (2016). Both vanish with the step.
    """

    trial: Trial

    guided: ClassVar[bool] = True
    form: ClassVar[str] = "guided"
    fixes_nodes: ClassVar[bool] = True

    def own_fields(self) -> dict[str, Shape]:
        shape = self.model.shape
        fields = {"x": shape, "force": shape}  # the force is the limited drift
        fields |= {"energy": (), "limited_energy": ()}
        fields["acceptance"] = ()  # the chance that its last move had
        fields["age"] = ()  # the moves in a row that were rejected
        fields["psi"] = ()  # or log |psi|, as the trial function gives it
        return fields | {"sign": ()} if self.trial.is_log else fields

    @property
    def sign_field(self) -> str:
        """One that has the sign of psi."""
        return "sign" if self.trial.is_log else "psi"

    @property
    def length(self) -> float:
        """Over which the trial function is taken to be smooth."""
        return float(np.abs(self.model.example).max()) or 1.0

    def record_start(self) -> CheckedKernel:
        """It only places the walkers, so that the derivatives are compiled once. See `prime`."""
        walker = self.walker()
        t = self.state(walker).t
        start = self.starting_position(walker, t)
        x = start + NUDGE * self._kick(walker)[1]
        if self.model.start is not None:  # some may lie that close to a node
            signs = [self.trial.value(walker.recording, State(t, at)).sign for at in (start, x)]
            x = elementwise(where, signs[0] * signs[1] < 0, start, x)
        return walker.kernel({"x": x})

    def prime(self, walkers: Walkers, shared: Array) -> None:
        """Work out what walkers carry, by a step that goes nowhere. Where psi is 0 they die."""
        walkers["force"] = 0.0
        walkers[self.sign_field] = 0.0
        self._stand_still(walkers, shared)
        walkers["log_weight"] = np.where(walkers[self.sign_field] == 0, -math.inf, 0.0)

    def _by_particle(self, squares: Any) -> Any:
        within_one = tuple(range(1, np.ndim(squares)))
        return np.sum(squares, axis=within_one, keepdims=True) if within_one else squares

    def _limited_drift(self, slopes: Any, dt: Value) -> Any:
        drift = slopes * (1 / self.masses)
        return drift * (2 / (1 + np.sqrt(1 + dt * self._by_particle(self.masses * drift**2))))

    def _same_pocket(self, walker: Walker, local: Local, x: Any) -> Value:
        """Whether a move to `x` crosses no node."""
        if not self.fixes_nodes:
            return local.sign != 0
        same_sign = local.sign * walker[self.sign_field] > 0
        if self.trial.is_signed:
            return same_sign
        # With no sign, a node shows as a gully in log |psi|: across it, this product exceeds 4.
        drift = walker["force"]
        unlimiting = 1 - walker.shared("dt") / 4 * self._by_particle(self.masses * drift**2)
        slopes_before = self.masses * drift / np.maximum(unlimiting, 1e-12)
        return same_sign & (np.sum((local.slopes - slopes_before) * (x - walker["x"])) < 2)

    def _energy(self, recording: Recording, state: State, kinetic: Value, wanted: Value) -> Value:
        energy = kinetic + self._potential(recording, state, wanted)
        holds = either(abs(energy) < math.inf, negation(wanted))
        who = f"The local energy of {self.trial}"
        cure = (
            "The trial function must be smooth, and fall continuously to 0 where the potential is "
            "infinite. If a long step has carried a walker to where it underflows, lower dt"
        )
        recording.check(holds, who, "is not finite", state, cure)
        return energy

    def metropolis_step(self, walker: Walker) -> dict[str, Any]:
        """Drift, diffuse, and accept or reject. A walker with no sign yet takes any proposal."""
        recording, before, dt = walker.recording, self.state(walker), walker.shared("dt")
        normals, kick = self._kick(walker)
        proposal = State(before.t + dt, before.x + dt * before.force + kick)
        local = self.trial.local(recording, proposal, self.masses, self.length)
        drift = self._limited_drift(local.slopes, dt)
        is_new = walker[self.sign_field] == 0
        allowed = where(is_new, local.sign != 0, self._same_pocket(walker, local, proposal.x))
        energy = self._energy(recording, proposal, local.kinetic, allowed)

        # The normals that would lead back are the opposite of these.
        back = normals + walker.shared("root_dt") * (self.masses**0.5 * (before.force + drift))
        log_hastings = 0.5 * np.sum(normals**2 - back**2)
        if self.trial.is_log:
            odds = np.exp(2 * (local.level - walker["psi"]) + log_hastings)
        else:
            odds = (local.level / walker["psi"]) ** 2 * np.exp(log_hastings)
        odds = where(is_new, 1.0, odds)
        chance = where(allowed & (odds > 0), np.minimum(odds, 1.0), 0.0)
        accepted = recording.rng.random() < chance

        proposed = {self.sign_field: local.sign, "psi": local.level, "energy": energy}
        proposed |= {"x": proposal.x, "force": drift}
        changes = {k: elementwise(where, accepted, new, walker[k]) for k, new in proposed.items()}
        return changes | {"acceptance": chance, "age": where(accepted, 0.0, walker["age"] + 1)}

    def record_step(self) -> CheckedKernel:
        walker = self.walker()
        changes = self.metropolis_step(walker)
        reference, cutoff = walker.shared("reference"), walker.shared("cutoff")
        earlier = np.clip(walker["energy"] - reference, -cutoff, cutoff)
        later = np.clip(changes["energy"] - reference, -cutoff, cutoff)
        # A walker ages only as fast as it moves, so one that is stuck cannot multiply.
        rate = reference + changes["acceptance"] * 0.5 * (earlier + later)
        changes["step"] = walker["step"] + 1
        changes["log_weight"] = walker["log_weight"] - walker.shared("dt") * rate
        changes["limited_energy"] = reference + later
        return walker.kernel(changes)

    def bare_trial(self, recording: Recording, state: State) -> list[Value]:
        """The sign of psi, and the log of its size."""
        local = self.trial.value(recording, state)
        return [local.sign, self.trial.logarithm(local.level)]
