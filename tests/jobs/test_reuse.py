"""A compiled problem serves many runs, with no further call of the user's functions."""

import jobs
import pytest

import tdmc
from tdmc._jobs import expectation
from tdmc._jobs.filtering import batch
from tdmc._jobs.quantum import ground_state
from tdmc._jobs.rare import probability
from tdmc._model.function import ModelFunction


def steered(**options):
    event = {"ends_in": lambda x: x > 3, "log_importance": lambda x: 2 * x, "horizon": 1}
    return tdmc.probability(tdmc.SDE(0, 1, dt=0.1), 0, **event, walkers=50_000, paths=1, **options)


def filtered(**options):
    observe = tdmc.Gaussian(0.4, of=lambda x: x)
    return tdmc.assimilate(jobs.well(), -1, jobs.data(20), observe=observe, **options)


def oscillator(**options):
    return tdmc.ground_state(lambda x: x * x / 2, 0, dt=0.1, duration=200, walkers=500, **options)


@pytest.mark.parametrize(
    ("module", "job"),
    [
        (expectation, jobs.families),
        (expectation, jobs.controlled),
        (probability, steered),
        (batch, filtered),
        (ground_state, oscillator),
    ],
)
def test_a_second_run_traces_nothing_and_gives_the_same_bits(module, job, monkeypatch):
    calls, solve = [], module.solve
    monkeypatch.setattr(module, "solve", lambda *args: calls.append(args) or solve(*args))
    first = job(rng=0)
    monkeypatch.setattr(ModelFunction, "__call__", lambda f, *_: pytest.fail(f"{f} was called"))
    assert jobs.bits(solve(*calls[0])) == jobs.bits(first)
