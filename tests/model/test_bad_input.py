"""Each mistake gets an error that names its cause."""

import _thread
import math
import random
import threading

import numpy as np
import pytest
from harness import assert_estimates

import tdmc
from tdmc._run.progress import Progress

BROWNIAN = tdmc.SDE(0, 1, dt=0.1)
CLIMB = tdmc.SDE(1, 0, dt=0.5)  # the state is the time


def average(dynamics=BROWNIAN, start=0.0, observable=lambda x: 1, **options):
    return tdmc.expectation(dynamics, start, observable, **{"horizon": 3, "rng": 0} | options)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("mark", [lambda f: f, tdmc.batched])
@pytest.mark.parametrize(
    ("name", "function", "when"),
    [
        ("log_weight", lambda x, y: 0 * np.sqrt(1.2 - y), 1),
        ("log_weight", lambda x, y: np.where(x > 1.2, np.inf, 0), 1.5),
        ("log_importance", lambda x: 0 * np.log(2.2 - x), 2.5),
        ("observable", lambda x: 1 / (x - 3), 3),
    ],
)
def test_a_bad_value_names_the_function_time_and_state(name, function, when, mark, normalize):
    message = rf"{name} \(test_bad_input.py, line \d+\) .*nan.* at time {when} in state {when}"
    with pytest.raises(tdmc.ModelError, match=message) as caught:
        average(CLIMB, normalize=normalize, **{name: mark(function)})
    assert caught.value.time == caught.value.state == when


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (tdmc.SDE(lambda x: x**3, 1, dt=0.25), "drift.*at time.*in state.*smaller dt"),
        (tdmc.SDE(0, lambda x: np.sqrt(x), dt=0.25), "diffusion.*nan.*in state -"),
        (tdmc.Langevin(lambda x: x**6, temperature=1, dt=0.25), "potential.*smaller dt"),
        (tdmc.Langevin(lambda x: x**8, temperature=1, dt=0.5, friction=1), "potential.*smaller dt"),
        (tdmc.Markov(lambda x, rng: x**20), "step.*at time 2"),
        (tdmc.Markov(lambda x, rng: x - 1 + (rng.poisson(x - 1) > 99)), "step.*negative.*time 2"),
        (tdmc.Markov(lambda x, rng: rng.normal(0, -x)), "step.*scale"),
        (tdmc.Markov(lambda x, rng: np.choose(x, [0, 0, 3])), "step.*index.*in state 3"),
    ],
)
def test_a_state_that_breaks(dynamics, message):
    with pytest.raises(tdmc.ModelError, match=message):
        average(dynamics, 2.0)


def test_an_overflow_in_math():
    with pytest.raises(tdmc.ModelError, match=r"drift.*Overflow"):
        average(tdmc.SDE(lambda x: math.exp(x), 0, dt=0.5), 2.0, walkers=2)


def test_integers_too_large_to_count_with():
    with pytest.raises(tdmc.ModelError, match=r"2\*\*53"):
        average(tdmc.Markov(lambda x, rng: 10**6 * x + 1), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": tdmc.SDE(lambda x: x[:2], 1, dt=1)}, r"drift.*shape \(2,\).*shape \(3,\)"),
        ({"dynamics": tdmc.SDE(lambda x: x[0], 1, dt=1)}, r"drift.*shape \(\)"),
        ({"dynamics": tdmc.SDE(0, [1, 2], dt=1)}, r"diffusion.*shape \(2,\)"),
        ({"dynamics": tdmc.Langevin(np.square, temperature=1, dt=1)}, "potential.*single number"),
        ({"dynamics": tdmc.Markov(lambda x, rng: rng.normal())}, r"step.*shape \(\)"),
        ({"log_weight": lambda x, y: x - y}, "log_weight.*single number"),
        ({"log_weight": tdmc.batched(lambda x, y: x - y)}, "log_weight.*returned shape"),
        ({"observable": tdmc.batched(lambda x: x.sum())}, "observable.*returned shape"),
    ],
)
def test_a_wrong_shape(options, message):
    with pytest.raises(tdmc.ModelError, match=message) as caught:
        average(start=[1.0, 2.0, 3.0], **options)
    assert "at time 0 in state [1., 2., 3.]" in str(caught.value)


def test_a_function_that_forgets_to_return():
    with pytest.raises(tdmc.ModelError, match=r"step.*returned None"):
        average(tdmc.Markov(lambda x, rng: None))


def test_a_functions_own_bug_keeps_its_type_and_gains_a_place():
    with pytest.raises(NameError, match=r"Raised by observable.*at time 0"):
        average(observable=lambda x: x * undefined)  # noqa: F821


OWN = np.random.default_rng(0)


class Shared:
    rng = np.random.default_rng(0)

    def drift(self, x):
        return x * (self.rng.random() < 1e-9)


class Noisy:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, x):
        return x * (self.rng.random() < 1e-9)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: np.random.normal(),  # noqa: NPY002
        lambda x: x + (random.random() < 1e-9),
        lambda x: OWN.normal() if x > 100 else 0.0,
        lambda x: math.sin(x) + OWN.integers(2),
        lambda x: np.random.default_rng().normal() if x > 100 else 0.0,
        Noisy(),
        Shared().drift,
        lambda x: x + np.random.default_rng().poisson(1e-9),
    ],
)
def test_a_function_with_its_own_generator(drift):
    with pytest.raises(tdmc.ModelError, match=r"drift.*own random generator.*`rng`"):
        average(tdmc.SDE(drift, 1, dt=1))


def test_a_start_with_its_own_generator():
    with pytest.raises(tdmc.ModelError, match=r"start.*own random generator"):
        average(start=lambda rng: OWN.normal())


def test_a_horizon_must_be_whole_but_for_rounding():
    assert average(horizon=0.3, walkers=100).walker_steps == 300
    with pytest.raises(tdmc.InputError, match=r"horizon=0.25 is 2.5 steps.*0.2 or 0.3"):
        average(horizon=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"log_weight": lambda x, y: 1.0, "horizon": 100},
        {"log_weight": lambda x, y: 0.05, "horizon": 100},
        {"log_weight": lambda x, y: 1e4},
        {"log_weight": lambda x, y: 1e4, "branching": tdmc.Branching(offspring="poisson")},
        {"log_importance": lambda x: 200 * x},
    ],
)
def test_a_runaway_population_is_refused(options):
    with pytest.raises(tdmc.PopulationError, match=r"log_.*at time.*max_population=1,000,000"):
        average(**options)


def test_a_runaway_that_dies_before_the_horizon_is_refused_too():
    with pytest.raises(tdmc.PopulationError, match="max_population"):
        average(
            log_weight=lambda x, y, t: np.where(t < 50, 0.1, -np.inf),
            horizon=60,
            max_population=10**4,
        )


def test_the_limit_can_be_raised_and_never_caps():
    options = {"log_weight": lambda x, y: np.log(2), "horizon": 1, "walkers": 40}
    with pytest.raises(tdmc.PopulationError):
        average(max_population=1000, **options)
    assert average(max_population=10_000, **options).value == 1024


@pytest.mark.parametrize("branching", ["ticketed", "plain", tdmc.Branching(every=2)])
def test_minus_infinity_kills(branching):
    def stay_positive(x, y):
        return np.where(y < 0, -np.inf, 0 * np.sqrt(x))  # nan if a dead walker moved on

    found = average(log_weight=stay_positive, horizon=0.3, branching=branching)
    assert_estimates(found, 5 / 16, precision=0.02)
    above = average(
        observable=lambda x: x >= 0, log_weight=stay_positive, normalize=True, branching=branching
    )
    assert above.value == pytest.approx(1)


def test_extinction_under_population_control():
    with pytest.raises(tdmc.PopulationError, match="Every walker died under log_weight"):
        average(log_weight=lambda x, y: -np.inf, normalize=True)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("normalize", [False, True])
def test_ctrl_c_ends_a_run_that_would_take_days(workers, normalize, monkeypatch):
    threads, restart = threading.active_count(), Progress.restart
    timer = threading.Timer(0.3, _thread.interrupt_main)
    average(normalize=normalize)

    def restart_and_set_the_timer(bar, label, total):
        restart(bar, label, total)
        if label:  # not during compilation, where Python would drop one that came within a __del__
            timer.start()

    monkeypatch.setattr(Progress, "restart", restart_and_set_the_timer)
    with pytest.raises(KeyboardInterrupt):
        average(horizon=1e10, workers=workers, normalize=normalize)
    timer.join()
    assert threading.active_count() == threads


def event(**options):
    return tdmc.probability(BROWNIAN, 0.0, **{"horizon": 1, "walkers": 100, "rng": 0} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tdmc.SDE(0, 1, dt=0), "dt must be"),
        (lambda: tdmc.SDE(0, np.nan, dt=1), "diffusion must be"),
        (lambda: tdmc.Langevin(temperature=1, dt=1), "potential must be a function"),
        (lambda: tdmc.Langevin(np.cos, temperature=-1, dt=1), "temperature"),
        (lambda: tdmc.Langevin(np.cos, temperature=1, dt=1, masses=2), "friction"),
        (
            lambda: average(
                tdmc.Langevin(np.sum, temperature=1, dt=1, friction=1, masses=[1, 2]), [0] * 3
            ),
            "masses",
        ),
        (lambda: tdmc.Markov(lambda x: x), r"step\(x, rng\)"),
        (lambda: average(lambda x, rng: x), "tdmc.Markov"),
        (lambda: average(start=np.nan), "start must be"),
        (lambda: average(start=[[1], [1, 2]]), "start must be"),
        (lambda: average(walkers=0), "walkers"),
        (lambda: average(walkers=10.5), "walkers"),
        (lambda: average(workers=0), "workers"),
        (lambda: average(horizon=-1), "horizon"),
        (lambda: average(rng="seed"), "rng"),
        (lambda: average(observable=lambda x, v: v), "velocities"),
        (lambda: average(log_weight=lambda x: x), r"log_weight\(x, y\)"),
        (lambda: average(log_weight=lambda x, k=2: k), "no place for y"),
        (lambda: average(observable=lambda x: []), "observable.*nothing"),
        (lambda: average(tdmc.SDE(lambda x: [x[0], x[1:]], 1, dt=1), [1, 2, 3]), "uneven shape"),
        (lambda: average(tdmc.Markov(tdmc.batched(lambda x, rng: x + rng.normal()))), "same draw"),
        (lambda: average(branching="tickets"), "'ticketed', 'plain'"),
        (lambda: average(branching="systematic"), "controlled"),
        (lambda: average(replicas=4), "normalize"),
        (lambda: average(log_importance=lambda x: np.log(x)), "log_importance.*is -inf"),
        (lambda: tdmc.Branching(every=2, threshold=0.5), "one of them"),
        (lambda: tdmc.Branching(feedback=2), "between 0 and 1"),
        (lambda: average().interval(95), "0.95"),
        (event, "State the event"),
        (lambda: event(hits=np.isnan, ends_in=np.isnan), "State the event"),
        (lambda: event(ends_in=np.isnan, horizon=None), "horizon"),
        (lambda: event(hits=lambda x: x - 1), "hits.*True or False"),
        (lambda: event(hits=lambda x: x > 0.1, avoids=lambda x: x > 0.2), "overlap"),
    ],
)
def test_a_bad_argument(call, message):
    with pytest.raises(tdmc.Error, match=message):
        call()


def test_an_indicator_that_never_failed_is_not_taken_for_exact():
    with pytest.warns(tdmc.AccuracyWarning, match="same value"):
        tdmc.expectation(tdmc.SDE(0, 1, dt=1), 0, lambda x: x < 6, horizon=1, rng=0)
