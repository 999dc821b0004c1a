"""ASE atoms with a calculator, as dynamics or as a potential."""

import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc import units
from tdmc._adapters import directories
from tdmc._adapters.external import ENGINE, ExternalDynamics, ExternalPotential, digest, require
from tdmc._compiler import Array
from tdmc._errors import InputError


class ASEDynamics(ExternalDynamics):
    """Langevin dynamics of `ase.Atoms`, in angstrom, fs and kelvin, from Maxwell velocities.

    The forces come from the atoms' calculator, once for each of the `substeps` BAOAB steps in a
    step of `dt`. `friction` is a rate. `FixAtoms` holds atoms where `start` puts them.
    """

    _carries = ("x", "v", "force")

    def __init__(
        self, atoms: Any, *, temperature: float, friction: float, dt: float, substeps: int = 1
    ) -> None:
        super().__init__(temperature, friction, dt, substeps)
        self._engine, ase = _Engine(atoms, "forces"), require("ase")
        masses = atoms.get_masses()
        if not (masses > 0).all():
            raise InputError(f"The atoms' masses must be positive, not {masses}.")
        for constraint in atoms.constraints:
            if type(constraint).__name__ != "FixAtoms":
                raise InputError(
                    f"ASEDynamics cannot honour {type(constraint).__name__}. "
                    "Remove it: the only constraint it takes is FixAtoms."
                )
            masses[constraint.get_indices()] = np.inf
        # ASE's own unit of time is about 10 fs.
        self._inverse_masses = ase.units.fs**2 / masses[:, None]
        self._spread = np.sqrt(ase.units.kB * self.temperature * self._inverse_masses)

    def _settings(self) -> dict[str, Any]:
        fixed = np.flatnonzero(self._inverse_masses == 0).tolist()
        return super()._settings() | self._engine.settings() | {"fixed atoms": digest(str(fixed))}

    def _answers(self, x: Array) -> Array:
        with ENGINE:
            return self._launch(x, x)[2]

    def _launch(self, x: Array, v: Array) -> Sequence[Array]:
        self._engine.forget()
        return x, v, self._engine.at(x).get_forces()

    def _move(self, walker: Array, dt: float, rng: np.random.Generator) -> Sequence[Array]:
        (x, v, force), step = walker, dt / self.substeps
        kick, damping = step / 2 * self._inverse_masses, math.exp(-self.friction * step)
        spread = self._spread * math.sqrt(-math.expm1(-2 * self.friction * step))
        self._engine.forget()
        for noise in spread * rng.standard_normal((self.substeps, *x.shape)):
            before = v + kick * force
            v = damping * before + noise
            x = x + step / 2 * (before + v)
            if not np.isfinite(x).all():
                break  # a calculator would fail obscurely
            force = self._engine.at(x).get_forces()
            v += kick * force
        return x, v, force


class ASEPotential(ExternalPotential):
    """The energy of `ase.Atoms` by their calculator, as a batched function in atomic units."""

    def __init__(self, atoms: Any) -> None:
        self._engine = _Engine(atoms, "energy")
        if atoms.constraints:
            raise InputError(
                f"A potential cannot honour {type(atoms.constraints[0]).__name__}. "
                "Remove the constraints, with `del atoms.constraints`."
            )
        super().__init__(len(atoms))

    @property
    def masses(self) -> Array:
        """In atomic units, as `units.geometry` gives them."""
        return np.asarray(units.geometry(self._engine.atoms)[1])

    def _energy(self, x: Array) -> float:
        self._engine.forget()
        energy = self._engine.at(x / units.angstrom).get_potential_energy()
        return float(energy * units.electronvolt)


class _Engine:
    """A copy of the atoms, with their own calculator: a socket or a device cannot be copied."""

    def __init__(self, atoms: Any, needed: str) -> None:
        if not isinstance(atoms, require("ase").Atoms) or not len(atoms):
            raise InputError(f"atoms must be ase.Atoms, with at least one atom, not {atoms!r}.")
        if atoms.calc is None:
            raise InputError("The atoms have no calculator. Set atoms.calc.")
        name = type(atoms.calc).__name__
        if name.startswith("SinglePoint"):
            raise InputError(f"{name} only stores results. Set atoms.calc to one that finds them.")
        if needed not in getattr(atoms.calc, "implemented_properties", [needed]):
            raise InputError(f"{name} does not give {needed}. Set atoms.calc to one that does.")
        self.atoms = atoms.copy()
        del self.atoms.constraints
        self.atoms.calc, self.needed = atoms.calc, needed
        self.inputs: dict[str, list[str]] | None = None  # in each directory that it works in

    def __getstate__(self) -> dict[str, Any]:
        with ENGINE:
            if self.inputs is None:
                self.inputs = directories.inputs_in(filter(None, self._folders()), self._calculate)
            return vars(self) | {"folders": self._folders()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copies that shared a directory would read each other's input."""
        folders = state.pop("folders")
        vars(self).update(state, inputs=None)
        for calculator, folder in zip(_calculators(self.atoms.calc), folders, strict=True):
            if folder in state["inputs"]:
                own = directories.of_this_process(folder, state["inputs"][folder])
                calculator.directory = type(calculator.directory)(own)

    def _folders(self) -> list[str]:
        named = (getattr(each, "directory", None) for each in _calculators(self.atoms.calc))
        return [os.path.abspath(folder) if folder else "" for folder in named]

    def _calculate(self) -> None:
        self.forget()
        self.atoms.get_forces() if self.needed == "forces" else self.atoms.get_potential_energy()

    def at(self, x: Array) -> Any:
        self.atoms.positions = x
        return self.atoms

    def forget(self) -> None:
        """Keep one walker's neighbour list or wavefunction from affecting the next walker."""
        for calculator in _calculators(self.atoms.calc):
            if hasattr(calculator, "reset"):
                calculator.reset()

    def settings(self) -> dict[str, Any]:
        atoms, calculators = self.atoms, _calculators(self.atoms.calc)
        arrays = [atoms.numbers, atoms.get_masses(), atoms.cell.array, atoms.pbc]
        arrays += [atoms.get_initial_charges(), atoms.get_initial_magnetic_moments()]
        parameters = [
            [getattr(each, "parameters", {}), getattr(getattr(each, "mixer", None), "weights", [])]
            for each in calculators
        ]
        return {
            "atoms": digest(json.dumps(_plain(arrays))),
            "calculator": " ".join(type(each).__name__ for each in calculators),
            "calculator parameters": digest(json.dumps(_plain(parameters), sort_keys=True)),
        }


def _calculators(calculator: Any) -> list[Any]:
    """The calculator and, if it is a sum, its parts."""
    parts = getattr(getattr(calculator, "mixer", None), "calcs", ())
    return [calculator, *(each for part in parts for each in _calculators(part))]


def _plain(value: Any) -> Any:
    """As JSON. Other objects give only their type, since a repr may hold an address."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "todict"):
        return _plain(value.todict())
    return value if isinstance(value, str | int | float | None) else type(value).__name__
