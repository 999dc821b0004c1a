"""`max_seconds` on the quantum jobs. What is asserted holds however fast the machine is."""

import math
import re

import jobs
import numpy as np
import pytest

import tdmc

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
NO_TIME = 1e-9


def ever_longer(job, **options):
    """Calls with budgets that grow slowly, so that some end in each part of the work."""
    for k in range(40):
        yield job(max_seconds=0.01 * 1.5**k, **options)


def assert_unknown(estimate, shape=()):
    assert np.shape(estimate.value) == shape
    assert np.isnan(estimate.value).all()
    assert np.isposinf(estimate.stderr).all()
    assert not estimate.converged


def test_time_runs_out_in_the_pilot(tmp_path):
    observables = {"pair": lambda x: np.array([x, x * x])}
    with pytest.warns(tdmc.BudgetWarning, match="max_seconds=1e-09 .* pilot.*Try max_seconds="):
        found = jobs.ground_state(dt=None, observables=observables, max_seconds=NO_TIME)
    assert_unknown(found.energy)
    assert_unknown(found.observables["pair"], (2,))
    assert not found.converged
    assert found.duration == 0
    assert repr(found).startswith("Energy unknown  (")
    assert found.plot().axes
    found.save(tmp_path / "found.nc")
    assert repr(tdmc.load(tmp_path / "found.nc")) == repr(found)
    with pytest.raises(tdmc.InputError, match="too short"):
        found.density("pair")
    with pytest.raises(tdmc.InputError, match="no energy"):
        tdmc.extrapolate([found, found])


def test_with_no_time_a_call_reports_what_its_checkpoint_has(tmp_path):
    options = {"observables": None, "checkpoint": tmp_path / "run.nc"}
    with pytest.raises(tdmc.InputError, match="far too short"):
        jobs.ground_state(duration=0.1, **options)  # this leaves the pilot, and no more
    with pytest.warns(tdmc.BudgetWarning, match="ended the run at time 0 of 1e"):
        found = jobs.ground_state(duration=1e9, max_seconds=NO_TIME, **options)
    assert_unknown(found.energy)
    assert found.duration == 0

    earlier = jobs.ground_state(duration=20, **options)
    # Repeating a call that did nothing would not help, so that is not advised.
    with pytest.warns(tdmc.BudgetWarning, match=r"at time 20 of 1e.*max_seconds=[\d.e]+\.$"):
        found = jobs.ground_state(duration=1e9, max_seconds=NO_TIME, **options)
    assert not found.converged
    assert found.duration == pytest.approx(20)
    assert found.energy.value == earlier.energy.value


def test_a_run_that_is_cut_short_is_the_run_of_the_duration_that_it_reports():
    calls = ever_longer(jobs.ground_state, dt=0.1, duration=1e9)
    found = next(each for each in calls if each.duration > 200)
    assert not found.converged
    assert not found.energy.converged
    assert not found.observables["square"].converged
    needed = re.search(r"ended the run at time .* needs about max_seconds=(\S+)\.", repr(found))
    assert float(needed[1]) > 100
    whole = jobs.ground_state(dt=0.1, duration=found.duration)
    assert whole.converged
    np.testing.assert_array_equal(found.trace, whole.trace)
    assert (found.energy.value, found.energy.stderr) == (whole.energy.value, whole.energy.stderr)


def test_every_time_step_gets_as_far_and_none_asks_for_a_longer_duration():
    calls = ever_longer(jobs.ground_state, duration=1e9)
    found = next(each for each in calls if not math.isnan(each.energy.value))
    short, long = found.by_step
    assert found.duration == short.duration == pytest.approx(long.duration, abs=long.dt)
    assert not any(each.converged for each in (found, found.energy, short, long))
    assert "duration" not in " ".join(found.warnings)
    assert not tdmc.extrapolate([short, long]).converged


def test_a_variational_run_with_no_time():
    with pytest.warns(tdmc.BudgetWarning, match="max_seconds=1e-09 .*Try max_seconds="):
        found = jobs.variational(max_seconds=NO_TIME)
    assert_unknown(found.energy)
    assert not found.converged
    assert found.params == {"a": 1}


@pytest.mark.parametrize(("job", "scale"), [(jobs.ground_state, 2), (jobs.variational, 20)])
def test_repeated_calls_end_with_the_bits_of_one(job, scale, tmp_path):
    whole = job(scale)
    options = {"scale": scale, "checkpoint": tmp_path / "run.nc"}
    assert not job(max_seconds=NO_TIME, **options).converged
    for found in ever_longer(job, **options):
        if found.converged:
            break
        assert "max_seconds" in found.warnings[0]
    assert jobs.bits(found) == jobs.bits(whole)
    assert found.walker_steps == whole.walker_steps
    assert found.warnings == whole.warnings
