"""Branches, loops and indices that depend on the state."""

import importlib
import linecache
import math
import sys
import textwrap
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
import programs
import pytest
import steps
from harness import (
    assert_estimates,
    differences,
    gradient,
    interrupted,
    laplacian,
    python,
    run_compiled,
    with_numpy,
)

import tdmc

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
Pair = namedtuple("Pair", "low high")
STATES = np.random.default_rng(0).normal(size=(40, 6))


def kepler(x):
    angle = x[0]
    while abs(miss := angle - 0.5 * np.sin(angle) - x[0]) > 1e-13:
        angle -= miss / (1 - 0.5 * np.cos(angle))
    return angle * x[1]


def collatz(x):
    n, count = int(abs(x[0]) * 30) + 1, 0
    while n != 1:
        n, count = 3 * n + 1 if n % 2 else n // 2, count + 1
    return count


def first_above(x, level=0.5):
    for k, value in enumerate(x):
        if value > level:
            return Pair(k, value)
    return None


def optional(x):
    found = first_above(x)
    return -1.0 if found is None else found.low * found.high


def searches(x):
    for k in range(int(abs(x[0]) * 3)):
        if x[k % 6] < -0.5:
            break
        if x[k % 6] < 0:
            continue
        last = x[k % 6] ** 2
    else:
        return 7.0
    last = x[1]
    return k + last


@dataclass
class Tally:
    total: float = 0.0

    def add(self, value):
        if value > 0:
            self.total += value

    def __call__(self, x):
        tally, counts = Tally(), {"up": 0, "down": 0}
        for value in x:
            tally.add(value)
            counts["up" if value is None else "down"] += value < 0
        return tally.total + counts["down"]


def named_branches(x):
    kind = "birth" if x[0] > 0 else "death"
    return x[1] if kind == "birth" else -x[2]


def matched(x):
    with np.errstate(all="ignore"):
        match int(abs(x[0]) * 3):
            case 0 | 2 if x[1] > 0:
                return x[2]
            case 1:
                return math.sqrt(abs(x[3]))
            case _:
                return 0.0


def closes_over(x):
    def weight(k, power=2):
        return scale * x[k] ** power if x[k] > 0 else 0.0

    scale = 2 + x[0]
    return sum(weight(k) for k in range(6) if k != np.argmax(x)) + weight(1, power=3)


def insertion_sort(x):
    y = list(x)
    for i in range(1, 6):
        j = i
        while j > 0 and y[j - 1] > y[j]:
            y[j - 1], y[j] = y[j], y[j - 1]
            j -= 1
    return np.dot(y, np.arange(6))


def walks_a_generator(x):
    total, y = 0.0, x.copy()
    while total < 3:
        for value in (y[k] for k in range(6) if y[k] > -1):
            total += abs(value) + 0.1
            y[5] += 0.5
        total += 0.5
    return total


def metropolis(x):
    for k in range(int(3 + abs(x[0]) * 4)):
        trial = x.copy()
        trial[k % 6] *= 0.5 - k % 3
        if np.sum(trial**2) < np.sum(x**2):
            x = trial
    return x @ np.arange(6)


FUNCTIONS = kepler, collatz, optional, searches, Tally(), named_branches, matched, closes_over
FUNCTIONS += insertion_sort, walks_a_generator, metropolis


def name_of(function):
    return getattr(function, "__name__", "method")


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_a_function_matches_numpy(function, each_width):
    np.testing.assert_allclose(run_compiled(function, STATES), with_numpy(function, STATES), 1e-12)


@pytest.mark.parametrize("function", [kepler, closes_over, matched], ids=name_of)
def test_derivatives_go_through_loops(function):
    found, slopes = (
        run_compiled(function, STATES[:8], laplacian),
        differences(function, STATES[:8], 1),
    )
    np.testing.assert_allclose(run_compiled(function, STATES[:8], gradient), slopes, 1e-6, 1e-8)
    np.testing.assert_allclose(found[:, :6], slopes, 1e-6, 1e-8)
    bends = differences(function, STATES[:8], 2) @ np.arange(1, 7)
    np.testing.assert_allclose(found[:, 6], bends, 1e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be differentiated exactly")
@pytest.mark.parametrize("potential", [insertion_sort, metropolis], ids=name_of)
def test_a_force_and_a_local_energy_from_loops_over_the_whole_state(potential):
    dynamics = tdmc.Langevin(potential, temperature=0, dt=1)
    found = tdmc.expectation(dynamics, STATES[0], lambda x: x, horizon=1, walkers=2)
    np.testing.assert_allclose(
        STATES[0] - found.value, differences(potential, STATES[:1], 1)[0], 0, 1e-7
    )

    def trial(x):
        return np.exp(-(x @ x) / 2) * (1 + 1e-12 * potential(x))

    ground = tdmc.ground_state(
        lambda x: x @ x / 2, STATES[0], trial=trial, dt=0.1, duration=2, walkers=32, rng=0
    )
    assert ground.energy.value == pytest.approx(3, abs=1e-5)
    assert ground.compilation["trial"].startswith("vector code; its derivatives are central")


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(50, 300, 50))]
)
def test_random_programs(first):
    assert sum(map(programs.compare, range(first, first + 50))) >= 40


def test_draws_in_a_loop_have_the_right_law_and_the_same_bits_at_any_width(monkeypatch):
    def run(width, workers):
        monkeypatch.setenv("TDMC_VECTOR_WIDTH", str(width))
        chain = tdmc.Markov(steps.one_unit_of_reactions)
        return tdmc.expectation(
            chain, [10.0], lambda x: [x[0], x[0] ** 2], horizon=20, rng=0, workers=workers
        )

    found, kept = run(8, 1), math.exp(-0.5)
    mean = 10 * kept + 40 * (1 - kept)
    assert_estimates(found, [mean, mean**2 + mean - 10 * kept**2], precision=0.005)
    np.testing.assert_array_equal(run(2, 2).samples, found.samples)


def counts_up(observable, **options):
    return tdmc.expectation(
        tdmc.Markov(lambda x, rng: x + 1), 0.0, observable, horizon=9, **options
    )


@pytest.mark.parametrize("size", [4, 40, 400])
def test_an_index_out_of_range_names_its_line(size):
    def stores(x):
        y = np.zeros(size) + x
        y[int(x * size / 8)] = 1
        return y.sum()

    with pytest.raises(
        tdmc.ModelError, match=r"out of range, at test_language.*y\[int.*state 9"
    ) as caught:
        counts_up(stores)
    assert isinstance(caught.value, IndexError)


def test_the_users_own_exceptions_arrive_as_they_are():
    def guarded(x):
        for k in range(int(x)):
            if k > 5:
                raise ValueError(f"too far out: {k}")
        return x

    def step(x, rng):
        assert x + rng.random() < 4, "too high"
        return x + 1

    with pytest.raises(ValueError, match="too far out: 6"):
        counts_up(guarded)
    with pytest.raises(AssertionError, match="too high") as caught:
        tdmc.expectation(tdmc.Markov(step), 0.0, abs, horizon=9)
    assert "in state 4" in caught.value.__notes__[0]


def test_a_handler_that_some_walkers_need_is_never_skipped():
    def inverse(x):
        try:
            return 1 / float(x - 9)
        except ZeroDivisionError:
            return 5.0

    with pytest.warns(tdmc.SpeedWarning, match="`try`"):
        assert counts_up(inverse).value == 5


def test_an_integer_too_large_to_be_exact_is_an_error():
    with pytest.raises(tdmc.ModelError, match=r"above 2\*\*53"):
        counts_up(lambda x: int(x) ** 19 % 7)


def test_a_file_that_was_edited_since_its_import(tmp_path, monkeypatch):
    text = "def observable(x):\n    return x + 1 if x > 5 else 0.0\n"
    (tmp_path / "edited_model.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    observable = importlib.import_module("edited_model").observable
    (tmp_path / "edited_model.py").write_text(text.replace("+", "-"))
    assert counts_up(observable).value == 10


def test_a_notebook_cell_reaches_workers_that_never_saw_it():
    text = "import math\ndef step(x, rng):\n    while rng.random() < 0.5:\n"
    text += "        x += math.cos(x)\n    return x\n"
    linecache.cache["<cell 3>"] = len(text), None, text.splitlines(keepends=True), "<cell 3>"
    names = {"__name__": "__main__"}
    exec(compile(text, "<cell 3>", "exec"), names)
    options = {
        "dynamics": tdmc.Markov(names["step"]),
        "start": 0.0,
        "observable": abs,
        "horizon": 3,
        "rng": 0,
    }
    found = tdmc.expectation(**options)
    assert found.compilation["step"] == "vector code"
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.testing.assert_array_equal(
            tdmc.expectation(**options, executor=pool).samples, found.samples
        )


def test_a_script_on_the_command_line():
    script = """
        import math, tdmc
        first, second = (lambda x, rng: x + math.exp(1)), (lambda x, rng: x + math.exp(x))
        found = tdmc.expectation(tdmc.Markov(second), 0.0, abs, horizon=1)
        print(found.value, found.compilation["step"])
    """
    assert python(script) == "1.0 vector code\n"


ENDLESS = """
    import numpy as np, tdmc

    def step(x, rng):
        while x > 40:
            x += {increment}
        return x + 1

    for first in 0.0, 38.0:  # the second call compiles nothing
        options = {{"horizon": 5, "workers": {workers}, "params": {{"first": first}}}}
        tdmc.expectation(tdmc.Markov(step), lambda rng, params: params["first"], abs, **options)
        print("compiled", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize(
    ("increment", "workers"),
    [
        ("1", 1),
        ("1", 2),
        pytest.param("len(np.unique(np.array([x, 1.0])))", 2, marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_stops_a_loop_that_never_ends_and_names_it(increment, workers, tmp_path):
    script = tmp_path / "endless.py"
    script.write_text(textwrap.dedent(ENDLESS.format(increment=increment, workers=workers)))
    errors = interrupted(script, after="compiled", wait=2)
    assert "KeyboardInterrupt" in errors
    assert "in the loop at endless.py, line 5 (`while x > 40:`)" in errors


def test_a_lambda_in_a_decorator_or_a_default_is_not_taken_for_the_function_around_it():
    @(lambda inner: lambda function: inner)(lambda x: 2 * x)
    def in_a_decorator(x):
        return 3 * x

    in_a_default = (lambda x, inner=lambda x: 2 * x: 3 * x).__defaults__[0]
    for function in in_a_decorator, in_a_default:
        found = tdmc.expectation(tdmc.SDE(1, 0, dt=1), 0.0, function, horizon=1, walkers=200)
        assert found.value == 2
        assert set(found.compilation.values()) == {"vector code"}
