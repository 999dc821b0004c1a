"""The work in a checkpoint of an earlier format is used, and is not done again."""

import shutil
from collections import defaultdict

import jobs
import numpy as np
import pytest
from harness import STORED
from jobs import JOBS, bits

import tdmc
from tdmc._cli.main import main
from tdmc._run import checkpoint
from tdmc._run.pieces import Agenda
from tdmc._storage import netcdf

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
# Format 1 steered a rare event in another way, so that is learned afresh.
REUSED = [case for case in jobs.STORED_JOBS if case != ("format-1", "probability")]


def stored_units(path):
    return {
        name: {unit for first, count, _ in entry["pieces"] for unit in range(first, first + count)}
        for name, entry in checkpoint.read(path).journal.items()
    }


def watch_units(monkeypatch):
    """By the name of each task: the units that were done, and those that the job was given."""
    done, given = defaultdict(set), defaultdict(set)
    take, work = Agenda.take, Agenda.work

    def watched_take(agenda, answer):
        done[agenda.name].update(answer.piece.units)
        take(agenda, answer)

    def watched_work(agenda):
        found = work(agenda)
        given[agenda.name].update(unit for piece in found.pieces for unit in piece.units)
        return found

    monkeypatch.setattr(Agenda, "take", watched_take)
    monkeypatch.setattr(Agenda, "work", watched_work)
    return done, given


@pytest.mark.parametrize(("folder", "name"), REUSED)
def test_every_stored_unit_is_used_and_none_is_done_again(folder, name, tmp_path, monkeypatch):
    path = shutil.copy(STORED / folder / f"{name}-checkpoint.nc", tmp_path)
    stored = stored_units(path)
    done, given = watch_units(monkeypatch)
    found = JOBS[name](checkpoint=path, **jobs.SMALL[name])
    assert stored
    assert done or name == "simulate"  # which was stopped after its last unit
    for task, units in stored.items():
        assert units, task
        assert units <= given[task], task
        assert not units & done[task], task

    # The file is now of today's format, and holds the whole of the work.
    assert netcdf.read(path).format == netcdf.FORMAT
    done.clear()
    again = JOBS[name](checkpoint=path, **jobs.SMALL[name])
    assert not done.keys() & stored.keys()
    assert bits(again) == bits(found) == bits(tdmc.load(path))


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_a_filters_stored_rows_keep_their_meaning(folder, tmp_path):
    """Those formats knew the figures of a row only by their places."""
    path = shutil.copy(STORED / folder / "assimilate-checkpoint.nc", tmp_path)
    options = jobs.SMALL["assimilate"]
    rows = len(stored_units(path)["track"]) - options["lag"]
    found = jobs.assimilate(checkpoint=path, **options).to_xarray()
    expected = tdmc.load(STORED / folder / "assimilate.nc").to_xarray()
    moments = "mean", "std", "smoothed_mean", "smoothed_std", "quantiles.0.5"
    for name in (*moments, "effective_size", "log_likelihoods"):
        np.testing.assert_allclose(found[name][:rows], expected[name][:rows], err_msg=name)


@pytest.mark.parametrize(("folder", "name"), jobs.STORED_JOBS)
def test_a_stored_checkpoint_is_shown(folder, name, capsys):
    assert main(["show", str(STORED / folder / f"{name}-checkpoint.nc")]) == 0
    shown = capsys.readouterr().out
    assert "not finished" in shown
    has_no_estimate = "controlled", "growth_rate", "passage_time", "simulate", "variational"
    assert ("No estimate yet" if name in has_no_estimate else "So far: ") in shown
