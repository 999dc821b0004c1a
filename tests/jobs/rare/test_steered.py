"""Learned importance, running to a precision, and honest error bars."""

import math

import exact
import numpy as np
import pytest
from harness import assert_agrees, assert_estimates
from scipy import stats

import tdmc
from tdmc._cli.demos import cluster

BROWNIAN = tdmc.SDE(0, 1, dt=0.02)


def itself(x):
    return x


def crossing(temperature, **options):
    options = {"hits": lambda x: x >= 1, "horizon": 10, "rng": 0} | options
    return tdmc.probability(exact.double_well(temperature), -1.0, **options)


@pytest.mark.parametrize("temperature", [0.04, 0.02, 0.01])
def test_double_well(temperature):
    found = crossing(temperature, coordinate=itself)
    assert_estimates(found, exact.well_hit(temperature), precision=0.06)
    assert found.converged
    assert found.stderr <= 0.05 * found.value


@pytest.mark.parametrize(
    ("problem", "answer", "size"),
    [
        (exact.drifted_walk, exact.drifted_walk_hit, 8),
        (exact.drifted_walk, exact.drifted_walk_hit, 24),
        (exact.tandem_queue, exact.tandem_queue_hit, 30),
        (exact.tandem_queue, exact.tandem_queue_hit, 50),
    ],
)
def test_without_a_horizon(problem, answer, size):
    found = tdmc.probability(**problem(size), coordinate=itself, rng=0)
    assert_estimates(found, answer(size), precision=0.06)


@pytest.mark.parametrize(("dimensions", "sigmas"), [(1, 8), (2, 6), (3, 5), (4, 4)])
def test_ends_in_with_each_number_of_coordinates(dimensions, sigmas):
    found = tdmc.probability(
        BROWNIAN,
        np.zeros(dimensions),
        ends_in=lambda x: x.sum() > sigmas * dimensions**0.5,
        horizon=1,
        coordinate=itself,
        rng=0,
    )
    assert_estimates(found, stats.norm.sf(sigmas), precision=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few rare families:tdmc.AccuracyWarning")
def test_two_routes_of_a_few_large_steps_are_both_kept():
    """Such steps give the families a long tail, of which about one run in sixteen warns."""
    motion, event = tdmc.SDE(0, 1, dt=0.1), {"ends_in": lambda x: abs(x) > 6, "horizon": 1}
    runs = [tdmc.probability(motion, 0, **event, coordinate=itself, rng=seed) for seed in range(8)]
    for found in runs:
        assert_estimates(found, 2 * stats.norm.sf(6), precision=0.06)
    assert sum(bool(found.warnings) for found in runs) <= 1


def test_samples_that_say_nothing_of_their_error_warn():
    with pytest.warns(tdmc.SampleSizeWarning, match="same time"):
        tdmc.passage_time(tdmc.SDE(1, 0, dt=1), 0, hits=lambda x: x >= 3)
    with pytest.warns(tdmc.AccuracyWarning, match="walkers score"):
        tdmc.expectation(BROWNIAN, 0, lambda x: x > 3.2, horizon=1, normalize=True, rng=0)


@pytest.mark.slow
def test_a_horizon_far_longer_than_the_crossing():
    found = crossing(0.03, coordinate=itself, horizon=800, rtol=0.1)
    assert_estimates(found, exact.well_hit(0.03, 800), precision=0.11)
    assert found.importance.at(-1.0, t=400) == pytest.approx(math.log(found.value / 2), abs=0.5)


def test_a_moving_target_a_random_start_and_velocities():
    """Free flight without friction: the position at time 1 is normal, with variance 2."""
    flight = tdmc.Langevin(lambda x: 0.0, temperature=1, dt=0.05, friction=0)
    found = tdmc.probability(
        flight,
        lambda rng: rng.normal(),
        ends_in=lambda x, t: x > 3 * t,
        horizon=1,
        coordinate=lambda x, v, t: x + v * (1 - t),
        rng=0,
    )
    assert_estimates(found, stats.norm.sf(3 / 2**0.5), precision=0.06)


@pytest.mark.slow
def test_the_cluster():
    found = tdmc.probability(
        tdmc.Langevin(cluster.energy, temperature=0.2, dt=cluster.DT),
        cluster.HEXAGON,
        ends_in=lambda x: cluster.distance(x) < 0.1,
        horizon=2,
        coordinate=lambda x: [cluster.distance(x), np.var(x, axis=0).sum()],
        rtol=0.1,
        rng=0,
    )
    assert_agrees(found.value, np.hypot(found.stderr, 0.02e-4), 1.86e-4, precision=0.12)


def test_the_learned_importance_can_be_inspected_plotted_and_reused(tmp_path):
    learned = crossing(0.04, coordinate=itself).importance
    assert learned.at(-1.0) == pytest.approx(math.log(exact.well_hit(0.04)), abs=0.5)
    assert learned(0.3, t=2) == pytest.approx(learned.at([0.3], t=2)[0])
    learned.plot().savefig(tmp_path / "importance.png")
    for reused in (learned, lambda x, t: learned(x, t)):
        again = crossing(0.04, log_importance=reused, walkers=5000, rng=1)
        assert_estimates(again, exact.well_hit(0.04), precision=0.08)


def test_learning_does_not_depend_on_threads_or_on_the_path_that_functions_take():
    def run(mark, workers):
        problem = exact.drifted_walk(8)
        return tdmc.probability(**problem, coordinate=mark(itself), rng=0, workers=workers)

    one, two, slow = run(itself, 1), run(itself, 2), run(tdmc.batched, 2)
    assert (one.value, one.walker_steps) == (two.value, two.walker_steps)
    assert slow.value == pytest.approx(one.value, rel=1e-6)


@pytest.mark.filterwarnings("ignore:A few rare families")
@pytest.mark.slow
def test_intervals_cover_after_stopping():
    runs = [
        tdmc.probability(
            **exact.drifted_walk(8), log_importance=lambda x: 8 * x, rtol=0.3, rng=seed
        )
        for seed in range(300)
    ]
    covered = [low < exact.drifted_walk_hit(8) < high for low, high in (r.interval() for r in runs)]
    assert_agrees(np.mean(covered), math.sqrt(0.95 * 0.05 / 300), 0.95, precision=0.02)
    assert min(run.effective_families for run in runs) >= 100


def test_diagnostics():
    brute = crossing(0.1, walkers=5000)
    assert brute.effective_families == pytest.approx(brute.samples.sum())
    assert brute.largest_share == pytest.approx(1 / brute.samples.sum())
    assert brute.gain == pytest.approx(1, rel=0.01)
    steered = crossing(0.02, coordinate=itself)
    brute_cost = 1000 * steered.value / steered.stderr**2
    assert steered.gain == pytest.approx(brute_cost / steered.walker_steps, rel=0.01)


def test_a_poor_importance_warns():
    with pytest.warns(tdmc.AccuracyWarning, match="cannot be trusted"):
        found = crossing(0.03, log_importance=lambda x: 2 * x, walkers=10_000)
    assert "Warning:" in str(found)


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
def test_an_importance_that_neglects_a_route_covers_or_warns():
    queues, truth = exact.tandem_queue(12), exact.tandem_queue_hit(12)
    first_only = {"log_importance": lambda x: 1.5 * x[0], "walkers": 20_000}
    runs = [tdmc.probability(**queues, **first_only, rng=seed) for seed in range(60)]
    wrong = [found for found in runs if abs(found.value - truth) > 4 * found.stderr]
    assert len(wrong) > 10
    assert all(found.warnings for found in wrong)


@pytest.mark.parametrize(
    "options", [{"walkers": 1000}, {"coordinate": itself, "max_walker_steps": 1e7}]
)
def test_no_hits_is_not_zero_plus_or_minus_zero(options):
    with pytest.warns(tdmc.AccuracyWarning, match="No hits"):
        found = tdmc.probability(
            BROWNIAN, 0, hits=lambda x: np.sin(x) > 1, horizon=1, rng=0, **options
        )
    assert str(found).startswith("no hits")
    assert found.stderr == math.inf
    assert found.interval()[1] > 0
    assert not found.converged


@pytest.mark.parametrize("steering", [{}, {"coordinate": itself}])
@pytest.mark.parametrize(("start", "answer"), [(2, 1), (-2, 0)])
def test_a_start_inside_a_set(start, answer, steering):
    sets = {"hits": lambda x: x > 1, "avoids": lambda x: x < -1}
    found = tdmc.probability(BROWNIAN, start, **sets, **steering, rng=0)
    assert (found.value, found.stderr, found.walker_steps, found.converged) == (answer, 0, 0, True)


def test_success_on_every_path_is_not_certainty():
    found = tdmc.probability(BROWNIAN, 0, ends_in=lambda x: x < 4, horizon=1, walkers=200, rng=0)
    assert found.value == 1
    assert found.interval()[0] < stats.norm.cdf(4)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_budget_of_work_returns_what_it_has(workers):
    with pytest.warns(tdmc.BudgetWarning, match="Unconverged"):
        found = crossing(0.04, coordinate=itself, rtol=1e-4, max_walker_steps=4e7, workers=workers)
    assert not found.converged
    assert 2e7 < found.walker_steps <= 4e7
    assert_estimates(found, exact.well_hit(0.04), precision=0.05)


def test_a_budget_of_time_ends_walkers_that_never_would():
    with pytest.warns(tdmc.BudgetWarning, match="Unconverged"):
        found = tdmc.probability(
            tdmc.SDE(0, 0, dt=1), 0, hits=lambda x: x > 1, avoids=lambda x: x < -1, max_seconds=0.3
        )
    assert math.isnan(found.value)


def test_averages_conditional_on_the_event():
    found = tdmc.probability(
        BROWNIAN,
        [0, 0],
        ends_in=lambda x: x[0] > 5,
        horizon=1,
        coordinate=lambda x: x[0],
        observables={"excess": lambda x: np.sqrt(x[0] - 5) ** 2, "squares": np.square},
        rtol=0.02,
        rng=0,
    )
    mean = stats.norm.pdf(5) / stats.norm.sf(5)
    assert_estimates(found.observables["excess"], mean - 5, precision=0.02)
    assert_estimates(found.observables["squares"], np.array([1 + 5 * mean, 1]), precision=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: crossing(1, walkers=10, rtol=0.1), "one of them"),
        (lambda: crossing(1, rtol=5), "fraction"),
        (lambda: crossing(1, max_seconds=0), "max_seconds"),
        (lambda: crossing(1, coordinate=itself, log_importance=itself), "not both"),
        (lambda: crossing(1, coordinate=lambda x: [x] * 5), "1 to 4"),
        (lambda: crossing(1, coordinate="x"), "or 'auto'"),
        (lambda: crossing(1, coordinate=np.log), "coordinate.*nan"),
        (lambda: crossing(1, observables=[itself]), "map names"),
        (lambda: tdmc.Importance(itself, [0, 1, 2], axes=[[0, 3, 1]]), "rising"),
    ],
)
def test_a_bad_argument(call, message):
    with pytest.raises(tdmc.Error, match=message):
        call()


def autoregression(memories, level, steps=200):
    """Independent components, each of variance 1 at the end. Any one above `level` is the event."""
    memories = np.array(memories)
    noises = np.sqrt((1 - memories**2) / (1 - memories ** (2 * steps)))
    chain = tdmc.Markov(lambda x, rng: memories * x + rng.normal(0, noises))
    event = {"ends_in": lambda x: x.max() > level, "horizon": steps, "coordinate": lambda x: x}
    return {"dynamics": chain, "start": np.zeros(len(memories)), **event}


@pytest.mark.filterwarnings("ignore:A few rare families")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("memories", "level"), [([0.99, 0.99], 7), ([0.99, 0.8], 4.5)])
def test_neither_of_two_routes_is_lost(memories, level, seed):
    found = tdmc.probability(**autoregression(memories, level), rng=seed)
    assert_estimates(found, 2 * stats.norm.sf(level), precision=0.06)
