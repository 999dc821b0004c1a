"""A run that is short of time gives what it has, and one that is short of memory is refused."""

import warnings

import jobs
import numpy as np
import pytest
from jobs import JOBS, bits

import tdmc

TIMED = ["families", "controlled", "growth_rate"]
SCALE = {"families": 1, "controlled": 1, "growth_rate": 10}  # some million walker-steps each


@pytest.fixture(autouse=True)
def _a_clock_that_counts_steps(monkeypatch):
    jobs.count_time_in_steps(monkeypatch)


def run(name, **options):
    return JOBS[name](SCALE[name], workers=1, **options)


def out_of_time(name, seconds, **options):
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        found = run(name, max_seconds=seconds, **options)
    (message,) = (str(each.message) for each in caught if each.category is tdmc.BudgetWarning)
    assert f"max_seconds={seconds:g} ended the run" in message
    assert message in found.warnings
    assert not found.converged
    return found, message


@pytest.mark.parametrize("name", TIMED)
def test_half_of_the_time_gives_a_rougher_estimate_and_enough_advice(name):
    whole = run(name)
    half, message = out_of_time(name, whole.walker_steps / 2e6)
    assert 0.3 < half.walker_steps / whole.walker_steps < 0.6
    assert np.all(abs(half.value - whole.value) < 4 * half.stderr)
    assert np.all(half.stderr < 3 * whole.stderr)

    advised = float(message.split("It needs about max_seconds=")[1].rstrip("."))
    assert advised < 2 * whole.walker_steps / 1e6
    enough = run(name, max_seconds=advised)
    assert enough.converged
    assert bits(enough) == bits(whole)


@pytest.mark.parametrize("name", TIMED)
def test_no_time_at_all_gives_no_number(name):
    found, _ = out_of_time(name, 1e-6)
    assert np.isnan(found.value).all()
    assert np.isinf(found.stderr).all()


@pytest.mark.parametrize("name", TIMED)
def test_repeated_calls_end_with_the_bits_of_one_long_call(name, tmp_path):
    whole = run(name)
    seconds = whole.walker_steps / 3e6
    path = tmp_path / "run.nc"
    found, message = out_of_time(name, seconds, checkpoint=path)
    assert "repeat the call" in message
    assert not tdmc.load(path).converged
    for _ in range(4):
        with warnings.catch_warnings(action="ignore", category=tdmc.AccuracyWarning):
            found = run(name, max_seconds=seconds, checkpoint=path)
    assert found.converged
    assert found.walker_steps == whole.walker_steps
    assert bits(found) == bits(whole)


@pytest.mark.parametrize("name", TIMED)
@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1 h"])
def test_a_bad_time_is_refused_by_name(name, seconds):
    with pytest.raises(tdmc.InputError, match="max_seconds"):
        run(name, max_seconds=seconds)


@pytest.mark.parametrize("name", [*TIMED, "assimilate", "ground_state", "variational"])
def test_more_walkers_than_memory_holds_are_refused_by_name(name):
    with pytest.raises(tdmc.InputError, match=r"walkers=1,000,000,000,000,000 .*GB") as caught:
        JOBS[name](walkers=10**15)
    assert isinstance(caught.value, MemoryError)
