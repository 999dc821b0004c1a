"""How the calibration judges, stores and compares runs. The jobs here are stand-ins."""

import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import calibration
import pytest
from calibrating import comparison, records
from calibrating.outcomes import CRASHED, FAILED, RIGHT, WARNED, WRONG, Reading, Run
from calibrating.problems import ROWS
from calibrating.problems.filters import read_filter
from calibrating.problems.rows import estimate_of
from calibrating.running import attempt

import tdmc


def stand_in(value=1.0, stderr=0.1, warning=None, error=None, **more):
    def job(**options):
        if warning:
            warnings.warn("Take care.", warning, stacklevel=1)
        if error:
            raise error
        return tdmc.Estimate(value=value, stderr=stderr, walker_steps=10, **more)

    return lambda draw: estimate_of(1.0, job)


@pytest.mark.parametrize(
    ("row", "outcome", "covers"),
    [
        (stand_in(1.19), RIGHT, True),
        (stand_in(1.39), RIGHT, False),
        (stand_in(0.59), WRONG, False),
        (stand_in(0.0, stderr=0.0), WRONG, False),
        (stand_in(math.nan), WRONG, False),
        (stand_in(5.0, warning=tdmc.SpeedWarning), WRONG, False),
        (stand_in(5.0, warning=tdmc.AccuracyWarning), WARNED, None),
        (stand_in(converged=False), WARNED, None),
        (stand_in(stderr=math.inf), WARNED, None),
        (stand_in(error=tdmc.PopulationError("All died.")), FAILED, None),
        (stand_in(error=ValueError("A bug.")), CRASHED, None),
    ],
)
def test_outcomes(row, outcome, covers, monkeypatch, tmp_path):
    monkeypatch.setitem(ROWS, "made_up", row)
    records.append(tmp_path / "runs", attempt("made_up", 0))
    (run,) = records.read(tmp_path / "runs")
    assert (run.outcome, run.covers) == (outcome, covers)


def test_a_filter_is_judged_by_a_tolerance_until_it_has_an_error_bar():
    exact = SimpleNamespace(log_likelihood=-10.0, mean=0.0, std=1.0)

    def verdicts(**found):
        return [reading.is_right for reading in read_filter(exact, SimpleNamespace(**found))]

    assert verdicts(log_likelihood=-11.9, mean=[0.6, 0]) == [True, False]
    assert verdicts(log_likelihood=-12.1, mean=[0.4, 9]) == [False, True]
    errors = {"log_likelihood_error": 0.1, "mean_error": [0.2, 0.01]}
    assert verdicts(log_likelihood=-11.9, mean=[0.6, 0], **errors) == [False, True]


def test_an_output_resumes_after_a_cut_to_the_runs_of_an_unbroken_one(
    monkeypatch, tmp_path, capsys
):
    def row(draw):
        exact = draw.normal()
        return estimate_of(
            exact, lambda rng, **_: tdmc.Estimate(value=rng.normal(exact), stderr=1, walker_steps=1)
        )

    def outputs(path):
        return [replace(run, seconds=0) for run in records.read(path)]

    monkeypatch.setitem(ROWS, "made_up", row)
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    calibration.main(["made", "--seeds", "3:8", "--output", str(whole)])
    assert len({run.readings[0].exact for run in outputs(whole)}) == 5
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    capsys.readouterr()
    calibration.main(["made", "--seeds", "3:8", "--output", str(cut)])
    assert outputs(cut) == outputs(whole)
    printed = capsys.readouterr()
    assert len(printed.err.splitlines()) == 3
    assert "| made_up | 5 | 0 |" in printed.out


@pytest.mark.parametrize("arguments", ["nothing", "--seeds 5", "--seeds 5:5", "--compare no such"])
def test_bad_arguments_are_refused(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        calibration.main(arguments.split())
    assert "error: " in capsys.readouterr().err


def runs(changed=0, value=0.0, stderr=1.0, **changes):
    """Twenty right runs, of which the first few are `changed`."""

    def run(seed, value, stderr):
        reading = Reading("value", value, 0.0, stderr, (value - 2 * stderr, value + 2 * stderr))
        return Run("probability_wells", seed, [reading], walker_steps=1)

    return [
        replace(run(seed, value, stderr), **changes) if seed < changed else run(seed, 0.0, 1.0)
        for seed in range(20)
    ]


@pytest.mark.parametrize(
    ("new", "finding"),
    [
        (runs(7, value=5.0), "7 became wrong in silence"),
        (runs(7, value=3.0), "7 intervals ceased to cover"),
        (runs(7, warnings=["Take care."]), "7 became not right"),
        (runs(7, failure="All died."), "7 became failed"),
        (runs(1, crash="A bug."), "1 newly crashed"),
        (runs(20, stderr=2.0), "4 times as large"),
    ],
)
def test_a_comparison_finds_what_is_worse_and_not_what_is_better(new, finding, tmp_path, capsys):
    files = [str(tmp_path / "old"), str(tmp_path / "new")]
    for old_run, new_run in zip(runs(), new, strict=True):
        records.append(tmp_path / "old", old_run)
        records.append(tmp_path / "new", new_run)
    assert calibration.main(["--compare", *files]) == 1
    assert finding in capsys.readouterr().out
    assert calibration.main(["--compare", *files[::-1]]) == 0


def test_a_comparison_allows_for_chance():
    assert not comparison.worse(comparison.paired(runs(), runs(3, value=5.0)))
