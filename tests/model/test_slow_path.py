"""What neither the vector compiler nor Numba takes still gives the right answer."""

import math
from fractions import Fraction

import numpy as np
import pytest
from harness import assert_estimates
from scipy import optimize
from scipy.linalg import expm

import tdmc


def final_states(dynamics, start=0.5, **options):
    options = {"horizon": 1, "walkers": 60, "rng": 0} | options
    return tdmc.expectation(dynamics, start, lambda x: x, **options)


def plain(x):
    """The same number, by a way that no compiler follows."""
    return float(Fraction(x))


def swallows_errors(x):
    try:
        return math.sin(plain(x))
    except TypeError:
        return 0.0


def root(x):
    return optimize.brentq(lambda r: r * r - 1 - x * x, 0, 99, xtol=1e-14)


def counts_conditions(x):
    return ((x > -9) + (x < 9)) * np.sin(x)


@pytest.mark.parametrize(
    ("slow", "fast", "line", "cure"),
    [
        (lambda x: np.exp(-(plain(x) ** 2)), lambda x: np.exp(-x * x), "Fraction", "tdmc.batched"),
        (root, lambda x: np.hypot(1, x), "brentq", "Numba refuses"),
        (swallows_errors, np.sin, "line", "NumPy"),
        (counts_conditions, np.sin, "x < 9", "either"),
    ],
)
def test_one_warning_names_the_line_and_the_cure(slow, fast, line, cure):
    with pytest.warns(
        tdmc.SpeedWarning, match=f"drift.*test_slow_path.py.*{line}.*{cure}"
    ) as caught:
        found = final_states(tdmc.SDE(slow, 1, dt=0.25))
    assert [str(warning.message) for warning in caught] == list(found.warnings)
    assert [warning.filename for warning in caught] == [__file__]
    expected = final_states(tdmc.SDE(fast, 1, dt=0.25))
    np.testing.assert_allclose(found.samples, expected.samples, atol=1e-12)


def test_a_step_that_draws_is_checked_against_numpy_too():
    def step(x, rng):
        draw = rng.exponential() + rng.poisson(2.0)
        return x + (draw if repr(draw)[0].isdigit() else 0)

    with pytest.warns(tdmc.SpeedWarning, match="trace does not give what NumPy gives"):
        found = final_states(tdmc.Markov(step), walkers=2000)
    assert_estimates(found, 3.5, precision=0.02)


@pytest.mark.parametrize("unit", [1.0, 1e-10])
def test_forces_are_central_differences_in_any_units(unit):
    def run(cos):
        dynamics = tdmc.Langevin(lambda x: cos(x / unit), temperature=0.3, dt=0.01 * unit**2)
        return final_states(dynamics, 0.5 * unit, horizon=0.1 * unit**2).samples / unit

    with pytest.warns(tdmc.SpeedWarning, match="central differences"):
        found = run(lambda x: math.cos(plain(x)))
    np.testing.assert_allclose(found, run(np.cos), atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_a_batched_potential(dtype, tolerance):
    def run(potential):
        dynamics = tdmc.Langevin(potential, temperature=0.3, dt=0.1, friction=1)
        return final_states(dynamics, np.ones((2, 3))).samples

    found = run(tdmc.batched(lambda x: np.cos(x.astype(dtype)).sum(axis=(1, 2))))
    np.testing.assert_allclose(found, run(lambda x: np.cos(x).sum()), atol=tolerance)


def test_every_function_batched_follows_the_same_families():
    def run(mark):
        return tdmc.probability(
            tdmc.SDE(mark(lambda x, t: np.sin(t) - x), mark(lambda x: 1 + 0.1 * np.cos(x)), dt=0.1),
            0.0,
            hits=mark(lambda x: x > 2),
            avoids=mark(lambda x: x < -1),
            log_importance=mark(lambda x, t: 2 * x - t),
            horizon=2,
            walkers=3000,
            rng=0,
        )

    found, expected = run(tdmc.batched), run(lambda function: function)
    assert found.walker_steps == expected.walker_steps
    np.testing.assert_allclose(found.samples, expected.samples, rtol=1e-9)


def test_a_batched_step_draws_for_all_walkers_and_is_repeatable():
    chain = tdmc.Markov(tdmc.batched(lambda x, rng: x + rng.normal(size=x.shape)))
    options = {"log_weight": lambda x, y: (x - y) / 2, "horizon": 4, "walkers": 20_000}
    found = final_states(chain, 0.0, workers=2, **options)
    assert_estimates(found, -2 * math.exp(0.5), precision=0.02)
    np.testing.assert_array_equal(
        found.samples, final_states(chain, 0.0, workers=1, **options).samples
    )


def test_a_slow_step_sees_integers_and_a_real_generator():
    following = {0: [1, 2], 1: [0, 0], 2: [2, 2]}
    chain = tdmc.Markov(lambda x, rng: rng.permuted(following[x])[range(3)[x] % 2])
    with pytest.warns(tdmc.SpeedWarning, match="step"):
        found = tdmc.probability(chain, 0, hits=lambda x: x == 2, horizon=3, walkers=3000, rng=0)
    assert_estimates(found, 0.75, precision=0.02)


def test_a_slow_start():
    with pytest.warns(tdmc.SpeedWarning, match="rng.vonmises"):
        found = final_states(tdmc.SDE(0, 0, dt=1), lambda rng: rng.vonmises(2, 400), walkers=3000)
    assert_estimates(found, 2, precision=0.02)


def test_a_slow_importance_is_not_asked_about_walkers_that_have_ended():
    with pytest.warns(tdmc.SpeedWarning):
        found = tdmc.probability(
            tdmc.Markov(lambda x, rng: x + 2 * rng.integers(2) - 1),
            1,
            hits=lambda x: x == 6,
            avoids=lambda x: x == 0,
            log_importance=lambda x: math.log(plain(x)),
            walkers=8000,
            rng=0,
        )
    assert_estimates(found, 1 / 6, precision=0.03)


def test_a_slow_weight_under_population_control():
    def run(log):
        weight = {"log_weight": lambda x, y: -log(1 + y * y), "normalize": True, "replicas": 8}
        return final_states(tdmc.SDE(1, 1, dt=0.25), walkers=800, **weight).value

    with pytest.warns(tdmc.SpeedWarning):
        assert run(lambda x: math.log(plain(x))) == pytest.approx(run(np.log), rel=1e-12)


def test_arrays_made_inside_a_function_need_no_slow_path():
    def helper(x):
        out = np.zeros(2)
        out[0] = x[1]
        out += np.sin(np.array([x[0], 1.0], dtype=float))
        return out

    def expected(x):
        return np.stack([x[1] + np.sin(x[0]), np.sin(1.0)])

    found = final_states(tdmc.SDE(lambda x: helper(np.asarray(x, float)), 1, dt=0.5), [1, 2])
    wanted = final_states(tdmc.SDE(expected, 1, dt=0.5), [1, 2])
    np.testing.assert_allclose(found.samples, wanted.samples, atol=1e-13)


def test_a_rare_fraction_is_not_truncated_in_an_integer_state():
    def step(x, rng):
        y = x.copy()
        y[0] += math.exp(-1 - plain(y[1])) if rng.random() < 0.002 else 0
        return y

    with pytest.warns(tdmc.SpeedWarning):
        found = tdmc.expectation(
            tdmc.Markov(step), [0, 0], np.sum, horizon=100, walkers=1000, rng=0
        )
    assert_estimates(found, 0.2 / math.e, precision=0.1)


def test_a_refusal_swallowed_on_one_branch():
    def drift(x):
        try:
            return np.ones(2) if x[0] < 1.5 else np.linalg.lstsq(np.diag(x), np.ones(2))[0]
        except Exception:
            return np.zeros(2)

    found = final_states(tdmc.SDE(drift, 0, dt=1), [1, 1], horizon=2)
    assert found.value[0] == 2.5
    assert "lstsq" in found.compilation["drift"]


@pytest.mark.parametrize(
    "potential",
    [lambda x: np.sum(np.unique(x) ** 2), lambda x: np.trace(expm(np.outer(x, x) / 100))],
    ids=["on the Numba path", "through a loop of unknown length"],
)
def test_falling_back_to_differences_warns(potential):
    dynamics = tdmc.Langevin(potential, temperature=1, dt=0.01)
    with pytest.warns(tdmc.SpeedWarning, match="central differences"):
        found = tdmc.expectation(dynamics, [0.1, 0.2, 0.3, 0.4], np.sum, horizon=0.01, walkers=200)
    assert "potential" in found.warnings[0]
