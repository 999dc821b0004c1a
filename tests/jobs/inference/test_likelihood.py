"""The likelihood as a function."""

import pickle

import linear
import numpy as np
import pandas as pd
import pytest
from harness import assert_agrees, mean_and_error, python
from scipy import stats

import tdmc
from tdmc._model import reading


def test_its_mean_is_exact_even_with_few_walkers():
    likelihood, exact = linear.autoregression(12, walkers=20)
    change = {"noise": 1.1, "level": 2.5}
    ratios = np.exp([likelihood(change, rng=seed) - exact(change) for seed in range(3000)])
    assert_agrees(*mean_and_error(ratios), 1, precision=0.025)


def test_it_is_the_filters_and_is_traced_once(monkeypatch):
    likelihood, exact = linear.autoregression(30, walkers=20_000)
    with monkeypatch.context() as patch:
        patch.setattr(reading, "trace", None)
        found = likelihood({"memory": 0, "noise": 1}, rng=0)
    assert found == likelihood({"memory": 0.0, "noise": 1.0}, rng=0)
    assert found == pytest.approx(exact({"memory": 0, "noise": 1}), abs=0.3)
    assert likelihood.params == linear.TRUTH
    assert likelihood.filter(rng=0).log_likelihood == pytest.approx(exact({}), abs=0.3)


def test_a_parameter_that_began_as_an_integer_or_sets_a_shape():
    def step(x, rng, params):
        return x + params["speed"] * np.ones(params["count"]).sum()

    params = {"speed": 1, "count": 2}
    likelihood = tdmc.Likelihood(tdmc.Markov(step), 0, [3], observe=tdmc.Gaussian(1), params=params)
    for change, miss in ({}, 1), ({"speed": 1.5}, 0), ({"count": 5}, 2), ({"speed": 0.25}, 2.5):
        assert likelihood(change) == pytest.approx(stats.norm.logpdf(miss))


def test_impossible_data_give_minus_infinity_and_a_bad_model_an_error():
    death = tdmc.Markov(lambda x, rng, params: rng.binomial(x, params["p"]))
    options = {"observe": lambda x: stats.poisson(x), "params": {"p": 1.0}}
    likelihood = tdmc.Likelihood(death, 3, [2, 2, 1], **options)
    assert likelihood() == pytest.approx(stats.poisson(3).logpmf([2, 2, 1]).sum())
    assert likelihood({"p": 0.001}, rng=0) == -np.inf
    with pytest.raises(tdmc.PopulationError, match=r"beyond what any.*Likelihood"):
        likelihood.filter({"p": 0.0}, rng=0)
    with pytest.raises(tdmc.ModelError, match=r"(?s)probability outside.*'p': 1\.5"):
        likelihood({"p": 1.5})
    with pytest.raises(tdmc.InputError, match=r"names 'pp'.*Did you mean 'p'"):
        likelihood({"pp": 0.5})
    with pytest.raises(tdmc.InputError, match="shape"):
        likelihood({"p": [0.5, 0.5]})


@pytest.mark.filterwarnings("ignore::tdmc.SpeedWarning")
@pytest.mark.parametrize(
    "path", [tdmc.batched, lambda f: lambda x, params: f(float(str(x)), params)]
)
def test_new_values_reach_the_slow_paths(path):
    motion = tdmc.SDE(path(lambda x, params: params["speed"] + 0 * x), 0, dt=0.5)
    likelihood = tdmc.Likelihood(
        motion, 0, [3], times=[1], observe=tdmc.Gaussian(1), params={"speed": 1.0}, walkers=4
    )
    assert likelihood({"speed": 3}) == pytest.approx(stats.norm.logpdf(0))


def test_it_can_be_pickled_with_its_lambdas(tmp_path):
    data = pd.Series([0.3, 1.0, 0.2], pd.date_range("2024-01-01", periods=3))
    motion = tdmc.SDE(lambda x, params: -params["k"] * x, 1, dt=0.3)
    options = {"observe": tdmc.Gaussian(0.1), "time_unit": "day", "params": {"k": 1.0}}
    likelihood = tdmc.Likelihood(motion, 0.3, data, **options, guided=True)
    (tmp_path / "pickled").write_bytes(pickle.dumps(likelihood))
    script = f"""
        import pathlib, pickle
        likelihood = pickle.loads(pathlib.Path({str(tmp_path)!r}, "pickled").read_bytes())
        print(likelihood(dict(k=2), rng=0))
    """
    assert float(python(script)) == likelihood({"k": 2}, rng=0)
    assert likelihood.simulate(rng=0).to_xarray().indexes["time"].equals(data.index)
