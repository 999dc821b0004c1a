"""The Numba path takes only what is on its list, and each entry gives NumPy's answer."""

import ctypes
import math

import numba
import numba_rules
import numpy as np
import programs
import pytest
from harness import ROOT, python
from numba.experimental import jitclass
from numba.extending import overload
from numba_harness import on_numba, run_on_numba

from tdmc._model.jitted import RefusedError, draws, kinds
from tdmc._model.jitted.allowed import ALLOWED
from tdmc._model.jitted.rules import Rule

TABLE = np.arange(1.0, 13).reshape(3, 4)
PARTS = 2


def test_every_entry_has_samples_on_which_numpy_answers():
    assert numba_rules.SAMPLES.keys() == kinds.TESTS.keys()
    assert [numba_rules.name(r) for r in numba_rules.RULES if not numba_rules.has_check(r)] == []


@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_every_entry_gives_numpys_answer(part):
    """LLVM's optimiser would double the time. `benchmarks/numba_list.py` runs with it."""
    script = f"""
        import sys
        sys.path.append({str(ROOT / "tests" / "support")!r})
        from numba_rules import RULES, check
        for rule in RULES[len(RULES) * {part} // {PARTS} : len(RULES) * {part + 1} // {PARTS}]:
            check(rule)
            print(end=".")
    """
    assert len(python(script, NUMBA_OPT="0")) >= len(numba_rules.RULES) // PARTS


def test_the_comparison_catches_an_entry_without_its_guard(monkeypatch):
    careless = Rule(math.sqrt, (kinds.FLOAT,))
    monkeypatch.setitem(ALLOWED, math.sqrt, [careless])
    with pytest.raises(AssertionError, match="ValueError"):
        numba_rules.check(careless)


@pytest.mark.parametrize("method", ["beta", "binomial", "integers", "wald"])
def test_a_draw_is_numpys_or_is_refused_as_by_numpy(method):
    numba_rules.check(ALLOWED[f".{method}()"][0])


def test_every_draw_is_on_the_list_and_is_one_of_numpys():
    assert all(f".{method}()" in ALLOWED for method in draws.VALID)
    assert draws.VALID.keys() <= set(dir(np.random.Generator))


@numba.njit(inline="always")
def strided(x):
    return np.lib.stride_tricks.as_strided(TABLE, (int(x),), (8,))[-1]


@numba.vectorize
def doubled(x):
    return 2 * x


@numba.cfunc("float64(float64)")
def halved(x):
    return x / 2


@jitclass
class Box:
    value: float

    def __init__(self, value):
        self.value = value


from_c = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(halved.address)


def in_a_closure(x):
    def inner(y):
        return TABLE.ctypes.data + y

    return inner(x)


def applied(function, x):
    return function(x)


def truncates_in_a_list(x):
    counts = [0, 0]
    counts[0] = x
    return counts[0]


def walks_a_set(x):
    for value in {int(x), 1}:
        return value
    return 0.0


def in_object_mode(x):
    with numba.objmode(y="float64"):
        y = x
    return y + 1


@pytest.mark.parametrize(
    ("function", "line"),
    [
        (lambda x: strided(x), "as_strided"),
        (in_a_closure, "TABLE.ctypes"),
        (lambda x: applied(lambda y: np.random.rand() + y, x), "np.random.rand"),  # noqa: NPY002
        (lambda x: doubled(x), "doubled"),
        (lambda x: halved(x), "halved"),
        (lambda x: from_c(x), "from_c"),
        (lambda x: Box(x).value, "Box"),
        (lambda x: np.int8(x) + np.int8(100), "int8"),
        (lambda x: (x > 0) + (x > 1), "x > 1"),
        (lambda x: len(range(x)), "range"),
        (truncates_in_a_list, r"counts\[0\] = x"),
        (walks_a_set, "for value"),
        (in_object_mode, "objmode"),
    ],
)
def test_anything_else_is_refused_in_one_line_that_names_its_own(function, line):
    with pytest.raises(RefusedError, match=rf"^.*, at test_numba_list.py, line \d+ .*{line}.*$"):
        on_numba(function).compiled  # noqa: B018


def test_an_overloaded_function_runs_as_it_does_in_python():
    def shifted(x):
        return x + 1

    overload(shifted)(lambda x: lambda x: x + 2)
    assert run_on_numba(on_numba(lambda x: shifted(x)), 1.0).tolist() == [2, 0]


def unset(x):
    if x > 0:
        y = 5.0
    return y


def handled(x):
    try:
        return TABLE[int(x), 0]
    except IndexError:
        return -7.0


def stores_in_a_view(x):
    """With a closure about, Numba's own pipeline takes the store for dead code."""

    def first(values):
        return values[0]

    values = np.zeros(2)
    np.asarray(values)[0] = x
    return first(values)


def bump(values):
    values[0] += 1
    return values


def reads_before_the_store(x):
    values = np.full(1, x)
    return ((values + 1) * bump(values))[0]


def overlaps(x):
    values = np.full(3, x)
    values[1:] += values[:-1]
    return values[2]


def overlaps_under_a_mask(x):
    values = np.arange(4.0)[::-1]
    source = values if x > 0 else values.copy()
    values[values < 3] = source[:3]
    return values[3]


def overlaps_with_another_step(x):
    values = np.arange(10.0)
    values[1:6] = values[:: int(x)][:5]
    return values[3]


def depth(x):
    return 0.0 if x == 0 else 1.0 + depth(x - 1)


@pytest.mark.parametrize(
    ("function", "ordinary", "edges"),
    [
        (unset, 1, [-1]),
        (handled, -1, [3]),
        (stores_in_a_view, 3, []),
        (lambda x: 1.0 * (int(x) ** 19 % 7), 2, [11, 1e30]),
        (lambda x: 1 / x, 2, [0]),
        (lambda x: 1 / float(x), 2, [0]),
        (lambda x: math.log(x), 2, [0, -1]),
        (lambda x: [1.0, 2.0][int(x)], -2, [2, -3, 3e9]),
        pytest.param(depth, 50, [-1], marks=pytest.mark.slow),
        pytest.param(reads_before_the_store, 3, [], marks=pytest.mark.slow),
        pytest.param(overlaps, 3, [], marks=pytest.mark.slow),
        pytest.param(overlaps_with_another_step, 1, [2], marks=pytest.mark.slow),
        pytest.param(overlaps_under_a_mask, 0, [1], marks=pytest.mark.slow),
    ],
)
def test_numba_answers_for_ordinary_values_and_python_at_the_edges(function, ordinary, edges):
    jitted = on_numba(function)
    for repeats, x in enumerate([ordinary, *edges]):
        expected = numba_rules.outcome(function, [np.float64(x)])
        value, raised = run_on_numba(jitted, x)
        assert raised if isinstance(expected, Exception) else (value, raised) == (expected, 0)
        assert jitted.repeats == repeats


@pytest.mark.parametrize(
    "seeds", [range(2, 3), pytest.param(range(21, 25), marks=pytest.mark.slow)], ids=str
)
def test_random_programs(seeds):
    answered = [programs.compare_on_numba(seed) or 0 for seed in seeds]
    assert sum(answered) >= programs.STATES * len(seeds) / 2
