"""Arithmetic on estimates gives the right error, or says why it cannot."""

import copy
import decimal
import math
import pickle
from dataclasses import replace

import jobs
import numpy as np
import pytest
from harness import SIGMAS, STORED, assert_estimates
from scipy import stats

import tdmc
from tdmc import AccuracyWarning, Estimate, InputError
from tdmc._storage import netcdf


def made(value, stderr, **fields):
    return Estimate(value=value, stderr=stderr, **{"walker_steps": 10} | fields)


def tiny(log, error):
    return made(0.0, 0.0, _logarithm=(log, error), _bounds=(0.0, 1.0))


def assert_figures(found, value, stderr):
    assert isinstance(found, Estimate)
    np.testing.assert_allclose(found.value, value, rtol=1e-9)
    np.testing.assert_allclose(found.stderr, stderr, rtol=1e-6)


def walk(rng, level=1.0, **options):
    event = {"ends_in": lambda x: x > level, "horizon": 1, "walkers": 4000}
    return tdmc.probability(tdmc.SDE(0, 1, dt=1), 0.0, **event, rng=rng, **options)


A = made(3.0, 0.03)
B = made(2.0, 0.04)
FORMULAS = {
    "sum": lambda a, b: sum([a, b, a]),
    "difference": lambda a, b: 1 - a - b,
    "product": lambda a, b: 2 * a * b * a,
    "ratio": lambda a, b: 5 / a / b / 2,
    "share": lambda a, b: a / (a + b),
    "undone": lambda a, b: (a + b) - a,
    "powers": lambda a, b: a**b + 2**a + (-b) ** 3 + a**-0.5,
    "signs": lambda a, b: abs(b - a) + (+a) * -b,
    "functions": lambda a, b: np.log(a) * a + np.exp(b) / np.sqrt(a) + np.reciprocal(b) * b,
    "scalars": lambda a, b: np.float64(2) * a - np.int64(3) / b + np.float64(2) ** b,
    "objects": lambda a, b: np.mean([a, b]) + (np.array([a, b]) * a)[1],
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_the_error_is_that_of_finite_differences(formula):
    step = 1e-5
    by_a = (formula(3 + step, 2.0) - formula(3 - step, 2.0)) / (2 * step)
    by_b = (formula(3.0, 2 + step) - formula(3.0, 2 - step)) / (2 * step)
    assert_figures(formula(A, B), formula(3.0, 2.0), math.hypot(0.03 * by_a, 0.04 * by_b))


def test_an_estimate_cancels_itself_exactly():
    for zero in A - A, A / A - 1, A * A.reciprocal() - 1, A * B / B - A, np.exp(A.log()) - A:
        assert (zero.value, zero.stderr) == (0, 0)


def test_equal_figures_do_not_make_two_estimates_one():
    assert_figures(made(1.0, 0.1) - made(1.0, 0.1), 0, 0.1 * math.sqrt(2))


def test_replaced_figures_are_the_ones_used():
    assert_figures(2 * replace(A + B, stderr=0.5), 10, 1)


@pytest.mark.parametrize("make", [lambda: A, lambda: A / B, lambda: walk(0), lambda: A * [1, 2]])
def test_a_copy_a_pickle_and_a_file_are_the_same_estimate(make, tmp_path):
    original = make()
    original.save(tmp_path / "a.nc")
    loaded = tdmc.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(original)
    assert loaded.plot().axes
    for twin in copy.deepcopy(original), pickle.loads(pickle.dumps(original)), loaded, make():
        assert_figures(twin - original, 0, 0)
        assert_figures(twin + original, 2 * original.value, 2 * original.stderr)


def test_a_loaded_result_remembers_its_operands(tmp_path):
    (A + B).save(tmp_path / "sum.nc")
    assert_figures(tdmc.load(tmp_path / "sum.nc") - A, 2, 0.04)


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_old_files_know_themselves(folder):
    first, second = (tdmc.load(STORED / folder / "families.nc") for _ in range(2))
    assert_figures(first - second, 0, 0)


def test_an_old_file_with_no_seed_is_not_taken_for_independent(tmp_path):
    for name, estimate in ("a", A), ("b", B):
        contents = estimate._contents()
        del contents.notes["layout"]["fields"]["_seeds"]
        netcdf.write(tmp_path / name, contents)
    assert_figures(tdmc.load(tmp_path / "a") - tdmc.load(tmp_path / "a"), 0, 0)
    assert_correlated(tdmc.load(tmp_path / "a"), tdmc.load(tmp_path / "b"))


def test_arrays_broadcast_on_either_side():
    row = made(np.array([1.0, 2.0]), np.array([0.01, 0.02]), _freedom=np.array([5.0, 9.0]))
    column = np.array([[1.0], [3.0]])
    assert_figures(column * row, [[1, 2], [3, 6]], [[0.01, 0.02], [0.03, 0.06]])
    assert_figures(column * row - row, [[0, 0], [2, 4]], [[0, 0], [0.02, 0.04]])
    assert_figures([1, 2] / B, [0.5, 1], [0.01, 0.02])
    assert_figures(row + A, [4, 5], np.hypot([0.01, 0.02], 0.03))
    np.testing.assert_allclose((column * row)._freedom, [[5, 9], [5, 9]])


def test_independent_runs_combine_in_silence():
    near = walk(0)
    far = walk(1, level=1.5)
    assert_estimates(far / near, stats.norm.sf(1.5) / stats.norm.sf(1), precision=0.08)
    assert_figures(near - far, near.value - far.value, math.hypot(near.stderr, far.stderr))
    assert (near - far + near).walker_steps == near.walker_steps + far.walker_steps


def assert_correlated(first, second):
    with pytest.warns(tdmc.ModelWarning, match="may be correlated") as caught:
        total = first + second
    assert caught[0].filename == __file__
    assert_figures(total, first.value + second.value, first.stderr + second.stderr)
    assert "may be correlated" in repr(2 * total)  # and it is not raised again
    return total


def test_one_seed_or_one_run_is_doubted(tmp_path):
    assert_correlated(walk(0), 2 * walk(0, level=1.5))
    chance = walk(2, observables={"x": lambda x: x})
    assert assert_correlated(chance, chance.observables["x"]).walker_steps == chance.walker_steps
    state = jobs.ground_state()
    state.save(tmp_path / "state.nc")
    loaded = tdmc.load(tmp_path / "state.nc")
    assert_correlated(state.energy, loaded.uncorrected_energy)
    assert_figures(state.energy - loaded.energy, 0, 0)


def test_seeds_link_estimates_through_a_third():
    both = made(1.0, 0.1, _seeds=("x", "y"))
    assert_correlated(replace(A, _seeds=("x",)), both)
    with pytest.warns(AccuracyWarning, match="may be correlated"):
        total = replace(A, _seeds=("x",)) + replace(B, _seeds=("y",)) + both + made(0.0, 0.2)
    assert_figures(total, 6, math.hypot(0.17, 0.2))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x: A / x, "denominator is within 4"),
        (lambda x: A / (x * [1, 1] + [0, 9]), "denominator is within 4"),
        (lambda x: x.reciprocal(), "denominator is within 4"),
        (lambda x: x.log(), "logarithm is within 4"),
        (lambda x: abs(x), "abs is within 4"),
        (lambda x: x**2, "power is within 4"),
        (lambda x: x * made(0.0, 1.0), "Each factor is within 4"),
        (lambda x: np.exp(10 * x), "far from linear"),
        (lambda x: (x + 1) ** 20, "far from linear"),
        (lambda x: (x + 0.2) * (0.8 - x), "far from linear"),
        (lambda x: 1 - (1 - 1e-60 * x), "lost in rounding"),
    ],
)
def test_a_formula_that_the_first_order_misjudges_is_doubted(formula, message):
    kind = tdmc.RoundingWarning if "rounding" in message else tdmc.SampleSizeWarning
    with pytest.warns(kind, match=message):
        found = formula(made(0.3, 0.1))
    assert message in found.warnings[-1]


@pytest.mark.parametrize(
    ("formula", "times"), [(lambda x: 1 / x, 1.8), (lambda x: np.exp(11 * x), 4.9)]
)
def test_the_advised_work_is_just_enough(formula, times):
    with pytest.warns(tdmc.SampleSizeWarning, match=f"at least {times} times as long"):
        formula(made(0.3, 0.1))
    assert not formula(made(0.3, 0.1 / math.sqrt(times))).warnings


def test_a_small_chance_survives_being_taken_from_one():
    assert_figures(1 - (1 - made(1e-20, 1e-22)) ** 1000, 1e-17, 1e-19)


def test_values_beyond_a_float(tmp_path):
    p = tiny(-1000, 0.03)
    q = tiny(-1000 - math.log(2), 0.04)
    assert_figures(p / q, 2, 0.1)
    assert_figures((p * q).log(), -2000 - math.log(2), 0.05)
    assert_figures((p + q) / p, 1.5, 0.025)
    assert_figures((q - p) / p, -0.5, 0.025)
    assert_figures(p**0.01, math.exp(-10), 0.0003 * math.exp(-10))
    assert_figures(p.reciprocal() * p, 1, 0)
    assert (1 - p).stderr > 0
    assert repr(-p).startswith("-(5.08 +- 0.15)e-435")
    mixed = p * [1, -1e300, 0]
    assert repr(mixed).startswith("[(5.08 +- 0.15)e-435, (-5.08 +- 0.15)e-135, 0 +- 0]")
    mixed.save(tmp_path / "mixed.nc")
    assert_figures(tdmc.load(tmp_path / "mixed.nc") / p, [1, -1e300, 0], 0)
    assert mixed.plot().axes
    with pytest.raises(InputError, match="negative"):
        (q - p).log()
    with pytest.warns(tdmc.RoundingWarning, match="float cannot hold"):
        square = made(1e-200, 1e-202) ** 2
    assert_figures(square.log(), -400 * math.log(10), 0.02)


def test_what_is_unknown_stays_unknown():
    no_hits = made(0.0, math.inf, converged=False, warnings=("No hits.",), _bounds=(0.0, 0.01))
    for found in no_hits - no_hits, 0 * no_hits, A / no_hits, no_hits**2, no_hits.log(), A / 0:
        assert found.stderr == math.inf
    assert (A + no_hits + no_hits).warnings == ("No hits.",)
    assert not (A + no_hits).converged
    assert (3 * no_hits).interval() == (0, 0.03)
    assert_figures(made(math.nan, math.inf) * A, math.nan, math.inf)
    assert_figures(made(1.0, math.nan) + A + B, 6, math.nan)
    assert_figures(A + math.nan, math.nan, math.inf)


def test_an_interval_keeps_to_what_is_possible():
    chance = made(0.01, 0.01, _bounds=(0.0, 1.0))
    time = made(5.0, 0.1, _bounds=(0.0, math.inf))
    assert (1 - chance).interval()[1] == 1
    assert (chance / time).interval()[0] == 0
    assert (chance / -time).interval()[1] == 0
    assert (chance - made(0.01, 0.01, _bounds=(0.0, 1.0))).interval()[0] < 0


def test_the_interval_of_a_difference_is_welchs():
    x = np.array([1.0, 2.5, 2.0, 4.0])
    y = np.array([0.1, 0.9, 0.4, 0.5, 0.2, 1.3])
    found = mean_of(x) - mean_of(y)
    expected = stats.ttest_ind(x, y, equal_var=False).confidence_interval()
    assert found.interval() == pytest.approx(tuple(expected))


def mean_of(samples):
    return made(samples.mean(axis=0), stats.sem(samples), _freedom=len(samples) - 1)


@pytest.mark.parametrize(
    "name",
    [
        "difference",
        "product",
        "ratio",
        "share",
        "undone",
        pytest.param("powers", marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_as_often_as_they_say(name):
    trials = 4000
    rng = np.random.default_rng(0)
    a = mean_of(rng.normal(3, 0.05, (6, trials)))
    b = mean_of(rng.normal(2, 0.05, (10, trials)))
    low, high = FORMULAS[name](a, b).interval()
    exact = FORMULAS[name](3.0, 2.0)
    covered = np.mean((low < exact) & (exact < high))
    assert abs(covered - 0.95) < SIGMAS * math.sqrt(0.95 * 0.05 / trials)


def test_estimates_are_still_plain_objects():
    pair = np.array([A, B])
    assert pair.shape == (2,)
    assert (pair == A).tolist() == [True, False]
    assert B in pair
    assert copy.copy(A) != A
    assert len({A, B, A}) == 2
    assert np.float64(2) * float(A) == 6
    assert np.array([A, B], float).tolist() == [3, 2]


def test_the_callers_decimal_context_is_neither_used_nor_changed():
    strict = decimal.Context(3, traps=[decimal.FloatOperation, decimal.Inexact])
    with decimal.localcontext(strict) as context:
        assert_figures(A / 7, 3 / 7, 0.03 / 7)
        assert not any(context.flags.values())


def test_bad_operands_are_refused():
    for other in "2", None, 1j, ["2"]:
        with pytest.raises(TypeError):
            A + other
    with pytest.raises(InputError, match=r"shapes \(2,\) and \(3,\)"):
        A * [1, 2] + [1, 2, 3]
    with pytest.raises(InputError, match="fractional power"):
        (-A) ** 0.5
