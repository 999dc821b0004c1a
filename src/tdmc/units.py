"""Atomic units, from `scipy.constants`. Multiply to convert into them, and divide to convert out:

bond = 0.96 * units.angstrom
print(energy / units.wavenumber)
"""

import re as _re
from typing import Any as _Any

import numpy as _np
from scipy.constants import physical_constants as _constants

from tdmc._errors import InputError as _InputError

__all__ = ["angstrom", "dalton", "electronvolt", "geometry", "masses", "wavenumber"]

angstrom: float = 1e-10 / _constants["Bohr radius"][0]
dalton: float = 1 / _constants["electron mass in u"][0]  # the unit u
electronvolt: float = _constants["electron volt-hartree relationship"][0]
wavenumber: float = 100 * _constants["inverse meter-hartree relationship"][0]  # cm^-1


def masses(*isotopes: str) -> _Any:
    """Atomic masses, from the `periodictable` package: `masses("O", "H", "D")`, `masses("18O")`.

    A bare symbol means the most abundant isotope, and not the average over them.
    """
    return _np.array([_mass(name) for name in isotopes]) * dalton


def _mass(name: str) -> float:
    import periodictable

    parts = _re.fullmatch(r"(\d*)([A-Z][a-z]?)", str(name))
    try:
        element = periodictable.elements.symbol(parts[2] if parts else "")
        if parts and parts[1]:
            return float(element[int(parts[1])].mass)
        if name in ("D", "T"):
            return float(element.mass)
        commonest = max(element, key=lambda isotope: isotope.abundance)
    except (KeyError, TypeError, ValueError):
        raise _InputError(f"{name!r} is not an isotope, such as 'H', 'D' or '18O'.") from None
    if commonest.abundance:
        return float(commonest.mass)
    # periodictable lacks uranium's abundances, but has its atomic weight, which is nearly 238U's.
    # For an element that has no atomic weight, it gives a whole mass number instead.
    number = round(element.mass)
    if number == element.mass:
        raise _InputError(
            f"{name} has no natural abundances. Give its mass number, as in '{number}{name}'."
        )
    return float(element[number].mass)


def geometry(atoms: _Any) -> tuple[_Any, _Any]:
    """The positions and masses of ASE `Atoms`, in atomic units.

    Masses set on the atoms are kept. Otherwise each is that of the most abundant isotope.
    """
    set_by_hand = atoms.has("masses")
    weights = atoms.get_masses() * dalton if set_by_hand else masses(*atoms.get_chemical_symbols())
    return atoms.get_positions() * angstrom, weights
