"""Variational energies and their minima, against exact ones."""

import numpy as np
import pytest
from harness import assert_estimates
from systems import PAIR, SYSTEMS, norm

import tdmc


def test_heliums_best_exponent():
    def trial(x, params):
        return np.exp(-params["a"] * norm(x, axis=1).sum())

    helium = SYSTEMS["helium"][0]["potential"]
    found = tdmc.variational(helium, PAIR, trial=trial, params={"a": 4}, free=["a"], rng=0)
    assert found.params["a"] == pytest.approx(27 / 16, abs=0.012)
    assert_estimates(
        found.energy, found.params["a"] ** 2 - 27 / 8 * found.params["a"], precision=0.001
    )


STIFFNESS = np.array([[2.0, 0.8], [0.8, 1.0]])


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_family_that_holds_the_exact_state_loses_its_variance(batched):
    """The matrix has a redundant entry, and the constant changes nothing."""

    def log_trial(x, params):
        y = x - params["centre"]
        return params["constant"] - np.sum(y @ params["matrix"] * y, axis=-1) / 2

    params = {"matrix": 3 * np.eye(2), "centre": [1, -2], "constant": 5.0}
    model = {
        "potential": lambda x: x @ STIFFNESS @ x / 2,
        "start": [0, 0],
        "rng": 0,
        "walkers": 200,
    }
    model["log_trial"] = tdmc.batched(log_trial) if batched else log_trial
    found = tdmc.variational(**model, params=params, free=list(params), steps=64)
    exact = np.sqrt(np.linalg.eigvalsh(STIFFNESS)).sum() / 2
    assert found.variance < 1e-10 < 1 < found.trace[0, 2]
    assert found.energy.value == pytest.approx(exact, abs=1e-6)
    ground = tdmc.ground_state(**model, params=found.params, dt=0.05, duration=100)
    assert ground.energy.value == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("start", "masses"), [(1.0, 1), (20.0, 1), (1e-3, 4)])
def test_with_nothing_free_it_averages_over_both_sides_of_a_node(start, masses):
    found = tdmc.variational(
        lambda x: x * x / 2,
        start,
        masses=masses,
        trial=lambda x: (x - 0.5) * np.exp(-x * x / 2),
        rng=0,
    )
    half = (0.25 * 0.25 + 0.5 * 0.75) / 0.75  # of the energy, at unit mass
    assert_estimates(found.energy, half * (1 + 1 / masses), precision=0.003)


def test_the_variance_of_a_gaussian():
    found = tdmc.variational(lambda x: x * x / 2, 0, log_trial=lambda x: -x * x, rng=0)
    assert_estimates(found.energy, 0.625, precision=0.002)
    assert found.variance == pytest.approx(9 / 32, rel=0.02)


def test_a_function_that_cannot_be_normalised_warns():
    with pytest.warns(tdmc.AccuracyWarning, match="not settled"):
        tdmc.variational(lambda x: x * x / 2, 0, trial=lambda x: 1.0, walkers=64, steps=64, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"alpha": 1}, "free": ["alpah"]}, "free names 'alpah'.*'alpha'"),
        ({"free": ["a"]}, "starting value"),
        ({"log_trial": np.cos}, "one of trial and log_trial"),
        ({"trial": None}, "one of trial and log_trial"),
    ],
)
def test_a_bad_argument(options, message):
    with pytest.raises(tdmc.InputError, match=message):
        tdmc.variational(np.square, 0, **{"trial": np.cos} | options)
