"""Filters and simulations that run out of time, or would not fit in memory."""

import tracemalloc
import warnings

import jobs
import numpy as np
import pandas as pd
import pytest

import tdmc
from tdmc._jobs.filtering import batch, particles
from tdmc._run import budget, pieces

WALK = tdmc.SDE(np.negative, 1, dt=0.1)
OBSERVE = tdmc.Gaussian(1)


def assert_usable(result, path):
    assert not result.converged
    assert "Unconverged" in repr(result)
    result.save(path)
    loaded = tdmc.load(path)
    assert not loaded.converged
    assert jobs.bits(loaded) == jobs.bits(result)
    assert result.plot().axes


@pytest.mark.parametrize("wrap", [np.array, pd.Series])
def test_a_filter_with_no_time_has_no_rows(wrap, tmp_path):
    data = wrap(jobs.data(100_000))
    with pytest.warns(tdmc.BudgetWarning, match="max_seconds=1e-09 .* 0 of 100,000 rows"):
        result = jobs.assimilate(observations=data, paths=2, max_seconds=1e-9)
    assert len(result.mean) == len(result.smoothed_mean) == len(result.quantiles[0.5]) == 0
    assert result.plot(observations=data).axes
    assert_usable(result, tmp_path / "filtered.nc")


def test_a_simulation_with_no_time_has_no_paths(tmp_path):
    with pytest.warns(tdmc.BudgetWarning, match="max_seconds=1e-09 .* 0 of 100,000 paths"):
        result = jobs.simulate(max_seconds=1e-9)
    assert result.states.shape == result.observations.shape == (0, 2)
    assert_usable(result, tmp_path / "simulation.nc")


def time_ends_after(monkeypatch, count):
    """Whatever the clock says. A piece is 10 rows of a filter, or a batch of paths."""
    taken = []
    take = pieces.Agenda.take
    monkeypatch.setattr(pieces.Agenda, "take", lambda *a: taken.append(take(*a)))
    monkeypatch.setattr(pieces.Agenda, "_size", lambda *_: 1)
    monkeypatch.setattr(budget.Budget, "seconds_left", lambda _: 1e3 if len(taken) < count else -1)
    monkeypatch.setattr(pieces._Limited, "should_pause", lambda _: False)
    follow = particles.Particles.follow
    monkeypatch.setattr(
        particles.Particles,
        "follow",
        lambda self, rows, part, *a: follow(self, rows, part[:10], *a),
    )


def test_a_filter_gives_its_first_rows_and_goes_on(monkeypatch, tmp_path):
    whole = jobs.assimilate()
    options = {"checkpoint": tmp_path / "checkpoint.nc", "max_seconds": 1000}
    with monkeypatch.context() as patch:
        time_ends_after(patch, 3)
        with pytest.warns(tdmc.BudgetWarning, match="30 of 100 rows.*needs about max_seconds="):
            part = jobs.assimilate(**options)
    np.testing.assert_array_equal(part.mean, whole.mean[:30])
    assert part.log_likelihood == pytest.approx(whole.log_likelihoods[:30].sum())
    assert part.plot(observations=jobs.data(100)).axes
    assert_usable(part, tmp_path / "filtered.nc")
    resumed = jobs.assimilate(**options)
    assert resumed.converged
    assert jobs.bits(resumed) == jobs.bits(whole)


def test_a_simulation_gives_its_first_paths_and_goes_on(monkeypatch, tmp_path):
    whole = jobs.simulate(0.1)
    options = {"checkpoint": tmp_path / "checkpoint.nc", "max_seconds": 1000, "workers": 1}
    with monkeypatch.context() as patch:
        time_ends_after(patch, 3)
        with pytest.warns(tdmc.BudgetWarning, match="3,000 of 10,000 paths.*needs about"):
            part = jobs.simulate(0.1, **options)
    np.testing.assert_array_equal(part.states, whole.states[:3000])
    assert jobs.bits(jobs.simulate(0.1, **options)) == jobs.bits(whole)


def whole_series(**options):
    return tdmc.assimilate(WALK, 0, jobs.data(6), observe=OBSERVE, rng=0, workers=1, **options)


def online(**options):
    return tdmc.Filter(WALK, 0, observe=OBSERVE, **options).update(1, 0.5)


def likelihood(**options):
    return tdmc.Likelihood(WALK, 0, jobs.data(6), observe=OBSERVE, **options)()


@pytest.mark.parametrize(
    ("call", "options", "named"),
    [
        (whole_series, {"walkers": 10**13}, "walkers=10,000,000,000,000 needs"),
        (online, {"walkers": 10**13}, "walkers=10,000,000,000,000 needs"),
        (likelihood, {"walkers": 10**13}, "walkers=10,000,000,000,000 needs"),
        (whole_series, {"lag": 10**11}, "walkers=10,000 with lag=100,000,000,000 needs"),
        (online, {"lag": 10**11}, "walkers=10,000 with lag=100,000,000,000 needs"),
    ],
)
def test_a_filter_too_large_for_memory_is_refused_by_its_options(call, options, named):
    with pytest.raises(tdmc.InputError, match=f"{named} about .* GB.*times smaller"):
        call(**options)


@pytest.mark.parametrize("saved", [{}, {"max_seconds": 1e6}])
@pytest.mark.parametrize("options", [{"walkers": 200_000}, {"walkers": 20_000, "lag": 100}])
def test_a_filter_asks_for_about_the_memory_that_it_takes(options, saved, monkeypatch):
    asked = []
    for module in batch, particles:
        monkeypatch.setattr(module, "require_memory", lambda count, **_: asked.append(8 * count))
    with warnings.catch_warnings(action="ignore", category=tdmc.DegeneracyWarning):
        whole_series(**options | {"walkers": 10})  # compiling takes memory too
        tracemalloc.start()
        try:
            whole_series(**options, **saved)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert 0.8 < peak / max(asked) < 1.5
    if not saved:
        assert peak < 1.5 * 8 * options["walkers"] * (16 + options.get("lag", 0))
