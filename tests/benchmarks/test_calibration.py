"""A small part of the calibration, on rows that the library gets right.

Any sound sampler should pass, whatever its random bits. So each limit allows for the small faults
that are known, and honest runs break it less than once in 100,000 times.
"""

from dataclasses import replace

import numpy as np
import pytest
from calibrating.outcomes import RIGHT, SIGMAS, WARNED, WRONG
from calibrating.running import attempt
from scipy import stats

import tdmc

pytestmark = pytest.mark.slow

PROBLEMS = {
    "expectation_network": 20,
    "expectation_families": 20,
    "expectation_controlled": 20,
    "probability_queues": 16,
    "passage_time_barrier": 16,
    "growth_rate_gene": 20,
    "assimilate_guided": 20,
    "filter_counts": 16,
    "fit_known_error": 8,
    "posterior_known_error": 8,
    "ground_state_one_step": 16,
    "ground_state_node": 16,
    "variational_oscillator": 16,
}
CHANCE = 1e-5
BIAS = 0.3  # in standard errors: stopping at an rtol, and a finite population, leave about so much
SPREAD = 1.15  # error bars are themselves estimates, which widens the scatter about them
SILENT = 0.005  # the share of runs that may be wrong in silence
DOUBTED = 0.1  # and that may warn


def score(reading):
    """In standard errors, of which a tolerance is four. One wild run counts as four, too."""
    stderr = reading.tolerance / SIGMAS if reading.stderr is None else reading.stderr
    return np.clip((reading.value - reading.exact) / stderr, -SIGMAS, SIGMAS)


def faults(runs):
    outcomes = [run.outcome for run in runs]
    scores = np.array([score(run.readings[0]) for run in runs if run.outcome in (RIGHT, WRONG)])
    count = len(scores)
    if not count:
        return {"no answers"}
    broken = {
        "errors": set(outcomes) - {RIGHT, WRONG, WARNED},
        "warnings": outcomes.count(WARNED) > stats.binom.isf(CHANCE, len(runs), DOUBTED),
        "wrong in silence": outcomes.count(WRONG) > stats.binom.isf(CHANCE, count, SILENT),
        "bias": abs(scores.mean()) > BIAS + stats.norm.isf(CHANCE / 2) / np.sqrt(count),
        "scatter": np.sum((scores / SPREAD) ** 2) > stats.chi2.isf(CHANCE, count),
    }
    return {name for name, is_broken in broken.items() if is_broken}


def spoiled(runs, bias=0.0, shrink=1.0):
    """As if each value were `bias` standard errors higher, and each error bar were smaller."""

    def spoil(reading):
        if reading.stderr is None:
            return replace(reading, value=reading.value + bias * reading.tolerance / SIGMAS)
        value = reading.value + bias * reading.stderr
        return replace(reading, value=value, stderr=reading.stderr / shrink)

    return [replace(run, readings=[spoil(each) for each in run.readings]) for run in runs]


def test_each_job_is_calibrated_and_a_planted_fault_would_show():
    """One test, so that parallel workers do not each make all the runs."""
    together = []
    for row, count in PROBLEMS.items():
        runs = [attempt(row, seed) for seed in range(count)]
        assert not faults(runs), row
        assert "bias" in faults(spoiled(runs, bias=5)), row
        together += runs
    assert not faults(together)
    assert "bias" in faults(spoiled(together, bias=1.1))
    assert "scatter" in faults(spoiled(together, shrink=2.2))


@pytest.mark.parametrize(
    ("plant", "fault"),
    [
        (lambda found: replace(found, value=found.value * 1.1), "bias"),
        (lambda found: replace(found, stderr=found.stderr / 5), "scatter"),
    ],
    ids=["a value 10 % high", "an error bar a fifth as wide"],
)
def test_a_fault_planted_in_a_job_is_caught(plant, fault, monkeypatch):
    honest = tdmc.expectation
    monkeypatch.setattr(tdmc, "expectation", lambda *a, **options: plant(honest(*a, **options)))
    assert fault in faults([attempt("expectation_families", seed) for seed in range(20)])
