"""What Hairer and Weare prove, against exact answers."""

from functools import cache

import numpy as np
import pytest
from harness import SIGMAS, assert_agrees, assert_estimates, mean_and_error

import tdmc
from tdmc._compiler.graph import where
from tdmc._engine import rules

DT, STEPS = 1 / 32, 32
BROWNIAN = tdmc.SDE(0, 1, dt=DT)
# Each log-weight is quadratic, so that every average is a Gaussian integral.
WEIGHTS = {
    "ground state": lambda x, y: -DT * (x * x + y * y) / 2 + DT,
    "stochastic integral": lambda x, y: -0.8 * x * (y - x),
    "rare event": lambda x, y: x - y,
}
VARIANTS = {
    "ticketed": tdmc.Branching(),
    "plain": tdmc.Branching("plain"),
    "ticketed, Poisson": tdmc.Branching(offspring="poisson"),
    "plain, Poisson": tdmc.Branching("plain", offspring="poisson"),
    "ticketed, every 5": tdmc.Branching(every=5),
    "plain, every 5": tdmc.Branching("plain", every=5),
}


def moments(x):
    return np.array([1, (x + 1) ** 2])


def exact_moments(log_weight, steps=STEPS, dt=DT):
    """E[moments(x) exp(sum of log_weight)] after each step, by quadrature on a fine grid."""
    x, spacing = np.linspace(-9, 9, 901, retstep=True)
    kernel = np.exp(log_weight(x[:, None], x) - (x - x[:, None]) ** 2 / (2 * dt))
    density, results = (np.abs(x) < spacing / 2) * 1.0, []
    for _ in range(steps + 1):
        results.append([density.sum(), density @ (x + 1) ** 2])
        density = density @ kernel * spacing / np.sqrt(2 * np.pi * dt)
    return np.array(results)


def run(weight, branching, walkers=800_000, rng=0):
    return tdmc.expectation(
        BROWNIAN,
        0.0,
        moments,
        log_weight=WEIGHTS[weight],
        horizon=1,
        walkers=walkers,
        branching=branching,
        rng=rng,
    )


def assert_unbiased(weight, branching):
    assert_estimates(run(weight, branching), exact_moments(WEIGHTS[weight])[-1], precision=0.01)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("weight", WEIGHTS)
def test_unbiased(weight, variant):
    assert_unbiased(weight, VARIANTS[variant])


def offspring_with_any_ticket(growth, ticket, count):
    copies, first, _ = rules.ticketed(growth, ticket, count)
    return copies, first, 0.0


def ticket_never_updated(growth, ticket, count):
    copies, _, lowest = rules.ticketed(growth, ticket, count)
    return copies, ticket, lowest


@pytest.mark.parametrize("wrong_rule", [offspring_with_any_ticket, ticket_never_updated])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_the_harness_rejects_a_wrong_ticket_rule(weight, wrong_rule, monkeypatch):
    monkeypatch.setitem(rules.RULES, "ticketed", wrong_rule)
    with pytest.raises(AssertionError, match="is not"):
        assert_unbiased(weight, "ticketed")


@cache
def workloads(weight, rule):
    """Walker-steps per family, in each of many small runs."""
    return np.array([run(weight, rule, 200, seed).walker_steps / 200 for seed in range(150)])


# These runs count work, and are too small for error bars of their own.
small_runs = pytest.mark.filterwarnings("ignore:.*the error bar cannot be trusted")


@small_runs
@pytest.mark.parametrize("rule", ["ticketed", "plain"])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_both_rules_have_the_exact_expected_workload(weight, rule):
    exact = exact_moments(WEIGHTS[weight])[:-1, 0].sum()
    assert_agrees(*mean_and_error(workloads(weight, rule)), exact, precision=0.01)


def variance(samples):
    return mean_and_error((samples - samples.mean(axis=0)) ** 2)


def assert_no_more_variable(ticketed, plain, *, strictly, precision):
    (low, low_error), (high, high_error) = variance(ticketed), variance(plain)
    error = np.hypot(low_error, high_error)
    assert np.all(error < precision * high)
    assert np.all(low < high + (-SIGMAS if strictly else SIGMAS) * error)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_tickets_never_raise_the_variance_of_the_estimate(weight):
    samples = [run(weight, rule).samples for rule in ("ticketed", "plain")]
    assert_no_more_variable(*samples, strictly=weight != "ground state", precision=0.05)


@small_runs
@pytest.mark.parametrize("weight", WEIGHTS)
def test_tickets_never_raise_the_variance_of_the_workload(weight):
    samples = [workloads(weight, rule) for rule in ("ticketed", "plain")]
    assert_no_more_variable(*samples, strictly=False, precision=0.2)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_redrawing_every_ticket_gives_the_plain_rule(weight, monkeypatch):
    def redrawn(branching, growth, ticket, rng):
        copies, _, _ = rules.ticketed(growth, ticket, lambda mean: np.floor(mean + rng.random()))
        return copies, where(copies > 0, rng.random(), ticket), 0.0

    plain = run(weight, "plain", rng=1).samples[:, 0]
    monkeypatch.setattr(tdmc.Branching, "_apply", redrawn)
    sizes = run(weight, "ticketed").samples[:, 0]
    for size in range(4):
        (first, error), (second, other) = (mean_and_error(n == size) for n in (sizes, plain))
        assert_agrees(first, np.hypot(error, other), second, precision=0.1)


def second_moment(rule, dt):
    sizes = tdmc.expectation(
        tdmc.SDE(0, 1, dt=dt),
        0.0,
        lambda x: 1,
        log_weight=WEIGHTS["rare event"],
        horizon=1,
        walkers=200_000,
        branching=rule,
        rng=0,
    ).samples
    return mean_and_error(sizes**2)


def exact_plain_second_moment(dt):
    """Families of the plain rule are a Galton-Watson process here."""
    z, spacing = np.linspace(-10, 10, 400_001, retstep=True)
    growth, density = np.exp(np.sqrt(dt) * z), np.exp(-(z**2) / 2) * spacing / np.sqrt(2 * np.pi)
    pairs = density @ (growth**2 - growth + (growth % 1) * (1 - growth % 1))
    mean, steps = np.exp(dt / 2), round(1 / dt)
    return mean**steps + pairs * mean ** (steps - 1) * (mean**steps - 1) / (mean - 1)


def test_the_plain_population_blows_up_as_the_step_shrinks():
    steps = [2.0**-2, 2.0**-6, 2.0**-10]
    for dt in steps:
        assert_agrees(*second_moment("plain", dt), exact_plain_second_moment(dt), precision=0.03)
    growth = exact_plain_second_moment(2.0**-18) / exact_plain_second_moment(2.0**-16)
    assert growth == pytest.approx(2, rel=0.01)  # dt^(-1/2)


@pytest.mark.parametrize(
    ("power", "simulated", "its_error"), [(2, 6.21, 0.01), (6, 7.43, 0.03), (10, 7.55, 0.1)]
)
def test_the_ticketed_population_stays_bounded(power, simulated, its_error):
    """No formula is known; the figures are from an independent implementation."""
    mean, error = second_moment("ticketed", 2.0**-power)
    assert_agrees(mean, np.hypot(error, its_error), simulated, precision=0.02)


@pytest.mark.parametrize("variant", ["ticketed", "plain", "ticketed, every 5"])
def test_importance_leaves_the_average_unchanged(variant):
    found = tdmc.expectation(
        BROWNIAN,
        0.0,
        moments,
        log_weight=WEIGHTS["stochastic integral"],
        log_importance=lambda x, t: 3 + (0.5 + t / 2) * np.tanh(x),
        horizon=1,
        walkers=200_000,
        branching=VARIANTS[variant],
        rng=0,
    )
    assert_estimates(found, exact_moments(WEIGHTS["stochastic integral"])[-1], precision=0.01)


CONTROLS = {
    "default": "ticketed",
    "plain": "plain",
    "systematic": "systematic",
    "eager": tdmc.Branching(threshold=0.9),
    "Poisson": tdmc.Branching(offspring="poisson", threshold=0.9),
    "gentle feedback": tdmc.Branching(every=1, feedback=0.01),
    "plain feedback": tdmc.Branching("plain", every=1),
    "exact population": tdmc.Branching(every=1, exact_population=True),
    "plain exact population": tdmc.Branching("plain", every=4, exact_population=True),
}


def normalized(weight, branching, **options):
    options = {"horizon": 1, "walkers": 200_000, "rng": 0, "branching": branching} | options
    return tdmc.expectation(
        BROWNIAN, 0.0, lambda x: (x + 1) ** 2, log_weight=WEIGHTS[weight], normalize=True, **options
    )


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("weight", WEIGHTS)
def test_population_control_gives_the_ratio(weight, control):
    total, weighted = exact_moments(WEIGHTS[weight])[-1]
    found = normalized(weight, CONTROLS[control], replicas=64)
    assert_estimates(found, weighted / total, precision=0.02)
    assert found.walker_steps == pytest.approx(200_000 * STEPS, rel=0.02)


def test_population_control_with_importance():
    total, weighted = exact_moments(WEIGHTS["ground state"], 3 * STEPS)[-1]
    found = normalized("ground state", "ticketed", horizon=3, log_importance=lambda x: x)
    assert_estimates(found, weighted / total, precision=0.01)


def test_an_exact_population_is_exact():
    found = normalized("rare event", CONTROLS["exact population"], walkers=10_001)
    assert found.walker_steps == 10_001 * STEPS


def test_tickets_under_hard_feedback_warn():
    with pytest.warns(tdmc.AccuracyWarning, match="Tickets are biased"):
        found = normalized("ground state", tdmc.Branching(every=1), walkers=2000)
    assert "feedback" in found.warnings[0]


def test_family_follows_the_same_walkers_as_expectation():
    options = {"log_weight": lambda x, y: 0.08 + x - y, "horizon": 1, "rng": 3}
    paths = tdmc.family(BROWNIAN, 0.0, **options)
    with pytest.warns(tdmc.AccuracyWarning):
        same = tdmc.expectation(BROWNIAN, 0.0, moments, walkers=1, **options)
    assert len(paths) > 1
    assert sum(len(path.times) - 1 for path in paths) == same.walker_steps
    np.testing.assert_allclose(sum(p.weight * moments(p.states[-1]) for p in paths), same.value)
    visited = {
        (t, x) for path in paths for t, x in zip(path.times[1:], path.states[1:], strict=True)
    }
    assert all((path.times[0], path.states[0]) in visited for path in paths[1:])
