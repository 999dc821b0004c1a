"""Maximum likelihood and its profiles, against the Kalman filter."""

import linear
import numpy as np
import pandas as pd
import pytest
from harness import ROOT
from scipy import stats

import tdmc
from tdmc._cli.main import main

POOR = {"memory": -0.5, "noise": 20.0, "error": 0.01, "level": -40.0}


def test_from_a_poor_start_to_the_maximum_and_its_profiles(tmp_path):
    names = ["noise", "level"]
    likelihood, exact = linear.autoregression(40, params={k: POOR[k] for k in names}, walkers=300)
    best = tdmc.fit(likelihood, {name: linear.BOUNDS[name] for name in names}, rng=0)
    top = linear.maximum(exact, names)[0]
    assert top - exact(best.params) < 0.3
    assert (
        abs(best.log_likelihood.value - exact(best.params)) < 4 * best.log_likelihood.stderr < 0.5
    )
    for name, other in names, names[::-1]:
        falls = [
            top - linear.maximum(exact, [other], {name: end})[0] for end in best.interval(name)
        ]
        assert falls == pytest.approx([1.92, 1.92], abs=0.45)
    best.save(tmp_path / "fit.nc")
    assert tdmc.load(tmp_path / "fit.nc").interval("noise", 0.9) == best.interval("noise", 0.9)


@pytest.mark.slow
def test_four_parameters_from_a_poor_start():
    likelihood, exact = linear.autoregression(100, params=POOR, walkers=500)
    best = tdmc.fit(likelihood, linear.BOUNDS, starts=2, profiles=False, rng=0)
    assert linear.maximum(exact, list(POOR))[0] - exact(best.params) < 0.3


def constant(mean, data, params, observe=None):
    """A likelihood with no noise in it."""
    observe = observe or tdmc.Gaussian(1, of=mean)
    return tdmc.Likelihood(tdmc.SDE(0, 0, dt=1), 0, data, observe=observe, params=params, walkers=1)


def test_an_array_and_an_interval_found_later(tmp_path):
    likelihood = constant(lambda x, params: params["m"], [[1e4, -3]] * 4, {"m": [0, 0]})
    best = tdmc.fit(likelihood, {"m": (None, None)}, profiles=False, starts=[{"m": [1, 1]}], rng=0)
    np.testing.assert_allclose(best.params["m"], [1e4, -3], 0, 0.01)
    best.save(tmp_path / "fit.nc")
    with pytest.raises(tdmc.InputError, match="before saving"):
        tdmc.load(tmp_path / "fit.nc").interval("m")
    np.testing.assert_allclose(best.interval("m"), np.add.outer([-0.98, 0.98], [1e4, -3]), 0, 0.01)


def test_a_start_where_the_data_are_impossible():
    def observe(x, params):
        return stats.uniform(0, params["top"])

    likelihood = constant(None, [1, 30, 400, 20.0], {"top": 2.0}, observe)
    best = tdmc.fit(likelihood, {"top": (0, None)}, starts=2, rng=0)
    assert 400 <= best.params["top"] < 410
    assert best.interval("top") == pytest.approx((400, 400 * np.exp(1.92 / 4)), rel=0.05)
    with pytest.raises(tdmc.PopulationError, match="No values"):
        tdmc.fit(likelihood, {"top": (0, 100)}, starts=1, rng=0)


def test_a_bound_that_is_reached_is_named():
    likelihood = constant(lambda x, params: params["m"], [-1.0] * 5, {"m": 2.0})
    with pytest.warns(tdmc.ModelWarning, match="m has reached its bound 0"):
        best = tdmc.fit(likelihood, {"m": (0, np.inf)}, rng=0)
    assert best.params["m"] < 0.02
    assert best.interval("m") == pytest.approx((0, np.sqrt(1 + 3.84 / 5) - 1), abs=0.02)


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_starts_that_disagree_are_reported(tilt):
    likelihood = constant(
        lambda x, params: [params["m"] ** 2, tilt * params["m"]], [[9, 3 * tilt]] * 9, {"m": 1}
    )
    with pytest.warns(tdmc.ConvergenceWarning, match="starts disagree"):
        best = tdmc.fit(likelihood, {"m": (None, None)}, starts=[{"m": -4}, {"m": 4}], rng=0)
    assert (best.params["m"] if tilt else abs(best.params["m"])) == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"nois": (0, 1)}, "'nois'.*Did you mean 'noise'"),
        ({"noise": (1, 2)}, "noise starts at 0.7.*1 to 2"),
        ({"noise": (1, 0)}, "bounds of noise"),
        ({"noise": 1}, "bounds of noise"),
        ({}, "an entry for each"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(tdmc.InputError, match=message):
        tdmc.fit(linear.autoregression(5)[0], bounds)


@pytest.mark.slow
def test_the_command_fits_the_nile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [str(ROOT / "examples" / name) for name in ("nile_model.py", "nile.csv")]
    assert main(["fit", *files]) == 0
    table = pd.read_csv("nile-fitted.csv", index_col="parameter")
    assert table["estimate"].tolist() == pytest.approx([38.3, 122.9], rel=0.15)
    assert (table["2.5%"] < table["estimate"]).all()
    assert (tmp_path / "nile-fitted.png").exists()
