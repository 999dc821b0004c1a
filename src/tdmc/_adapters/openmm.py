"""An OpenMM system, as dynamics or as a potential."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import constants

from tdmc import units
from tdmc._adapters.external import ExternalDynamics, ExternalPotential, digest, require
from tdmc._compiler import Array
from tdmc._errors import InputError

GAS_CONSTANT = constants.R / 1000  # kJ/mol/K
NANOMETRE = 10 * units.angstrom
KILOJOULE_PER_MOLE = 1000 / (constants.N_A * constants.e) * units.electronvolt
REFUSED_FORCES = {
    "Barostat": "changes the box, which walkers do not carry",
    "Thermostat": "draws from OpenMM's own random generator",
    "Drude": "needs an integrator of its own",
    "Plumed": "may keep a history, which walkers do not carry",
}
NOISE, LEFT, DAMPING = 0, 0, 1  # the integrator's first per-coordinate and global variables


class OpenMMDynamics(ExternalDynamics):
    """Langevin dynamics of an `openmm.System`, in nm, ps and kelvin, from Maxwell velocities.

    OpenMM takes `substeps` BAOAB steps in each step of `dt`. `friction` is a rate. These may be
    `openmm.unit` quantities. `platform` is a name such as "CUDA", by default the fastest, and
    `properties` are that platform's. Later changes to `system` have no effect.

    With `repeatable=False` OpenMM draws the noise, which saves a transfer at each substep. A seed
    then no longer fixes the result.
    """

    _carries = ("x", "v")

    def __init__(
        self,
        system: Any,
        *,
        temperature: Any,
        friction: Any,
        dt: Any,
        substeps: int = 1,
        repeatable: bool = True,
        platform: str | None = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        self._engine, unit = _Engine(system, platform, properties), require("openmm").unit
        super().__init__(
            _number("temperature", temperature, unit.kelvin),
            _number("friction", friction, unit.picosecond**-1),
            _number("dt", dt, unit.picosecond),
            substeps,
        )
        for force in system.getForces():
            if type(force).__name__ == "CMMotionRemover" and force.getFrequency() != 1:
                raise InputError(
                    "The system's CMMotionRemover counts steps, and walkers would share the count. "
                    "Call its setFrequency(1), or remove it."
                )
        masses = np.repeat(_masses(system)[:, None], 3, axis=1)
        self._spread = np.sqrt(GAS_CONSTANT * self.temperature / np.where(masses, masses, np.inf))
        self._constrained, self._repeatable = system.getNumConstraints() > 0, bool(repeatable)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"system": self._engine.digest, "repeatable": self._repeatable}

    def _integrator(self) -> Any:
        """The scheme of LangevinMiddleIntegrator, with the noise, or its size, given from outside.

        OpenMM's own generator is reseeded only by rebuilding the Context, and by 32 bits at that.
        The first and the last kick are halved, which puts the velocities at the positions' time.
        """
        scheme = require("openmm").CustomIntegrator(self.dt / self.substeps)
        scheme.addPerDofVariable("tdmc_noise", 0)
        scheme.addGlobalVariable("tdmc_left", 0)
        scheme.addGlobalVariable("tdmc_damping", 1)
        share = f"select(tdmc_left*({self.substeps}-tdmc_left), 1, 0.5)"
        noise = "tdmc_noise" if self._repeatable else "tdmc_noise*gaussian"
        scheme.addUpdateContextState()
        scheme.addComputePerDof("v", f"v + {share}*dt*f/m")
        if self._constrained:
            scheme.addConstrainVelocities()
        scheme.beginIfBlock("tdmc_left > 0")
        scheme.addComputePerDof("x", "x + dt/2*v")
        scheme.addComputePerDof("v", f"tdmc_damping*v + {noise}")
        scheme.addComputePerDof("x", "x + dt/2*v")
        if self._constrained:
            scheme.addPerDofVariable("tdmc_free", 0)
            scheme.addComputePerDof("tdmc_free", "x")
            scheme.addConstrainPositions()
            scheme.addComputePerDof("v", "v + (x - tdmc_free)/dt")
        scheme.addComputeGlobal("tdmc_left", "tdmc_left - 1")
        scheme.endBlock()
        return scheme

    def _load(self, x: Array, v: Array) -> tuple[Any, Any]:
        context = self._engine.context(self._integrator)
        context.setPositions(x)
        context.setVelocities(v)
        return context, context.getIntegrator()

    def _launch(self, x: Array, v: Array) -> Sequence[Array]:
        context, integrator = self._load(x, v)
        context.applyConstraints(integrator.getConstraintTolerance())  # places virtual sites too
        context.applyVelocityConstraints(integrator.getConstraintTolerance())
        return _read(context)

    def _move(self, walker: Array, dt: float, rng: np.random.Generator) -> Sequence[Array]:
        context, integrator = self._load(walker[0], walker[1])
        step = dt / self.substeps
        spread = self._spread * math.sqrt(-math.expm1(-2 * self.friction * step))
        integrator.setStepSize(step)
        integrator.setGlobalVariable(LEFT, self.substeps)
        integrator.setGlobalVariable(DAMPING, math.exp(-self.friction * step))
        try:
            if self._repeatable:
                give, advance = integrator.setPerDofVariable, integrator.step
                for noise in spread * rng.standard_normal((self.substeps, *spread.shape)):
                    give(NOISE, noise)
                    advance(1)
            else:
                integrator.setPerDofVariable(NOISE, spread)
                integrator.step(self.substeps)
            integrator.step(1)  # the last half kick
            return _read(context)
        except require("openmm").OpenMMException as error:
            if "coordinate is nan" not in str(error).lower():  # some platforms raise, some go on
                raise
            return list(walker * np.nan)


class OpenMMPotential(ExternalPotential):
    """The energy of an `openmm.System`, as a batched function in atomic units.

    Positions have a row for each particle that is not a virtual site, and `masses` has an entry for
    each row. `platform` and `properties` mean what they do for `OpenMMDynamics`.
    """

    def __init__(
        self,
        system: Any,
        *,
        platform: str | None = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        self._engine = _Engine(system, platform, properties)
        self._real = np.array(
            [not system.isVirtualSite(k) for k in range(system.getNumParticles())]
        )
        self.masses: Array = _masses(system)[self._real] * units.dalton
        if system.getNumConstraints() or not self.masses.all():
            raise InputError(
                "A potential cannot hold the system's constraints, or its massless particles, in "
                "place. Build it with constraints=None and rigidWater=False, and with every mass."
            )
        super().__init__(len(self.masses))

    def _energy(self, x: Array) -> float:
        openmm = require("openmm")
        context = self._engine.context(lambda: openmm.VerletIntegrator(1.0))
        positions = np.zeros((len(self._real), 3))
        positions[self._real] = x / NANOMETRE
        context.setPositions(positions)
        context.computeVirtualSites()
        energy = context.getState(energy=True).getPotentialEnergy()
        return float(energy.value_in_unit(openmm.unit.kilojoule_per_mole) * KILOJOULE_PER_MOLE)


class _Engine:
    """A System as text, from which each process builds its own Context when it needs one."""

    def __init__(
        self, system: Any, platform: str | None, properties: Mapping[str, str] | None
    ) -> None:
        openmm = require("openmm")
        if not isinstance(system, openmm.System) or not system.getNumParticles():
            raise InputError(f"system must be an openmm.System with particles, not {system!r}.")
        platforms = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
        known = {each.getName(): each.getPropertyNames() for each in platforms}
        if platform not in (None, *known):
            raise InputError(f"platform must be one of {list(known)}, not {platform!r}.")
        if properties and platform is None:
            raise InputError("properties belong to a platform. Give platform as well.")
        if platform and (unknown := sorted(set(properties or ()) - set(known[platform]))):
            raise InputError(f"{platform} has the properties {known[platform]}, not {unknown}.")
        self._platform = platform
        self._properties = {name: str(value) for name, value in (properties or {}).items()}
        self._xml: str = openmm.XmlSerializer.serialize(system)
        # The text names the forces of plugins too, which Python may see only as a Force.
        for force in re.findall(r'<Force\b[^>]*\btype="(\w+)"', self._xml):
            for kind, problem in REFUSED_FORCES.items():
                if kind in force:
                    raise InputError(f"The system's {force} {problem}. Use a system without it.")
        self.digest = digest(re.sub(r' (openmmVersion|version)="[^"]*"', "", self._xml))
        self._contexts: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_contexts": {}}

    def context(self, integrator: Callable[[], Any]) -> Any:
        process = os.getpid()  # a Context's threads and devices do not survive a fork
        if process not in self._contexts:
            openmm = require("openmm")
            args = [openmm.XmlSerializer.deserialize(self._xml), integrator()]
            if self._platform is not None:
                args += [openmm.Platform.getPlatformByName(self._platform), self._properties]
            self._contexts[process] = openmm.Context(*args)
        return self._contexts[process]


def _number(name: str, value: Any, unit: Any) -> Any:
    if not hasattr(value, "value_in_unit"):
        return value
    if not value.unit.is_compatible(unit):
        raise InputError(f"{name} must be in {unit} or a unit like it, not {value}.")
    # Converting can leave 0.1 a last digit out, and then no horizon is a round number.
    return float(f"{value.value_in_unit(unit):.15g}")


def _masses(system: Any) -> Array:
    dalton, particles = require("openmm").unit.dalton, range(system.getNumParticles())
    return np.array([system.getParticleMass(k).value_in_unit(dalton) for k in particles])


def _read(context: Any) -> list[Array]:
    """Positions are not wrapped into the box, so that a walker's path is continuous."""
    state = context.getState(positions=True, velocities=True)
    found = state.getPositions(asNumpy=True), state.getVelocities(asNumpy=True)
    return [quantity.value_in_unit(quantity.unit) for quantity in found]  # always nm and nm/ps
