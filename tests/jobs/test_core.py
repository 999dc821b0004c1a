"""Algorithms that are written on `tdmc.core` alone."""

import math
import multiprocessing
import runpy
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import exact
import numpy as np
import pytest
from harness import assert_agrees, assert_estimates, mean_and_error
from jobs import bits
from scipy import stats

import tdmc
from tdmc import core
from tdmc._run import dispatch

EXAMPLES = Path(__file__).parents[2] / "examples"
CALLS = {
    "multilevel_splitting": ("splitting", {"walkers": 3200}),
    "weighted_ensemble": ("ensemble", {"replicas": 32}),
    "tempered_smc": ("tempering", {"walkers": 3200}),
}
WALK = tdmc.Markov(lambda x, rng: x + rng.normal())


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def is_compiled(outcome):
    return set(outcome.compilation.values()) == {"vector code"}


def test_adaptive_multilevel_splitting():
    outcome = example("multilevel_splitting")["splitting"](walkers=64_000, rng=0)
    assert_estimates(outcome.totals["passed"], 3.59658807e-4, precision=0.03)
    assert is_compiled(outcome)


def test_weighted_ensemble():
    outcome = example("weighted_ensemble")["ensemble"](rng=0)
    assert_estimates(outcome.totals["crossed"], exact.well_hit(0.02), precision=0.12)
    assert outcome.log_weight.value == pytest.approx(0, abs=1e-12)
    assert is_compiled(outcome)


def test_tempered_smc():
    names = example("tempered_smc")
    design, observed, scale = names["DESIGN"], names["OBSERVED"], names["PRIOR_SCALE"]
    marginal = stats.multivariate_normal(cov=scale**2 * design @ design.T + np.eye(40))
    mean = np.linalg.solve(design.T @ design + np.eye(3) / scale**2, design.T @ observed)
    outcome = names["tempering"](rng=0)
    assert_estimates(outcome.log_weight, marginal.logpdf(observed), precision=1e-3)
    assert_estimates(outcome.means["coefficients"], mean, precision=0.01)
    assert np.nanmax(outcome.records["beta"], axis=1) == pytest.approx(1)
    assert is_compiled(outcome)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_threads_executors_and_restarts_give_the_same_bits(name, tmp_path, monkeypatch):
    function, options = CALLS[name]
    job = example(name)[function]
    expected = bits(job(rng=1, workers=1, **options))
    assert bits(job(rng=1, workers=3, **options)) == expected

    monkeypatch.setattr(dispatch, "PIECE_SECONDS", 0.001)
    monkeypatch.setattr(dispatch, "PIECES_PER_SECOND", 1e4)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert bits(job(rng=1, executor=pool, **options)) == expected

    saved = {"rng": 1, "checkpoint": tmp_path / "run.nc", **options}
    assert not job(max_seconds=1e-3, **saved).converged
    for doublings in range(30):
        if (outcome := job(max_seconds=0.01 * 2**doublings, **saved)).converged:
            break
    assert bits(outcome) == bits(tdmc.load(tmp_path / "run.nc")) == expected


@pytest.mark.parametrize("branching", ["ticketed", "plain", "systematic"])
def test_weights_and_branching_give_a_feynman_kac_average(branching):
    stages = [
        core.Branch(branching),
        core.Move(lambda rng: rng.normal(), sets="kick"),
        core.Move(lambda x, kick: x + kick),
        core.Weigh(lambda kick, tilt: tilt * kick),
        core.Collect("place", lambda x: [x, x * x]),
    ]
    named = {"fields": {"kick": 0}, "shared": {"tilt": 0.5}}
    outcome = core.run(0.0, stages, **named, rounds=10, walkers=100_000, rng=0)
    assert_estimates(outcome.log_weight, 10 * 0.5**2 / 2, precision=0.02)
    assert_estimates(outcome.means["place"], np.array([5, 35]), precision=0.02)
    assert_estimates(outcome.totals["place"], math.exp(1.25) * np.array([5, 35]), precision=0.04)
    assert outcome.records["place"].shape == (16, 10, 2)
    total = np.logaddexp.reduce(outcome.walkers["log_weight"])
    assert total == pytest.approx(outcome.log_weight.value)


def test_jumps_stop_at_the_end_of_each_step_and_then_sees_each_jump():
    births = tdmc.Jumps(lambda x: [3.0], [[1]])
    stages = [
        core.Step(births, 0.5, then=core.Move(lambda jumps: jumps + 1, sets="jumps")),
        core.Collect("count", lambda x: x[0]),
        core.Collect("time", lambda t: t),
    ]
    outcome = core.run([0], stages, fields={"jumps": 0}, rounds=4, rng=0)
    assert_estimates(outcome.means["count"], 6, precision=0.01)
    assert outcome.means["time"].value == pytest.approx(2)
    assert np.array_equal(outcome.walkers["x"][:, 0], outcome.walkers["jumps"])


def test_a_walker_with_no_rate_left_goes_on_once_it_is_moved():
    decay = tdmc.Jumps(lambda x: [x[0]], [[-1]])
    stages = [
        core.Step(decay, until=lambda x: x[0] > 10),
        core.Move(lambda x: x + 5),
        core.Step(decay, 1),
        core.Collect("left", lambda x: x[0]),
    ]
    outcome = core.run([3], stages, rounds=1, rng=0)
    assert_estimates(outcome.means["left"], 5 / math.e, precision=0.01)


def test_what_was_collected_counts_though_the_replica_then_dies():
    kill = core.Weigh(lambda rng: 0.0 if rng.random() < 0.2 else -np.inf)
    stages = [core.Collect("before", lambda: 1.0), kill]
    outcome = core.run(0.0, stages, rounds=2, walkers=8000, replicas=400, rng=0)
    assert_estimates(outcome.totals["before"], 0.2, precision=0.03)
    assert_estimates(outcome.log_weight, math.log(0.04), precision=0.03)


def test_a_walker_that_has_met_its_condition_stays_where_it_is():
    climb = tdmc.Markov(lambda x, rng: x + 1)
    stages = [core.Step(climb, 30, until=lambda x: x >= 50), core.Collect("time", lambda t: t)]
    fields = {"first": lambda x: x}
    outcome = core.run(lambda rng: rng.integers(60), stages, fields=fields, rounds=1, rng=0)
    first = outcome.walkers["first"]
    assert np.array_equal(outcome.walkers["x"], np.clip(50, first, first + 30))
    assert outcome.walker_steps == np.sum(outcome.walkers["x"] - first)


def put_at_three(population):
    population["x"] = 3.0


@pytest.mark.parametrize("put", [core.Select(put_at_three), core.Move(lambda: 3.0)])
def test_the_force_follows_a_walker_that_was_put_elsewhere(put):
    spring = tdmc.Langevin(lambda x: x * x / 2, temperature=1e-3, friction=1, dt=0.5)
    collect = core.Collect("place", lambda x: x)
    moved = core.run(0.0, [put, core.Step(spring, 0.5), collect], rounds=1, rng=0)
    assert_estimates(moved.means["place"], 3 - 3 * (1 + math.exp(-0.5)) / 16, precision=1e-3)


def swap_on_numba(x, other, rng):
    pair = {0: x, 1: other + rng.normal()}
    while len(pair) < 2 + int(abs(x)):
        pair[len(pair)] = x
    return pair[1], np.array([pair[0], 1.0])[0]


def swap_in_python(x, other, rng):
    return other + rng.normal(), float(str(x))


@tdmc.batched
def swap_batched(x, other, rng):
    return other + rng.normal(size=len(x)), x


@pytest.mark.parametrize(
    ("swap", "path"),
    [
        pytest.param(swap_on_numba, "Numba", marks=pytest.mark.slow),
        pytest.param(swap_in_python, "Python", marks=pytest.mark.slow),
        (swap_batched, "batched"),
    ],
)
@pytest.mark.filterwarnings("ignore::tdmc.SpeedWarning")
def test_a_move_may_set_several_fields_on_every_path(swap, path):
    stages = [core.Move(swap, sets=["x", "other"])]
    outcome = core.run(1.0, stages, fields={"other": 5.0}, rounds=1, walkers=1600, rng=0)
    assert outcome.compilation["stages[0]"].startswith(path)
    assert np.all(outcome.walkers["other"] == 1)
    assert_agrees(*mean_and_error(outcome.walkers["x"]), 5, precision=0.01)


def test_a_result_prints_plots_saves_and_loads(tmp_path):
    stages = [core.Step(WALK, 2), core.Collect("square", lambda x: x * x)]
    outcome = core.run(0.0, stages, shared={"table": np.eye(2)}, rounds=3, rng=0)
    assert_estimates(outcome.means["square"], 6, precision=0.03)
    outcome.save(tmp_path / "outcome.nc")
    loaded = tdmc.load(tmp_path / "outcome.nc")
    assert bits(loaded) == bits(outcome)
    assert "square: total" in repr(loaded)
    assert len(loaded.plot().axes) == 3
    assert outcome.to_xarray()["records.square"].dims == ("replica", "round")


def test_a_checkpoint_notices_an_edited_selection(tmp_path):
    def job(limit, rounds=2):
        def stop(population):
            if population.round > limit:
                population.stop()

        stages = [core.Step(WALK, 1), core.Select(stop)]
        return core.run(0.0, stages, rounds=rounds, checkpoint=tmp_path / "run.nc", rng=0)

    assert bits(job(5)) == bits(job(5))
    with pytest.raises(tdmc.FileError, match=r"stages\[1\]"):
        job(6)


def test_the_budget_ends_an_algorithm_that_never_stops():
    stages = [core.Step(WALK, 1), core.Select(lambda population: None)]
    with pytest.warns(tdmc.BudgetWarning, match="max_seconds=0.3 ended the run when 0 of 16"):
        outcome = core.run(0.0, stages, max_seconds=0.3, rng=0)
    assert not outcome.converged
    assert not outcome.log_weight.converged
    assert outcome.log_weight.stderr == math.inf


def remove_all(population):
    population.resample([], [])


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (core.Weigh(lambda: -np.inf), "Every replica gave 0 for the total weight"),
        (core.Select(remove_all), "Every replica gave 0 for the total weight"),
        (core.Collect("far", lambda x: x > 50), "Every replica gave 0 for far"),
        (core.Weigh(lambda x: 40 * x), "of the 16 replicas carry the total weight"),
    ],
)
def test_an_error_bar_that_cannot_be_trusted_is_doubted(stage, words):
    with pytest.warns(tdmc.SampleSizeWarning, match=words):
        core.run(0.0, [core.Step(WALK, 1), stage], rounds=2, rng=0)


def test_a_weight_beyond_a_float_keeps_its_logarithm():
    stages = [core.Weigh(lambda: -500.0), core.Collect("two", lambda: 2.0)]
    with pytest.warns(tdmc.RoundingWarning, match="total of two"):
        outcome = core.run(0.0, stages, rounds=2, rng=0)
    assert outcome.log_weight.value == pytest.approx(-1000)
    with warnings.catch_warnings(action="ignore"):
        assert outcome.totals["two"].log().value == pytest.approx(math.log(2) - 1000)


def draw_elsewhere(population):
    population["x"] = np.random.default_rng().normal()


def change_in_place(population):
    population["x"][0] = 1


@pytest.mark.parametrize(
    ("stages", "options", "error", "words"),
    [
        ([], {}, tdmc.InputError, "stages must be a list"),
        ([WALK], {}, tdmc.InputError, "stages must be a list"),
        ([core.Step(WALK, 1)], {"rounds": None}, tdmc.InputError, "number of rounds"),
        ([core.Step(WALK, 1.5)], {}, tdmc.InputError, "not a whole number"),
        ([core.Move(lambda y: y)], {}, tdmc.InputError, "named y, which is no field"),
        ([core.Move(lambda x: x, sets="y")], {}, tdmc.InputError, "sets 'y'"),
        ([core.Move(lambda x: [x, x])], {}, tdmc.ModelError, r"returned shape \(2,\)"),
        ([core.Move(lambda x: np.log(x - 1))], {}, tdmc.ModelError, "returned nan"),
        ([core.Move(lambda x: x, sets=["x", "a"])], {"fields": {"a": 0}}, tdmc.InputError, "tuple"),
        ([core.Branch()], {"fields": {"weight": 0}}, tdmc.InputError, "its own use"),
        ([core.Branch()], {"fields": {"a": 0}, "shared": {"a": 1}}, tdmc.InputError, "Two fields"),
        ([core.Branch()], {"shared": {"a": "hot"}}, tdmc.InputError, "must be a number"),
        ([core.Select(lambda walkers: [0])], {}, tdmc.InputError, "would be lost"),
        ([core.Select(lambda p: p.resample([-1], 0))], {}, tdmc.InputError, "must lie from 0"),
        ([core.Select(lambda p: p.resample(p["x"] > 0, 0))], {}, tdmc.InputError, "flatnonzero"),
        ([core.Select(lambda p: p.resample([0], [0, 0]))], {}, tdmc.InputError, "of shape"),
        ([core.Select(draw_elsewhere)], {}, tdmc.ModelError, "a generator of its own"),
        ([core.Move(lambda t: t)], {}, tdmc.InputError, "only a Step advances"),
        (
            [core.Step(tdmc.Jumps(lambda x: [1.0], [1]), until=lambda t: t > 2)],
            {},
            tdmc.InputError,
            "overshoot",
        ),
        (
            [core.Step(tdmc.SDE(lambda x, k=1.0: k, 1, dt=1), 1)],
            {"shared": {"k": 5}},
            tdmc.InputError,
            "Write the step as a Move",
        ),
        ([core.Select(change_in_place)], {}, ValueError, "read-only"),
        (
            [core.Select(lambda p: p.resample(np.repeat(np.arange(len(p)), 9), 0))],
            {"max_population": 5000},
            tdmc.PopulationError,
            "max_population",
        ),
    ],
)
def test_a_mistake_is_named(stages, options, error, words):
    with pytest.raises(error, match=words):
        core.run(0.0, stages, **({"rounds": 2, "rng": 0} | options))
