"""One step of free diffusion in imaginary time (Anderson 1975)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tdmc._compiler import Value, either, negation, real, where
from tdmc._engine.fields import Fields
from tdmc._engine.kernels import Readout, Walker
from tdmc._engine.problem import Problem, compiled_part
from tdmc._engine.rules import Branching
from tdmc._engine.walkers import Walkers
from tdmc._errors import InputError
from tdmc._model import CheckedKernel, Model, ModelFunction, Recording, State, finite_array, per_row
from tdmc._types import Array, Shape

# The numbers that all walkers share. The step is one, so that one kernel serves every step.
SHARED = Fields(
    {
        "dt": (),
        "root_dt": (),
        "reference": (),  # an energy that follows the walkers' mean
        "cutoff": (),  # how far from that a local energy may lie, and still count in the weight
        "deep_steps": (),  # in a row, in which the walkers have lain far below the cutoff
    }
)
DT, ROOT_DT, REFERENCE, CUTOFF, DEEP_STEPS = range(SHARED.size)
IN_A_HOLE = (
    "The surface may have a hole there: mend it, or return np.inf for such geometries. "
    "If that well is real, start in it"
)


def step_numbers(dt: float, kinetic: float = math.inf, spread: float = 0.0) -> Array:
    """The numbers that walkers share. The cutoff allows a factor e a step beyond what is usual."""
    shared = np.zeros(SHARED.size)
    shared[DT] = dt
    shared[ROOT_DT] = math.sqrt(dt)
    shared[CUTOFF] = 5 * spread + min(3 * math.sqrt(kinetic / dt), 1 / dt)
    return shared


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion(Problem):
    """Walkers are distributed as psi. The weights split the potential symmetrically.

    `masses` has one for each component, and `given_masses` are as the user gave them.
    """

    potential: ModelFunction
    masses: Array
    given_masses: Any
    observables: Mapping[str, ModelFunction]
    branching: Branching

    guided: ClassVar[bool] = False
    form: ClassVar[str] = "free"  # which says how the error depends on the step

    @classmethod
    def of(cls, model: Model, potential: Any, masses: Any, **more: Any) -> Self:
        function = ModelFunction("potential", potential)
        if "t" in function.needs:
            raise InputError("A ground state needs a potential that does not depend on the time.")
        given = finite_array("masses", masses).astype(float)
        each = per_row("masses", given, model.shape)
        if (given <= 0).any():
            raise InputError(f"masses must be positive, not {masses!r}.")
        return cls(
            model=model, potential=function, masses=each, given_masses=given.tolist(), **more
        )

    def settings(self) -> dict[str, Any]:
        return self.branching._settings() | {"masses": self.given_masses}

    def runaway_advice(self) -> tuple[str, str]:
        return str(self.potential), "Use a smaller dt, or look for a hole in the surface"

    def own_fields(self) -> dict[str, Shape]:
        """The limited energy is the local energy, kept within the cutoff."""
        return {"x": self.model.shape, "energy": (), "limited_energy": ()}

    def kernels(self) -> Sequence[CheckedKernel | Readout]:
        return [self.start_kernel, self.step_kernel, self.scores]

    def walker(self) -> Walker:
        return Walker(self.model, self.fields, SHARED)

    def state(self, walker: Walker) -> State:
        return walker.state(walker["step"] * walker.shared("dt"))

    def _kick(self, walker: Walker) -> tuple[Any, Any]:
        """Standard normals, and the displacement that they give."""
        normals = walker.recording.rng.standard_normal(self.model.shape)
        return normals, (walker.shared("root_dt") * self.masses**-0.5) * normals

    def _potential(self, recording: Recording, state: State, wanted: Value = True) -> Value:
        value = real(recording.call(self.potential, state, wanted=wanted))
        holds = either(value > -math.inf, negation(wanted))
        recording.check(holds, self.potential, "returned nan or -inf", state, IN_A_HOLE)
        return value

    def survival(self, recording: Recording, before: State, after: State, dt: Value) -> Value:
        """The log of the chance that the path between two states has met no wall."""
        return 0.0

    def record_start(self) -> CheckedKernel:
        """One free step from the start, which may well lie on a nucleus."""
        walker = self.walker()
        t = self.state(walker).t
        x = self.starting_position(walker, t) + self._kick(walker)[1]
        energy = self._potential(walker.recording, State(t, x))
        log_weight = where(energy == math.inf, -math.inf, 0.0)
        return walker.kernel({"x": x, "energy": energy, "log_weight": log_weight})

    @compiled_part
    def step_kernel(self) -> CheckedKernel:
        return self.record_step()

    def record_step(self) -> CheckedKernel:
        walker = self.walker()
        before, dt = self.state(walker), walker.shared("dt")
        after = State(before.t + dt, before.x + self._kick(walker)[1])
        energy = self._potential(walker.recording, after)
        # Without a floor, a Coulomb singularity would give weights of infinite mean.
        floor = walker.shared("reference") - walker.shared("cutoff")
        limited = np.maximum(energy, floor)
        rate = 0.5 * (np.maximum(walker["energy"], floor) + limited)
        gain = self.survival(walker.recording, before, after, dt) - dt * rate
        changes = {"x": after.x, "energy": energy, "limited_energy": limited}
        changes |= {"step": walker["step"] + 1, "log_weight": walker["log_weight"] + gain}
        return walker.kernel(changes)

    def prime(self, walkers: Walkers, shared: Array) -> None:
        """Work out what walkers carry at their states, by a step that goes nowhere."""
        walkers["energy"] = 0.0
        self._stand_still(walkers, shared)
        walkers["log_weight"] = np.where(walkers["energy"] < math.inf, 0.0, -math.inf)

    def _stand_still(self, walkers: Walkers, shared: Array) -> None:
        still = shared.copy()
        still[ROOT_DT] = 0.0
        self.step_kernel.run(walkers.block, walkers.count, still)
        walkers["step"] = 0.0

    def readout(self, values: Callable[[Recording, State], Sequence[Any]]) -> Readout:
        """Of some functions of a walker's state."""
        walker = self.walker()
        return Readout(walker, values(walker.recording, walker.state(walker["step"])))

    @compiled_part
    def scores(self) -> Readout:
        functions = self.observables.values()
        return self.readout(lambda recording, at: [recording.finite(f, at) for f in functions])

    @property
    def shapes(self) -> dict[str, Shape]:
        """Of the observables."""
        return dict(zip(self.observables, self.scores.shapes, strict=True))

    def evaluator(
        self, values: Callable[[Recording, State], Sequence[Value]]
    ) -> Callable[[Array], Array]:
        """It gives a line of `values` for each of any states, which are flattened."""
        readout = self.readout(values)
        return lambda states: readout(Walkers.at(self.fields, states))

    @compiled_part
    def _potentials(self) -> Readout:
        return self.readout(self.bare_potential)

    def potentials(self, states: Array) -> Array:
        return self._potentials(Walkers.at(self.fields, states))[:, 0]

    def bare_potential(self, recording: Recording, state: State) -> list[Value]:
        return [recording.call(self.potential, state)]
