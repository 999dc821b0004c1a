"""Every element has the mass that ASE's own table gives, or is refused with what to write."""

import re

import ase.data
import periodictable
import pytest

from tdmc import InputError, units

UNNATURAL = {43, 61, *range(84, 90), *range(93, 119)}  # no standard atomic weight


def test_every_element():
    for number, symbol in enumerate(ase.data.chemical_symbols[1:], 1):
        if number in UNNATURAL:
            with pytest.raises(InputError, match="mass number") as refusal:
                units.masses(symbol)
            offered = re.search(r"'((\d+)\w+)'", str(refusal.value))
            expected = pytest.approx(int(offered[2]), abs=0.3)
            assert units.masses(offered[1]) / units.dalton == expected
        else:
            expected = pytest.approx(ase.data.atomic_masses_common[number], abs=1e-4)
            assert units.masses(symbol) / units.dalton == expected, symbol


def test_every_isotope():
    for element in periodictable.elements:
        for number in element.isotopes if element.number else ():
            mass = units.masses(f"{number}{element.symbol}") / units.dalton
            assert mass == pytest.approx(number, abs=0.3)


@pytest.mark.parametrize("name", ["2D", "0H", "999U", "u", "U238", "", None])
def test_what_is_no_isotope(name):
    with pytest.raises(InputError, match="not an isotope"):
        units.masses(name)
