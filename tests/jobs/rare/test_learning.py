"""Steering that is learned from the whole state, on the field's own problems."""

import math
import pickle
import shutil
import sys

import jobs
import numpy as np
import published
import published_more
import pytest
from harness import STORED, assert_agrees, assert_estimates, python
from scipy import stats

import tdmc
from tdmc._jobs.rare import learning, probability

BROWNIAN = tdmc.SDE(0, 1, dt=0.05)
PROBLEMS = published.PROBLEMS | published_more.MORE
QUICK = "futile cycle as Jumps", "birth and death", "tandem", "an insurer's ruin"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_the_exact_answers_match_their_published_values():
    exact = [published.PROBLEMS[name].exact() for name in ("futile cycle", "birth and death")]
    exact += [published.PROBLEMS[name].exact() for name in ("tandem", "cascade")]
    np.testing.assert_allclose(exact, [1.738153e-7, 2.98596e-7, 1.138931e-9, 8.586875e-10], 1e-6)


@pytest.mark.parametrize(
    ("name", "coordinate"),
    [
        *((name, "none") for name in QUICK),
        *(slow(name, "none") for name in PROBLEMS if name not in QUICK),
        ("three holes", "x"),
        slow("futile cycle", "count"),
        ("birth and death", "count and clock"),
        ("tandem", "both queues"),
    ],
)
def test_a_published_problem(name, coordinate):
    problem = PROBLEMS[name]
    found = published.solve(problem, coordinate, rng=0)
    assert_estimates(found, problem.exact(), precision=0.06)
    assert found.converged


def test_an_event_that_is_not_rare_pays_nothing():
    found = tdmc.probability(BROWNIAN, 0, ends_in=lambda x: x > 1, horizon=1, rng=0)
    assert_estimates(found, stats.norm.sf(1), precision=0.06)
    assert found.importance is None
    assert found.walker_steps == 20 * len(found.samples)


def test_walkers_alone_are_brute_force_and_auto_steers_them():
    event = {"ends_in": lambda x: x > 2.5, "horizon": 1, "walkers": 20_000, "rng": 0}
    assert set(tdmc.probability(BROWNIAN, 0, **event).samples) == {0, 1}
    steered = tdmc.probability(BROWNIAN, 0, **event, coordinate="auto")
    assert_estimates(steered, stats.norm.sf(2.5), precision=0.04)
    assert len(steered.samples) == 20_000


PRICE = tdmc.Markov(lambda x, rng: x * np.exp(0.2 * rng.normal()))
COIN = tdmc.Markov(lambda x, rng: x + 2 * rng.integers(2) - 1)
KINDS = {
    "a price that soars": (PRICE, 1.0, {"ends_in": lambda x: x > np.exp(6)}, stats.norm.sf(6)),
    "a price that vanishes": (PRICE, 1.0, {"ends_in": lambda x: x < np.exp(-6)}, stats.norm.sf(6)),
    "a large state": (
        tdmc.SDE(0, 0.2, dt=1),
        np.zeros(49),
        {"ends_in": lambda x: x.sum() > 35},
        stats.norm.sf(5),
    ),
    "an event with no margin": (
        tdmc.SDE(0, 0.2, dt=1),
        0,
        {"ends_in": tdmc.batched(lambda x: x > 5)},
        stats.norm.sf(5),
    ),
    "a coordinate that misleads": (
        tdmc.SDE(0, 0.2, dt=1),
        [0, 0],
        {"ends_in": lambda x: x[0] > 5, "coordinate": lambda x: x[1]},
        stats.norm.sf(5),
    ),
    "survival": (COIN, 0, {"avoids": lambda x: abs(x) >= 2, "horizon": 60}, 0.5**30),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_model(kind):
    dynamics, start, event, exact = KINDS[kind]
    found = tdmc.probability(dynamics, start, **{"horizon": 25} | event, rng=0)
    assert_estimates(found, exact, precision=0.06)


@pytest.mark.slow
def test_a_slow_route_is_kept_though_a_quick_one_has_long_been_over():
    """There is no horizon. The walker can climb in its first 8 steps, and again much later."""

    def step(x, rng, t):
        climbs = (t < 8) | (t >= 200)
        return np.where(climbs & (rng.random() < 0.2), x + 1, np.where(climbs, -9, 0))

    sets = {"hits": lambda x: x >= 8, "avoids": lambda x, t: (t > 200) & (x < 0)}
    found = tdmc.probability(tdmc.Markov(step), 0, **sets, rng=0)
    assert_estimates(found, 2 * 0.2**8, precision=0.06)


def test_a_costly_model_learns_within_a_small_budget():
    chain = tdmc.Markov(tdmc.batched(lambda x, rng: x + rng.normal(0, 0.2, x.shape)))
    options = {"horizon": 25, "rtol": 0.1, "max_walker_steps": 3e5, "rng": 0}
    found = tdmc.probability(chain, 0.0, ends_in=lambda x: x > 4, **options)
    assert_estimates(found, stats.norm.sf(4), precision=0.11)
    assert found.walker_steps <= 3e5


def ring(**options):
    """Its margin is no linear function of the state, so the network must read it."""
    options = {"ends_in": lambda x: x @ x > 25, "horizon": 1, "rng": 0} | options
    return tdmc.probability(BROWNIAN, [0, 0], **options)


def test_the_network_can_be_inspected_plotted_saved_and_reused(tmp_path):
    found, exact = ring(), math.exp(-12.5)
    learned = found.importance
    assert_estimates(found, exact, precision=0.06)
    assert learned([0, 0]) == pytest.approx(math.log(exact), abs=1)
    assert learned([2, 2], t=0.5) == pytest.approx(stats.ncx2.logsf(50, 2, 16), abs=1)
    assert learned.at(8 - 25, t=0.5) == pytest.approx(stats.ncx2.logsf(50, 2, 16), abs=1)
    assert "margin of ends_in" in repr(learned)
    learned.plot().savefig(tmp_path / "importance.png")
    found.save(tmp_path / "ring.nc")
    loaded = tdmc.load(tmp_path / "ring.nc").importance
    with pytest.raises(tdmc.InputError, match="the event that it was learned for"):
        loaded([0, 0])
    reuses = learned, loaded, pickle.loads(pickle.dumps(learned)), lambda x, t: learned(x, t)
    first, *others = (ring(log_importance=f, walkers=30_000, rng=1) for f in reuses)
    assert_estimates(first, exact, precision=0.1)
    assert [other.value for other in others] == pytest.approx([first.value] * 3)


def test_a_loaded_network_with_a_coordinate_needs_only_that(tmp_path):
    found = ring(coordinate=lambda x: x @ x, rtol=0.1)
    found.save(tmp_path / "ring.nc")
    loaded = tdmc.load(tmp_path / "ring.nc").importance
    loaded.coordinate = lambda x: x @ x
    assert loaded(np.array([1.0, 2.0]), 0.5) == found.importance(np.array([1.0, 2.0]), 0.5)


def test_a_table_of_format_1_still_steers(tmp_path):
    stored = tdmc.load(STORED / "format-1" / "probability.nc")
    stored.importance.coordinate = lambda x: x
    event = {"hits": lambda x: x >= 1, "horizon": 6, "rng": 1}
    found = tdmc.probability(jobs.well(), -1, **event, log_importance=stored.importance)
    brute = tdmc.probability(jobs.well(), -1, **event, walkers=500_000)
    assert_agrees(found.value, np.hypot(found.stderr, brute.stderr), brute.value, precision=0.07)
    assert found.gain > 3


@pytest.mark.slow
def test_learning_gives_the_same_bits_from_an_empty_cache_and_a_full_one(tmp_path):
    script = """
        import tdmc
        event = {"hits": lambda x: x @ x > 20, "horizon": 1, "coordinate": "auto"}
        print(tdmc.probability(tdmc.SDE(0, 1, dt=0.1), [0, 0], **event, rtol=0.2, rng=0).value)
    """
    assert python(script, TDMC_CACHE=str(tmp_path)) == python(script, TDMC_CACHE=str(tmp_path))


def test_learning_resumes_from_a_checkpoint_to_the_same_bits(tmp_path):
    first = ring(checkpoint=tmp_path / "a.nc", rtol=0.1)
    shutil.copy(tmp_path / "a.nc", tmp_path / "b.nc")
    assert jobs.bits(ring(checkpoint=tmp_path / "b.nc", rtol=0.1)) == jobs.bits(first)
    assert jobs.bits(ring(rtol=0.1, workers=1)) == jobs.bits(first)


@pytest.mark.parametrize("failures", [1, 100])
@pytest.mark.slow
def test_a_failed_check_sends_learning_on_and_warns_only_if_that_fails(failures, monkeypatch):
    sizes, check = [], learning.missed_share

    def failing(population, *args):
        sizes.append(population.size)
        return 0.4 if len(sizes) <= failures else check(population, *args)

    monkeypatch.setattr(learning, "missed_share", failing)
    if failures == 1:
        assert not ring(rtol=0.1).warnings
    else:
        with pytest.warns(tdmc.MissedRouteWarning, match="40% of the paths.*max_walker_steps=1e8"):
            ring(rtol=0.1, max_walker_steps=1e7)
    assert sizes[1] >= 2 * sizes[0]


@pytest.mark.parametrize("failures", [1, 100])
@pytest.mark.slow
def test_a_runaway_sends_learning_on_and_is_an_error_only_if_that_fails(failures, monkeypatch):
    tried, sample = [], probability.sample

    def failing(run, problem, *args):
        tried.append(problem.importance)
        if len(tried) <= failures:
            raise tdmc.PopulationError("ran away")
        return sample(run, problem, *args)

    monkeypatch.setattr(probability, "sample", failing)
    options = {"coordinate": "auto", "rtol": 0.1, "max_walker_steps": 1e7}
    if failures == 1:
        assert_estimates(ring(**options), math.exp(-12.5), precision=0.11)
    else:
        with pytest.raises(tdmc.PopulationError, match="ran away"):
            ring(**options)
    assert len(set(map(id, tried))) == len(tried) > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
def test_a_runaway_late_in_the_budget_is_mended_by_a_smaller_pilot():
    problem = published.PROBLEMS["futile cycle"]
    found = published.solve(problem, "count and clock", max_walker_steps=1e8, rng=14)
    assert_estimates(found, problem.exact(), precision=0.1)


def test_progress_shows_while_learning(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", None)  # a notebook's bar keeps what it printed
    ring(rtol=0.1, progress=True)
    printed = capsys.readouterr().err
    assert all(stage in printed for stage in ("Learning: pilot", "Checking", "Families"))


def ruin(top, **options):
    walk = tdmc.Markov(lambda x, rng: x + np.where(rng.random() < 0.1, 1, -1))
    sets = {"hits": lambda x: x >= top, "avoids": lambda x: x <= 0}
    steering = {"log_importance": lambda x: np.log(9) * x}
    return tdmc.probability(walk, 1, **sets, **steering, rtol=0.1, rng=0, **options)


def test_a_probability_too_small_for_a_float(tmp_path):
    with pytest.warns(tdmc.RoundingWarning, match="too small for a float"):
        found = ruin(419)
    log, exact = found.log(), math.log(8) - 419 * math.log(9)
    assert_agrees(math.exp(log.value - exact), log.stderr, 1, precision=0.11)
    assert log.interval()[0] < log.value < log.interval()[1]
    assert ")e-399" in str(found).splitlines()[0]
    assert ")e+398" in f"{found.reciprocal():.2g}"
    found.save(tmp_path / "tiny.nc")
    assert str(tdmc.load(tmp_path / "tiny.nc")) == str(found)
    found.plot()


def test_a_probability_that_a_float_just_holds():
    found = ruin(290, observables={"where": lambda x: x}, paths=1)
    assert_estimates(found, 8 * 9.0**-290, precision=0.11)
    assert found.samples.mean() == pytest.approx(found.value, abs=0)
    assert found.observables["where"].value == pytest.approx(290)
    assert found.paths[0].weight == found.value
