"""Particle MCMC, against a grid of exact likelihoods."""

import warnings

import jobs
import linear
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import tdmc
from tdmc._cli.main import main
from tdmc._statistics import mixing

PRIORS = {"memory": stats.uniform(-1, 2), "noise": stats.lognorm(1)}


@pytest.fixture
def arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz

        yield arviz


def test_the_means_and_spreads_are_a_grids(arviz, tmp_path):
    likelihood, exact = linear.autoregression(30, params={"memory": -0.9, "noise": 30}, walkers=60)
    drawn = tdmc.posterior(likelihood, PRIORS, draws=1500, chains=2, rng=0)
    axes = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(0.005, 3, 300))
    grid = dict(zip(PRIORS, axes, strict=True))
    weights = np.exp(exact(grid)) * PRIORS["noise"].pdf(grid["noise"])
    for name, values in grid.items():
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        samples, size = drawn.samples[name], drawn.effective_size[name]
        assert samples.shape == (2, 1500)
        assert abs(samples.mean() - mean) < 4 * spread / size**0.5 < 0.25 * spread
        assert samples.std() == pytest.approx(spread, rel=0.15)
    drawn.save(tmp_path / "drawn.nc")
    for data in drawn.to_arviz(), arviz.from_netcdf(tmp_path / "drawn.nc"):
        assert float(arviz.rhat(data)["noise"]) == pytest.approx(drawn.r_hat["noise"])
        assert float(arviz.ess(data)["noise"]) == pytest.approx(drawn.effective_size["noise"], 0.03)


def test_with_no_data_it_gives_the_priors_whatever_their_bounds():
    priors = {
        "a": stats.beta(2, 5),
        "b": stats.weibull_max(2),
        "c": stats.multivariate_normal([5, 0], [[1, 0.8], [0.8, 1]]),
    }
    options = {
        "observe": tdmc.Gaussian(1),
        "params": {"a": 0.5, "b": -1, "c": [0, 0]},
        "walkers": 1,
    }
    likelihood = tdmc.Likelihood(tdmc.SDE(0, 0, dt=1), 0, [np.nan], **options)
    drawn = tdmc.posterior(likelihood, priors, chains=2, rng=0)
    for name, mean, spread in [
        *((k, priors[k].mean(), priors[k].std()) for k in "ab"),
        ("c", [5, 0], 1),
    ]:
        errors = 4 * spread / np.sqrt(drawn.effective_size[name])
        assert np.all(
            (abs(drawn.samples[name].mean((0, 1)) - mean) < errors) & (errors < 0.2 * spread)
        )
        assert drawn.samples[name].std((0, 1)) == pytest.approx(spread, rel=0.1)


def test_the_effective_size_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    assert mixing(chains) == pytest.approx((1, 80_000 / 9), rel=0.1)
    assert mixing(chains + np.arange(4)[:, None])[0] > 1.1


def test_sticky_chains_are_told_how_many_walkers_to_use():
    likelihood = linear.autoregression(walkers=16)[0]
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        tdmc.posterior(likelihood, {"level": stats.norm(3, 1)}, draws=100, warmup=50, rng=0)
    assert caught[0].category is tdmc.DegeneracyWarning
    enough = int(str(caught[0].message).split("walkers=")[1].split()[0])
    assert np.std([likelihood(rng=seed, walkers=enough) for seed in range(50)]) < 1.8


def test_more_draws_extend_a_finished_run_and_another_prior_is_refused(tmp_path):
    path = tmp_path / "chains.nc"
    jobs.posterior(checkpoint=path)
    assert jobs.bits(jobs.posterior(1.5, checkpoint=path)) == jobs.bits(jobs.posterior(1.5))
    with pytest.raises(tdmc.FileError, match="priors is different"):
        tdmc.posterior(
            jobs.likelihood(), {"error": stats.lognorm(2)}, chains=2, warmup=100, checkpoint=path
        )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"nosie": stats.expon()}, "'nosie'.*Did you mean 'noise'"),
        ({"noise": stats.uniform(1, 2)}, "noise starts at 0.7.*priors"),
        ({"noise": stats.poisson(3)}, "prior of noise must be a continuous"),
        ({"noise": stats.gamma}, "prior of noise"),
        ({"noise": (0, 1)}, "prior of noise"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(tdmc.InputError, match=message):
        tdmc.posterior(linear.autoregression(5)[0], priors)


def test_the_command_draws_from_a_posterior(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "import tdmc\nfrom scipy import stats\n"
        "dynamics, observe = tdmc.SDE(0, 0, dt=1), tdmc.Gaussian(1)\n"
        "start = lambda rng, params: params['m']\n"
        "params, priors = {'m': 0}, {'m': stats.norm()}"
    )
    (tmp_path / "data.csv").write_text("day,y\n1,4\n2,3\n3,5\n")
    assert main(["fit", "model.py", "data.csv", "--walkers", "1", "--chains", "1"]) == 0
    found = pd.read_csv("data-fitted.csv").iloc[0]
    assert abs(found["mean"] - 3) < 4 * 0.5 / found["effective size"] ** 0.5 < 0.1
