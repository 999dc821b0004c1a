"""A run that is stopped and resumed gives the bits of one that was not."""

import argparse
import dataclasses
import errno
import os
import shutil
import signal
import time
import types

import jobs
import numpy as np
import pandas as pd
import pytest
from harness import STORED
from jobs import JOBS, bits

import tdmc
from tdmc._cli.main import main
from tdmc._engine import families, pace
from tdmc._run import dispatch
from tdmc._run.progress import Progress
from tdmc._storage import netcdf


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


def interrupted(job, path, monkeypatch, after, **options):
    """Run a job until Ctrl-C comes, at its `after`th report of progress. Whether it came."""
    advance, calls = Progress.advance, iter(range(10**9))

    def advance_or_stop(*args):
        advance(*args)
        if next(calls) == after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", advance_or_stop)
        patch.setattr(pace, "FIRST_OPERATIONS", 1)
        patch.setattr(pace.Pace, "lap", lambda *args, **options: None)
        patch.setattr(dispatch, "PIECE_SECONDS", 1e-9)
        patch.setattr(dispatch, "PIECES_PER_SECOND", 1e9)
        try:
            job(checkpoint=path, workers=1, **options)
        except KeyboardInterrupt:
            return True
    return False


@pytest.mark.parametrize("name", JOBS)
def test_ctrl_c_saves_and_the_same_call_resumes(name, path, monkeypatch, capsys):
    stops = 0
    for after in (20, 60, 150, 1000):
        if not interrupted(JOBS[name], path, monkeypatch, after):
            break
        stops += 1
        assert main(["show", str(path), "--plot", str(path.with_suffix(".png"))]) == 0
        assert "not finished" in capsys.readouterr().out
    assert stops >= 2
    expected = bits(JOBS[name]())
    assert bits(JOBS[name](checkpoint=path)) == expected == bits(tdmc.load(path))


# At these scales each job takes about a second, and so outlasts the first kill.
LONG_ENOUGH = {
    "families": 100,
    "controlled": 80,
    "probability": 40,
    "passage_time": 16,
    "assimilate": 80,
    "ground_state": 8,
    "simulate": 16,
    "fit": 10,
    "posterior": 3,
    "variational": 30,
    "growth_rate": 250,
    "algorithm": 100,
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_kill_9(name, path):
    scale = LONG_ENOUGH[name]
    found, kills, torn = jobs.killed_and_resumed(name, path, scale, [0.25, 0.1])
    assert found == bits(JOBS[name](scale))
    assert kills
    assert torn or kills < 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(number, path):
    process = jobs.launch("ground_state", path, 5000)
    while not path.exists() or "scales" not in netcdf.read(path).journal:
        time.sleep(0.02)
    sent = time.time()
    process.send_signal(number)
    process.communicate()
    assert process.returncode in (-number, 128 + number)
    assert netcdf.read(path).notes["status"]["saved"] > sent


def count_families(monkeypatch):
    counted, original = [], families.follow
    monkeypatch.setattr(
        families, "follow", lambda *args: (counted.append(len(args[2])), original(*args))[1]
    )
    return counted


def test_more_walkers_extend_a_finished_run(path, monkeypatch):
    expected = bits(jobs.families(1.5))
    jobs.families(checkpoint=path)
    counted = count_families(monkeypatch)
    assert bits(jobs.families(1.5, checkpoint=path)) == expected
    assert sum(counted) == 10_000


@pytest.mark.parametrize("name", ["probability", "passage_time"])
def test_a_tighter_rtol_keeps_what_was_learned_and_sampled(name, path, monkeypatch):
    first = JOBS[name](checkpoint=path)
    counted = count_families(monkeypatch)
    assert bits(JOBS[name](checkpoint=path)) == bits(first)
    repeated = sum(counted)
    second = JOBS[name](checkpoint=path, rtol=0.03)
    assert second.stderr <= 0.03 * second.value
    np.testing.assert_array_equal(second.importance.values, first.importance.values)
    if name == "probability":
        np.testing.assert_array_equal(second.samples[: len(first.samples)], first.samples)
        assert sum(counted) - 2 * repeated < len(second.samples) - len(first.samples) / 2


@pytest.mark.parametrize("name", ["ground_state", "assimilate"])
def test_a_longer_duration_or_more_rows_extend_a_finished_run(name, path):
    JOBS[name](checkpoint=path)
    assert bits(JOBS[name](2, checkpoint=path)) == bits(JOBS[name](2))
    with pytest.raises(tdmc.FileError, match=r"only grow|only be added"):
        JOBS[name](checkpoint=path)
    assert bits(tdmc.load(path)) == bits(JOBS[name](2))


def test_an_unseeded_run_resumes_with_its_own_seed(path):
    assert bits(jobs.families(rng=None, checkpoint=path)) == bits(
        jobs.families(rng=None, checkpoint=path)
    )


def test_a_batched_step_resumes_with_the_same_draws(path, monkeypatch):
    def job(**options):
        chain = tdmc.Markov(tdmc.batched(lambda x, rng: x + rng.normal(size=x.shape)))
        return tdmc.expectation(chain, 0.0, np.square, horizon=40, walkers=5000, rng=0, **options)

    assert interrupted(job, path, monkeypatch, 8)
    assert bits(job(checkpoint=path)) == bits(job())


def crossing(path, dynamics=None, start=-1, level=1, **options):
    options = {"hits": lambda x: x >= level, "horizon": 6, "walkers": 2000, "rng": 0} | options
    options.setdefault("log_importance", lambda x: 4 * (np.clip(x, -1, 0) ** 2 - 1) ** 2)
    return tdmc.probability(dynamics or jobs.well(), start, checkpoint=path, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 8}, "horizon is 6.0 there, and 8.0 here"),
        ({"rng": 1}, "rng is different"),
        ({"start": -0.9}, "start is -1.0 there"),
        ({"level": 1.01}, "hits is different"),
        ({"branching": "plain"}, "branching rule is 'ticketed' there"),
        ({"log_importance": None}, "log_importance is given there, and None here"),
        ({"dynamics": tdmc.Langevin(np.cos, temperature=0.05, dt=0.02)}, "potential is different"),
        ({"dynamics": tdmc.Langevin(np.cos, temperature=0.06, dt=0.02)}, "temperature is 0.05"),
    ],
)
def test_another_model_or_setting_is_refused_by_name(change, message, path):
    crossing(path)
    before = path.read_bytes()
    with pytest.raises(tdmc.FileError, match=message):
        crossing(path, **change)
    assert path.read_bytes() == before


class Target:
    def __init__(self, level):
        self.level = level

    def reached(self, x):
        return x >= self.level


def in_dict(level):
    settings = {"level": level}
    return lambda x: x >= settings["level"]


def in_array(level):
    corners = np.array([level - 1, 1.1 - level])
    return lambda x: x >= 1 + corners[0]


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float


class Hidden:
    def __init__(self, level):
        self._level = level

    @property
    def level(self):
        return self._level


def held_by(holder):
    def make(level):
        settings = holder(level=level)
        return lambda x: x >= settings.level

    return make


@pytest.mark.parametrize(
    "make",
    [
        in_dict,
        in_array,
        lambda k: Target(k).reached,
        lambda k: lambda x, *, k=k: x >= k,
        *map(held_by, [argparse.Namespace, types.SimpleNamespace, Slotted, Hidden]),
        held_by(lambda level: type("Settings", (), {"level": level})),
        held_by(lambda level: type("Derived", (type("Base", (), {"level": level}),), {})()),
        held_by(lambda level: pd.Series({"level": level})),
        held_by(lambda level: pd.Series({"level": level, "note": "mixed"})),
    ],
)
def test_a_distant_threshold_is_noticed_wherever_it_is_kept(make, path):
    assert bits(crossing(path, hits=make(1.0))) == bits(crossing(path, hits=make(1.0)))
    with pytest.raises(tdmc.FileError, match="hits is different"):
        crossing(path, hits=make(1.1))


def test_observables_must_keep_their_order(path):
    crossing(path, observables={"a": abs, "b": np.square})
    with pytest.raises(tdmc.FileError, match="observables is"):
        crossing(path, observables={"b": np.square, "a": abs})


def test_other_files_are_refused_and_left_alone(path):
    jobs.assimilate(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(tdmc.FileError, match="job is 'assimilate' there"):
        crossing(path)
    with pytest.raises(tdmc.FileError, match="observations"):
        jobs.assimilate(observations=jobs.data(100) + 0.01, checkpoint=path)
    assert path.read_bytes() == before
    for make, message in [
        (crossing(None).save, "not a checkpoint"),
        (lambda p: p.write_text("notes"), "not a whole"),
    ]:
        make(path)
        before = path.read_bytes()
        with pytest.raises(tdmc.FileError, match=message):
            crossing(path)
        assert path.read_bytes() == before
    with pytest.raises(tdmc.FileError, match="Cannot write"):
        crossing(path.parent / "missing" / "run.nc")


def full(file):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_run(path, monkeypatch):
    jobs.families(checkpoint=path)
    before = path.read_bytes()

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert bits(jobs.families(2, checkpoint=path)) == bits(jobs.families(2))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def online(**options):
    options = {"observe": tdmc.Gaussian(0.4), "lag": 2, "walkers": 50, "rng": 0} | options
    return tdmc.Filter(jobs.well(), -1, time_unit="day", **options)


DAYS = pd.date_range("2024-03-28", periods=9, tz="Europe/Paris")


def test_an_online_filter_is_saved_and_restored(path):
    unbroken = online()
    for day, value in zip(DAYS, jobs.data(9), strict=True):
        restored = online(checkpoint=path, rng=None if path.exists() else 0)
        assert restored.update(day, value).mean == unbroken.update(day, value).mean
    unbroken.save(path)
    restored = online(checkpoint=path)
    assert restored.log_likelihood == unbroken.log_likelihood
    assert restored.smoothed()[0].mean == unbroken.smoothed()[0].mean
    with pytest.raises(tdmc.FileError, match=r"std is 0\.4 there"):
        online(checkpoint=path, observe=tdmc.Gaussian(0.5))


def test_an_online_filter_that_cannot_save_warns_and_goes_on(path, monkeypatch):
    with pytest.raises(tdmc.FileError, match="no such folder"):
        online(checkpoint=path / "filter.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert online(checkpoint=path).update(1, -1.0).mean == online().update(1, -1.0).mean


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize(("folder", "name"), jobs.STORED_JOBS)
def test_an_unfinished_checkpoint_of_each_format_resumes(folder, name, path):
    """These files must never be written anew: they stand for those that users hold."""
    shutil.copy(STORED / folder / f"{name}-checkpoint.nc", path)
    done = netcdf.read(path).journal
    found, expected = (
        JOBS[name](checkpoint=path, **jobs.SMALL[name]),
        tdmc.load(STORED / folder / f"{name}.nc"),
    )
    assert done
    assert done.keys() <= netcdf.read(path).journal.keys()
    if name == "assimilate":
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.5)
    elif name == "simulate":
        assert found.states.mean() == pytest.approx(expected.states.mean(), abs=0.02)
    elif name == "fit":
        low, high = expected.interval("error", 0.5)
        assert low < found.params["error"] < high
    elif name == "posterior":
        draws = expected.samples["error"]
        assert found.samples["error"].mean() == pytest.approx(draws.mean(), abs=draws.std())
    else:
        found, expected = (getattr(result, "energy", result) for result in (found, expected))
        assert np.all(abs(found.value - expected.value) < 4 * expected.stderr)


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_a_filter_of_each_format_is_restored(folder):
    restored = online(checkpoint=STORED / folder / "filter-checkpoint.nc")
    assert restored.time == 2
    assert restored.forecast(1).mean == pytest.approx(-1, abs=0.2)


def test_an_online_filter_with_a_likelihood_of_its_own_is_restored(path):
    options = {"observe": lambda x, y: -((y - x) ** 2), "walkers": 100, "checkpoint": path}
    first = tdmc.Filter(jobs.well(), -1, **options)
    first.update(0.2, -0.5)
    assert tdmc.Filter(jobs.well(), -1, **options).mean == first.mean
