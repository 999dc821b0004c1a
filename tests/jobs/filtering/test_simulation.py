"""Simulated data, counters, observables, names, and densities from SciPy."""

import numpy as np
import pandas as pd
import pytest
from harness import assert_agrees, mean_and_error
from scipy import stats

import tdmc

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
STILL = tdmc.SDE(0, 0, dt=1)


@pytest.mark.parametrize(
    ("observe", "mean", "covariance"),
    [
        (tdmc.Gaussian([1, 2]), [2, 5], np.diag([1, 4])),
        (tdmc.Gaussian(covariance=lambda x: x[0] * COVARIANCE), [2, 5], 2 * COVARIANCE),
        (tdmc.Increments(covariance=COVARIANCE), [6, 15], 3 * COVARIANCE),
        (lambda x: stats.poisson(x), [2, 5], np.diag([2, 5])),
        (lambda x, rng, t: rng.poisson(x * t), [8, 20], np.diag([8, 20])),
    ],
)
def test_observations_have_the_right_law(observe, mean, covariance):
    drawn = tdmc.simulate(STILL, [2, 5], times=[1, 4], observe=observe, paths=20_001, rng=0)
    assert drawn.observations.shape == drawn.states.shape == (20_001, 2, 2)
    misses = drawn.observations[:, 1] - mean
    assert_agrees(*mean_and_error(drawn.observations[:, 1]), mean, precision=0.01)
    products = misses[:, :, None] * misses[:, None] + np.trace(covariance)
    assert_agrees(*mean_and_error(products), covariance + np.trace(covariance), precision=0.01)


def test_jumps_are_counted_between_rows_and_a_density_draws_nothing():
    arrivals, times = tdmc.Jumps(lambda x: [3.0], [[1, 1]]), [0.5, 2.5]
    options = {"counters": ["new"], "names": ["all", "new"], "observe": lambda x, y: 0.0}
    drawn = tdmc.simulate(arrivals, [0, 0], times=times, **options, paths=4000, rng=0)
    assert drawn.observations is None
    assert drawn.states.dtype.kind == "i"
    assert_agrees(*mean_and_error(drawn.states), [[1.5, 1.5], [7.5, 6]], precision=0.02)


def test_a_counter_restarts_after_each_row_even_a_missing_one():
    model = tdmc.Markov(lambda x, rng: x + 1, dt=0.1), 0
    options = {"observe": tdmc.Gaussian(99), "counters": [0], "lag": 1}
    found = tdmc.assimilate(*model, [0, np.nan, 0, 0], times=[1, 2, 4, 5], **options)
    assert found.mean.tolist() == found.smoothed_mean.tolist() == [10, 10, 20, 10]
    assert (found.filter.mean, found.filter.forecast(0.3).mean) == (10, 3)
    with pytest.raises(tdmc.InputError, match="counters has 3"):
        tdmc.Filter(*model, **options | {"counters": [3]})


def test_observables_are_summarised_as_the_state_is(tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 2)))
    observables = {"first": lambda x: 2 * x[0], "three": lambda x, t: [x[1], t, 1]}
    options = {"observe": tdmc.Gaussian(1), "lag": 2, "quantiles": [0.2], "names": ["a", "b"]}
    found = tdmc.assimilate(
        tdmc.SDE(0, 1, dt=1), [0, 0], data, **options, observables=observables, paths=2, rng=0
    )
    found.save(tmp_path / "found.nc")
    for result in found, tdmc.load(tmp_path / "found.nc"):
        first = result.observables["first"]
        for kind in "mean", "std", "smoothed_mean", "smoothed_std":
            np.testing.assert_allclose(getattr(first, kind), 2 * getattr(result, kind)["a"])
        np.testing.assert_allclose(first.quantiles[0.2], 2 * result.quantiles[0.2]["a"])
        np.testing.assert_allclose(np.asarray(result.observables["three"])[:, 1], result.times)
        assert result.paths[1].states.shape == (6, 2)
    assert found.filter.observables["first"].mean == found.observables["first"].mean.iloc[-1]
    assert (
        tdmc.Filter(STILL, [3, 0], **options, observables=observables).observables["first"].mean
        == 6
    )


@pytest.mark.parametrize(
    "observe",
    [
        tdmc.Gaussian(covariance=lambda x: x[0] * COVARIANCE),
        lambda x, y: np.where(
            np.isnan(y[0]),
            stats.norm.logpdf(y[1], x[1], 2),
            stats.multivariate_normal.logpdf(np.nan_to_num(y), x, x[0] * COVARIANCE),
        ),
    ],
)
def test_a_covariance_that_follows_the_state(observe):
    found = tdmc.assimilate(STILL, [2, 5], [[1, 3], [np.nan, 4]], observe=observe)
    whole = stats.multivariate_normal([2, 5], 2 * COVARIANCE).logpdf([1, 3])
    np.testing.assert_allclose(found.log_likelihoods, [whole, stats.norm(5, 2).logpdf(4)])


def test_a_distribution_leaves_out_what_is_missing():
    options = {"observe": lambda x, params: stats.gamma(x, scale=params["s"]), "params": {"s": 3}}
    found = tdmc.assimilate(STILL, [2, 5], [[np.nan, 4]], **options)
    assert found.log_likelihood == pytest.approx(stats.gamma(5, scale=3).logpdf(4))
    assert found.compilation["observe"] == "vector code"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"observe": tdmc.Gaussian(covariance=lambda x: -COVARIANCE)}, tdmc.ModelError, "definite"),
        ({"observe": tdmc.Gaussian(covariance=lambda x: x)}, tdmc.ModelError, "2 by 2"),
        ({"observe": lambda x: x}, tdmc.InputError, "must return a distribution"),
        ({"observe": tdmc.Gaussian(1), "names": ["a", "a"]}, tdmc.InputError, "its own name"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        tdmc.assimilate(STILL, [2, 5], [[1, 3]], **options)
