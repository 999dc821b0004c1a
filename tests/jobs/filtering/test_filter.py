"""Filters against the Kalman filter and smoother."""

import math

import numpy as np
import pandas as pd
import pytest
from harness import ROOT, assert_agrees, mean_and_error
from kalman import fixed_lag_means, kalman, transition
from scipy import special, stats

import tdmc
from tdmc._cli.demos import lorenz
from tdmc._compiler.back import passes

DRIFT, NOISE = np.array([[-0.3, 1.0], [-0.5, -0.2]]), np.array([[0.6, 0.0], [0.3, 0.5]])
SENSOR, COVARIANCE = np.array([[1.0, 0.0], [1.0, -1.0]]), np.array([[0.8, 0.3], [0.3, 1.1]])
LINEAR = tdmc.SDE(lambda x: DRIFT @ x, NOISE, dt=0.1)
# At the start, off the grid, repeated, and after a long gap.
TIMES = np.array([0, 0.1, 0.37, 0.37, 0.4, 1.0, 1.25, 3.0, 3.3, 3.31, 4.0, 4.5])
DATA = np.random.default_rng(0).normal(size=(12, 2)) * 0.7 + np.outer(np.exp(-TIMES), [1, 1])
DATA[2, 0] = DATA[5] = DATA[8, 1] = np.nan
TRANSITIONS = [transition(DRIFT, NOISE, 0.1, gap) for gap in np.diff(TIMES, prepend=0)]
EXACT = kalman(np.array([1.0, 0]), np.eye(2), TRANSITIONS, SENSOR, [COVARIANCE] * 12, DATA)
OBSERVE = tdmc.Gaussian(covariance=COVARIANCE, of=lambda x: SENSOR @ x)
SEEDS = range(100)


def start(rng):
    return rng.normal([1, 0])


def linear(data=DATA, **options):
    options = {"observe": OBSERVE, "times": TIMES, "walkers": 4000, "rng": 0} | options
    return tdmc.assimilate(LINEAR, start, data, **options)


def assert_close_on_average(runs, exact, error):
    """Values near 0 have no relative precision, so this bounds the absolute error."""
    mean, stderr = mean_and_error(np.array(runs) - exact + 1)
    assert_agrees(mean, stderr, 1, precision=error)


SCHEMES = {
    "ticketed": "ticketed",
    "plain": "plain",
    "systematic": "systematic",
    "never": tdmc.Branching(threshold=0),
    "Poisson": tdmc.Branching(offspring="poisson"),
    "plain, every row": tdmc.Branching("plain", every=1),
    "systematic, every row": tdmc.Branching("systematic", every=1),
    "ticketed, every 3": tdmc.Branching(every=3),
    "ticketed, gentle": tdmc.Branching(every=1, feedback=0.05),
    "ticketed, exact": tdmc.Branching(every=1, exact_population=True),
}


@pytest.mark.parametrize(
    "scheme",
    [
        pytest.param(s, marks=[pytest.mark.slow] * (not isinstance(SCHEMES[s], str)))
        for s in SCHEMES
    ],
)
def test_agrees_with_kalman(scheme):
    priors, posteriors, log_likelihood = EXACT
    # With no branching, few walkers count in the end, and the moments of a few are skewed.
    walkers = 40_000 if scheme == "never" else 10_000
    runs = [linear(branching=SCHEMES[scheme], lag=3, walkers=walkers, rng=seed) for seed in SEEDS]
    assert_close_on_average([run.mean for run in runs], [mean for mean, _ in posteriors], 0.004)
    assert_close_on_average(
        [run.std**2 for run in runs], [np.diag(c) for _, c in posteriors], 0.004
    )
    smoothed = fixed_lag_means(priors, posteriors, TRANSITIONS, 3)
    assert_close_on_average([run.smoothed_mean for run in runs], smoothed, 0.004)
    assert_close_on_average([run.log_likelihood for run in runs], log_likelihood, 0.006)


def test_the_papers_ticketed_scheme_warns():
    with pytest.warns(tdmc.AccuracyWarning, match="Tickets are biased"):
        linear(branching=tdmc.Branching(every=1))


@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_the_systematic_likelihood_is_unbiased_even_with_five_walkers():
    """One series repeats five rows, after gaps so long that the state forgets its past."""
    repeats, gap = 4000, 60
    steps = [transition(DRIFT, NOISE, 0.1, gap - TIMES[4]), *TRANSITIONS[1:5]]
    exact = kalman(np.zeros(2), np.eye(2), steps, SENSOR, [COVARIANCE] * 5, DATA[:5])[2]
    times = gap * np.arange(1, repeats + 1)[:, None] + TIMES[:5]
    found = linear(
        np.tile(DATA[:5], (repeats, 1)), times=times.ravel(), branching="systematic", walkers=5
    )
    ratios = np.exp(found.log_likelihoods.reshape(repeats, 5).sum(axis=1) - exact)
    assert_agrees(*mean_and_error(ratios), 1, precision=0.02)


def own_likelihood(x, y):
    terms = (
        -((y - SENSOR @ x) ** 2) / (2 * np.array([1, 4])) - np.log(2 * np.pi * np.array([1, 4])) / 2
    )
    return np.where(np.isnan(y), 0, terms).sum(axis=-1)


@pytest.mark.parametrize(
    "observe",
    [
        tdmc.Gaussian([1, 2], of=lambda x: SENSOR @ x),
        tdmc.Gaussian(lambda x: np.array([1, 2]) + 0 * x, of=tdmc.batched(lambda x: x @ SENSOR.T)),
        own_likelihood,
    ],
)
def test_ways_to_state_one_observation_model(observe):
    expected = linear(observe=tdmc.Gaussian(covariance=np.diag([1, 4]), of=lambda x: SENSOR @ x))
    assert linear(observe=observe).log_likelihood == pytest.approx(
        expected.log_likelihood, rel=1e-9
    )


def test_increments_integrate_over_the_time_since_the_row_before():
    """The exact filter carries the integral as a second component, which is reset at each row."""
    times, data = np.array([0.1, 0.5, 0.75, 1.0, 1.6]), np.array([0.2, 0.1, np.nan, 0.4, 0.3])
    transitions = []
    for gap in np.diff(times, prepend=0):
        matrix, added = np.diag([1.0, 0]), np.zeros((2, 2))
        for step in [0.1] * int(gap / 0.1 + 1e-9) + [gap - 0.1 * int(gap / 0.1 + 1e-9)]:
            euler, kick = (
                np.array([[1 - step, 0], [2 * step * (1 - step), 1]]),
                np.array([1, 2 * step]),
            )
            matrix, added = euler @ matrix, euler @ added @ euler.T + step * np.outer(kick, kick)
        transitions.append((matrix, added))
    noises = [np.array([[0.25 * gap]]) for gap in np.diff(times, prepend=0)]
    _, posteriors, exact = kalman(
        np.ones(2), np.zeros((2, 2)), transitions, np.eye(2)[1:], noises, data[:, None]
    )
    options = {"observe": tdmc.Increments(0.5, of=lambda x: 2 * x), "times": times}
    runs = [
        tdmc.assimilate(tdmc.SDE(lambda x: -x, 1, dt=0.1), 1, data, rng=s, **options) for s in SEEDS
    ]
    assert_close_on_average([run.log_likelihood for run in runs], exact, 0.003)
    assert_close_on_average([run.mean for run in runs], [mean[0] for mean, _ in posteriors], 0.002)


NILE = pd.read_csv(ROOT / "examples" / "nile.csv", index_col="year")["volume"]


def nile(flow, **options):
    options = {"observe": tdmc.Gaussian(15099**0.5), "t0": 1871, "rng": 0} | options
    level = tdmc.Markov(lambda x, rng: x + rng.normal(0, 1469.1**0.5))
    return tdmc.assimilate(level, lambda rng: rng.normal(1000, 1e5**0.5), flow, **options)


def test_the_nile():
    runs = [nile(NILE, rng=seed, walkers=20_000) for seed in range(40)]
    found = [(run.log_likelihood, run.mean[1970], run.std[1970] ** 2) for run in runs]
    assert_agrees(
        *mean_and_error(found),
        np.array([-639.300724, 798.3703, 4032.158]),
        precision=np.array([3e-5, 3e-4, 3e-3]),
    )
    gaps = NILE.astype("Int64").mask(np.isin(np.arange(100) // 20, [1, 3]))
    found = [nile(gaps, rng=seed, walkers=20_000).log_likelihood for seed in range(40)]
    assert_agrees(*mean_and_error(found), -387.341789, precision=3e-5)


def test_quantiles_and_forecasts():
    mean, covariance = EXACT[1][-1]
    runs = [linear(quantiles=[0.1, 0.5], rng=seed) for seed in SEEDS]
    exact = mean + stats.norm.ppf(0.1) * np.sqrt(np.diag(covariance))
    assert_close_on_average([run.quantiles[0.1][-1] for run in runs], exact, 0.004)
    matrix, added = transition(DRIFT, NOISE, 0.1, 1.23)
    ahead = [run.filter.forecast(1.23) for run in runs]
    assert_close_on_average([belief.mean for belief in ahead], matrix @ mean, 0.004)
    variances = np.diag(matrix @ covariance @ matrix.T + added)
    assert_close_on_average([belief.std**2 for belief in ahead], variances, 0.004)


@pytest.mark.parametrize("rule", ["ticketed", "systematic"])
def test_online_and_batch_are_identical(rule):
    options = {"lag": 2, "quantiles": [0.3], "branching": rule, "walkers": 500, "rng": 0}
    batch, online = linear(**options), tdmc.Filter(LINEAR, start, observe=OBSERVE, **options)
    assert online.forecast(0).mean == pytest.approx(online.mean)
    for row, time in enumerate(TIMES):
        belief = online.update(time, DATA[row])
        online.forecast(1.0)
        np.testing.assert_array_equal([belief.mean, online.std], [batch.mean[row], batch.std[row]])
        np.testing.assert_array_equal(belief.quantiles[0.3], batch.quantiles[0.3][row])
        assert belief.effective_size == batch.effective_size[row]
        if row >= 2:
            assert online.smoothed()[0].time == TIMES[row - 2]
            np.testing.assert_array_equal(online.smoothed()[0].mean, batch.smoothed_mean[row - 2])
    assert online.log_likelihood == batch.log_likelihood
    assert online.weights @ online.states == pytest.approx(online.mean)


def test_threads_and_vector_width_change_no_bit(monkeypatch):
    expected = linear(walkers=50_000, workers=1)
    monkeypatch.setenv("TDMC_VECTOR_WIDTH", "2")
    found = linear(walkers=50_000, workers=2)
    np.testing.assert_array_equal([found.mean, found.std], [expected.mean, expected.std])


def test_known_inputs_and_new_parameters_need_no_compilation():
    def run(gain, doses):
        dynamics = tdmc.SDE(lambda x, t, inputs: gain * inputs + t, 0, dt=0.5)
        observe = tdmc.Gaussian(gain)
        return tdmc.assimilate(dynamics, 0, [0, 0], observe=observe, times=[1, 2.25], inputs=doses)

    assert run(0.3, [1, 2]).mean == pytest.approx([0.55, 0.55 + 0.75 + 1.25 + 0.5])
    loaded = passes._loaded.cache_info().misses
    found = run(1.0, [5, -2])
    assert found.mean == pytest.approx([5.25, 5.25 - 2.5 + 1.25 + 0.5])
    assert found.filter.forecast(0.5, inputs=1).mean == pytest.approx(4.5 + 0.5 + 1.125)
    assert passes._loaded.cache_info().misses == loaded


def test_counts_on_a_chain_with_walkers_that_are_ruled_out():
    """Binomial thinning of a Poisson count gives a Poisson count."""

    def seen(x, y):
        ways = special.gammaln(x + 1) - special.gammaln(y + 1) - special.gammaln(x - y + 1)
        return np.where(x >= y, ways + x * np.log(0.5), -np.inf)

    chain, data = tdmc.Markov(lambda x, rng: rng.poisson(6)), [5, 1, 7, 3, 6, 6, 0, 7] * 2
    runs = [tdmc.assimilate(chain, 0, data, observe=seen, rng=seed) for seed in range(30)]
    assert_close_on_average(
        [r.log_likelihood for r in runs], stats.poisson.logpmf(data, 3).sum(), 0.02
    )


def test_inertial_dynamics_observed_through_its_velocity():
    flight = tdmc.Langevin(lambda x: 0.0, temperature=1, friction=0, dt=0.1)
    options = {"observe": tdmc.Gaussian(1, of=lambda x, v: v), "times": [0.25]}
    runs = [tdmc.assimilate(flight, 0, [1.0], rng=seed, **options).mean for seed in range(30)]
    assert_close_on_average(runs, 0.125, 0.001)


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (pd.date_range("1871", periods=100, freq="YS"), {}),
        (pd.period_range("1871", periods=100, freq="Y"), {}),
        (pd.date_range("2020-01-31", periods=100, freq="ME"), {}),
        (pd.date_range("2020-03-01", periods=100, freq="D").strftime("%Y-%m-%d"), {}),
        (
            pd.date_range("2020-03-27", periods=100, freq="h", tz="Europe/Paris"),
            {"time_unit": "hours"},
        ),
        (pd.date_range("2020-03-27", periods=100, freq="D", tz="Europe/Paris"), {}),
        (pd.to_timedelta(np.arange(100), "W"), {"time_unit": "week"}),
    ],
)
def test_dates(index, options):
    found = nile(NILE.set_axis(index), t0=0, **options)
    assert found.mean.index.equals(index)
    np.testing.assert_array_equal(found.mean, nile(NILE).mean)
    assert nile(NILE.to_numpy(), times=index, t0=index[0], **options).mean.index.equals(index)


def test_months_mean_the_same_online_and_in_batch():
    dates, options = (
        ["2023-01-31", "2023-02-14", "2023-02-28", "2023-03-30"],
        {"observe": tdmc.Gaussian(1), "time_unit": "month"},
    )
    online = tdmc.Filter(tdmc.SDE(0, 1, dt=0.5), 0, **options)
    batch = tdmc.assimilate(tdmc.SDE(0, 1, dt=0.5), 0, [0] * 4, times=dates, **options)
    assert (
        [online.update(date, 0).time for date in dates]
        == list(batch.times)
        == [0, 0.5, 1, 1 + 30 / 31]
    )


def test_labels_and_default_times():
    found = linear(pd.DataFrame(DATA, pd.Index(TIMES, name="when")), times=None)
    assert list(found.mean.columns) == ["x0", "x1"]
    assert found.effective_size.index.name == "when"
    np.testing.assert_array_equal(found.mean, linear().mean)
    np.testing.assert_allclose(
        linear(pd.DataFrame(DATA), times=None, t0=1).times, 1.1 + np.arange(12) / 10
    )


def test_years_with_the_default_t0_warn():
    with pytest.warns(tdmc.AccuracyWarning, match="t0=1871"):
        nile(NILE, t0=0)


def test_a_collapse_warns_and_says_when():
    with pytest.warns(tdmc.AccuracyWarning, match=r"collapsed.*at time 1900 \(row 29\)"):
        nile(NILE.mask(NILE.index == 1900, 1e5))


def test_an_impossible_observation_names_its_row_and_leaves_the_filter_usable():
    def within_one(x, y):
        return np.where(abs(x - y) < 1, np.log(0.5), -np.inf)

    walk, options = tdmc.SDE(0, 1, dt=1), {"observe": within_one, "rng": 0}
    with pytest.raises(tdmc.PopulationError, match=r"At time 2 \(row 1\): No walker can explain"):
        tdmc.assimilate(walk, 0, [0.5, 99, 0.2], **options)
    online = tdmc.Filter(walk, 0, **options)
    online.update(1, 0.5)
    for time, value in [(2, 99), (0.5, 0), (2, [1, 2]), (2, np.inf)]:
        with pytest.raises(tdmc.Error, match="row 1"):
            online.update(time, value)
    online.update(2, None)
    online.update(3, 0.2)
    assert (
        online.log_likelihood
        == tdmc.assimilate(walk, 0, [0.5, np.nan, 0.2], **options).log_likelihood
    )


@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_extinction_names_its_row():
    rule = tdmc.Branching("plain", every=1, offspring="poisson")
    with pytest.raises(tdmc.PopulationError, match=r"At time \d+ \(row \d+\): The population died"):
        nile(NILE, walkers=1, branching=rule)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear(times=TIMES[::-1]), r"row 1\).*Sort"),
        (lambda: linear(t0=1), r"row 0\).*before the filter's"),
        (lambda: linear(times=TIMES[1:]), "12 observations, but 11"),
        (lambda: linear(times=np.where(TIMES == 1, np.nan, TIMES)), r"row 5\).*missing"),
        (lambda: linear(DATA[:, 0]), "1 by 1"),
        (lambda: linear(DATA[:, 0], observe=tdmc.Gaussian(1)), "shape"),
        (lambda: linear([["a", "b"]] * 12), "must be numbers"),
        (lambda: linear([]), "at least one row"),
        (lambda: linear(observe=tdmc.Gaussian(COVARIANCE)), "covariance="),
        (lambda: linear(observe=tdmc.Gaussian), "observe must be"),
        (lambda: linear(observe=lambda x, y: -np.sum((x - y) ** 2)), r"row 2\).*missing it is nan"),
        (lambda: linear(observe=tdmc.Increments(1)), r"row 0\).*increment"),
        (lambda: linear(observe=lambda x, y, inputs: 0), "inputs="),
        (lambda: linear(quantiles=[50]), "between 0 and 1"),
        (lambda: linear(times=pd.date_range("2020", periods=12)), "time_unit"),
        (lambda: linear(times=["01/02/2020"] * 12, time_unit="day"), "2024-01-31"),
        (lambda: nile(NILE, t0=1870.5), "between two steps"),
        (lambda: linear().filter.forecast(-1), "horizon"),
        (lambda: tdmc.Gaussian(0), "positive"),
        (lambda: tdmc.Gaussian(covariance=[[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_a_bad_argument(call, message):
    with pytest.raises(tdmc.Error, match=message):
        call()


@pytest.mark.slow
def test_the_papers_lorenz_problem():
    truths, increments = lorenz.simulate(60, np.random.default_rng(0))
    plain, ticketed, default = (
        mean_and_error(
            [
                lorenz.rmse(lorenz.reconstruct(data, walkers=10, branching=rule, rng=k).mean, truth)
                for k, (data, truth) in enumerate(zip(increments, truths, strict=True))
            ]
        )
        for rule in lorenz.SCHEMES.values()
    )
    assert plain[0] - ticketed[0] > 4 * math.hypot(plain[1], ticketed[1])
    assert default[0] <= 0.44
    assert_agrees(default[0], math.hypot(default[1], 0.01), 0.42, precision=0.04)


def test_a_fixed_parameter_that_has_lost_its_spread_warns():
    def run(rows):
        drifting = tdmc.Markov(lambda x, rng: np.array([x[0] + x[1] + rng.normal(), x[1]]))
        options = {"observe": tdmc.Gaussian(1, of=lambda x: x[0]), "walkers": 3000, "rng": 0}
        return tdmc.assimilate(drifting, lambda rng: [0, rng.normal()], data[:rows], **options)

    data = np.cumsum(np.random.default_rng(0).normal(0.3, 1, 2000))
    assert not run(10).warnings
    with pytest.warns(tdmc.AccuracyWarning, match="Few different values"):
        run(2000)
