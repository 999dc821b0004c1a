"""A fit or a posterior that runs out of time gives what it has, and can go on from there."""

import itertools
import math
import warnings
from types import SimpleNamespace

import jobs
import linear
import numpy as np
import pytest
from scipy import stats

import tdmc
from tdmc._jobs.inference import maximisation
from tdmc._run import budget, pieces


@pytest.fixture(autouse=True)
def counted_time(monkeypatch):
    """A second passes whenever the clock is read, so a budget ends at the same place anywhere."""
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(pieces, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(pieces.Agenda, "_size", lambda *_: 1)
    monkeypatch.setattr(pieces._Limited, "should_pause", lambda self: self.walker_steps > 2e5)


def cut_short(job, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = job(*arguments, workers=1, **options)
    said = [str(each.message) for each in caught if each.category is tdmc.BudgetWarning]
    assert len(said) == (0 if result.converged else 1)
    assert all(f"max_seconds={options['max_seconds']:g} ended" in text for text in said)
    assert all(text in result.warnings for text in said)
    return result


def assert_usable(result, path):
    assert "Unconverged" in repr(result)
    result.save(path)
    loaded = tdmc.load(path)
    assert not loaded.converged
    assert repr(loaded) == repr(result)
    assert jobs.bits(loaded) == jobs.bits(result)
    assert result.plot().axes


def test_a_fit_with_no_time_gives_its_start(tmp_path):
    likelihood = linear.autoregression(2000, walkers=500_000)[0]
    best = cut_short(tdmc.fit, likelihood, linear.BOUNDS, max_seconds=1e-9)
    assert best.params == pytest.approx(linear.TRUTH)
    assert math.isnan(best.log_likelihood.value)
    assert not best.log_likelihood.converged
    assert_usable(best, tmp_path / "fit.nc")
    with pytest.raises(tdmc.InputError, match="max_seconds"):
        best.interval("noise")


def test_a_posterior_with_no_time_has_no_draws(tmp_path):
    likelihood = linear.autoregression(2000, walkers=500_000)[0]
    drawn = cut_short(tdmc.posterior, likelihood, {"level": stats.norm()}, max_seconds=1e-9)
    assert drawn.samples["level"].shape == (4, 0)
    assert_usable(drawn, tmp_path / "drawn.nc")
    with pytest.raises(tdmc.InputError, match="max_seconds"):
        drawn.interval("level")


def in_short_calls(job, path, seconds):
    """The result of each call that was cut short. The last call must match a whole run."""
    found = []
    for _ in range(100):
        result = cut_short(job, checkpoint=path, max_seconds=seconds)
        if result.converged:
            whole = job()
            assert jobs.bits(result) == jobs.bits(whole)
            assert (result.walker_steps, result.warnings) == (whole.walker_steps, whole.warnings)
            return found
        found.append(result)
    raise AssertionError("The calls make no headway.")


def test_short_fits_end_as_one_long_one(tmp_path):
    found = in_short_calls(jobs.fit, tmp_path / "checkpoint.nc", 600)
    climbing = [each for each in found if "while it climbed" in each.warnings[0]]
    assert climbing
    for each in climbing:
        heights, errors = np.concatenate(each.traces).T
        assert each.params["error"] == pytest.approx(errors[np.argmax(heights)])
    assert_usable(climbing[0], tmp_path / "fit.nc")


def test_a_fit_with_no_time_for_its_profiles_has_its_maximum(monkeypatch):
    def out_of_time(*_):
        raise budget.OutOfBudgetError

    whole = jobs.fit()
    monkeypatch.setattr(maximisation, "find_profiles", out_of_time)
    unprofiled = cut_short(jobs.fit, max_seconds=1e9)
    assert "not the profiles" in unprofiled.warnings[0]
    assert unprofiled.params == whole.params
    assert unprofiled.log_likelihood.stderr < 0.2
    assert unprofiled.interval("error") == pytest.approx(whole.interval("error"), rel=0.1)


def test_short_posteriors_end_as_one_long_one(tmp_path):
    path = tmp_path / "checkpoint.nc"
    found = in_short_calls(jobs.posterior, path, 600)
    whole = tdmc.load(path).samples["error"]
    counts = [each.samples["error"].shape[1] for each in found]
    assert counts == sorted(counts)
    assert counts[0] == 0 < counts[-1] < 300
    for each, count in zip(found, counts, strict=True):
        np.testing.assert_array_equal(each.samples["error"], whole[:, :count])
    assert f"{counts[-1]} of 300 draws. It needs about max_seconds=" in found[-1].warnings[0]
    assert_usable(found[-1], tmp_path / "drawn.nc")
    # A call with no time at all still has the draws of the earlier ones.
    longer = cut_short(jobs.posterior, 2, checkpoint=path, max_seconds=500)
    again = cut_short(jobs.posterior, 2, checkpoint=path, max_seconds=1e-9)
    assert again.samples["error"].shape[1] >= longer.samples["error"].shape[1] > 300
