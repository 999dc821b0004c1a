"""A function on the Numba path keeps the values that it was compiled with, and can name them."""

from functools import partial
from types import ModuleType

import cloudpickle
import numpy as np
import pytest
from numba_harness import on_numba, run_on_numba

MODEL = """
import numba
import numpy as np

RATE = 0.25
TABLE = np.arange(12.0)

def make(shift):
    @numba.njit
    def helper(x, power=3):
        while x > 40:
            x -= RATE * settings.SCALE
        return x**power + shift

    def model(weight, x):
        values = [TABLE[k] * 1.5 for k in (4, 5)]
        return weight * helper(x) + np.sum(TABLE[2:7], axis=0) + np.sin(values[0])

    return model

model = partial(make(0.75), 9.0)
"""


def constants(text, scale=6.0):
    settings = ModuleType("settings")
    settings.SCALE = scale
    names = {"settings": settings, "partial": partial}
    exec(text, names)
    return on_numba(names["model"]).constants


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.25", "0.26"),
        ("arange(12.0)", "arange(13.0)"),
        ("arange(12.0)", "arange(12.0)[::-1]"),
        ("power=3", "power=4"),
        ("> 40", "> 4"),
        ("1.5", "2.5"),
        ("(4, 5)", "(4, 4)"),
        ("2:7", "2:8"),
        ("0.75", "0.5"),
        ("9.0", "9.5"),
        ("np.sin", "np.cos"),
    ],
)
def test_the_digest_changes_with_any_value(old, new):
    assert constants(MODEL.replace(old, new)) != constants(MODEL)


def test_the_digest_changes_with_an_attribute_of_a_module():
    assert constants(MODEL, scale=7.0) != constants(MODEL)


def test_the_digest_ignores_names_lines_and_order():
    renamed = MODEL.replace("RATE", "SPEED").replace("helper", "aid").replace("shift", "offset")
    reordered = MODEL.replace("TABLE[k] * 1.5", "1.5 * TABLE[k]")
    assert constants("\n\n" + renamed) == constants(reordered) == constants(MODEL)


def test_the_digest_is_the_same_under_every_python():
    assert constants(MODEL)[:16] == "6e2509e6d1a3387e"


def test_a_later_change_of_an_array_reaches_neither_numba_nor_the_calls_that_python_repeats():
    """Numba holds a large array by its address, and also one that is not contiguous."""
    large = np.ones(200_000)
    gapped = np.ones(8)[::2]
    settings = ModuleType("settings")
    settings.pair = np.ones(200_000), 1.0

    def model(x):
        k = int(x)
        return min(1 / x, 1.0) + large[k] + gapped[k] + settings.pair[0][k]

    jitted = on_numba(model)
    jitted.compiled  # noqa: B018
    before = jitted.constants
    assert cloudpickle.loads(cloudpickle.dumps(jitted)).constants == before
    for array in large, gapped, settings.pair[0]:
        array[:] = 5
    assert [run_on_numba(jitted, x).tolist() for x in (1.0, 0.0)] == [[4, 0], [4, 0]]
    assert jitted.repeats == 1
    assert jitted.constants == before
    assert cloudpickle.loads(cloudpickle.dumps(jitted)).constants != before
