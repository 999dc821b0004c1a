"""The generator and the distributions drawn from it."""

import numpy as np
import pytest
from harness import assert_agrees, assert_estimates, run_draws, run_words
from scipy import special, stats

import tdmc
from tdmc._compiler.lanes import normals

COUNT = 400_000
WORDS = np.random.default_rng(0).integers(2**64, size=(COUNT, 4), dtype=np.uint64)
UNLIKELY = 1e-4


@pytest.mark.usefixtures("each_width")
def test_the_generator_gives_the_published_sfc64_sequence():
    # NumPy's test set for SFC64, which starts from the seed 0xdeadbeaf.
    published = [0xA475F55FBB6BC638, 0xB2D594B6C29D971C, 0x275BC4ECE4484FB1, 0x569BE72D9B3492FB]
    reference = np.random.SFC64(0xDEADBEAF)
    words = run_words(100, reference.state["state"]["state"])
    assert words[:4].tolist() == published
    np.testing.assert_array_equal(words, reference.random_raw(100))


CONTINUOUS = {
    "random": (lambda rng: rng.random(), stats.uniform()),
    "uniform": (lambda rng: rng.uniform(-2, 3), stats.uniform(-2, 5)),
    "normal": (lambda rng: rng.normal(1, 2), stats.norm(1, 2)),
    "second normal": (lambda rng: rng.standard_normal(2)[1], stats.norm()),
    "pair of normals": (lambda rng: rng.normal(size=2).sum(), stats.norm(0, 2**0.5)),
    "exponential": (lambda rng: rng.exponential(3), stats.expon(0, 3)),
    "lognormal": (lambda rng: rng.lognormal(0, 0.5), stats.lognorm(0.5)),
    "laplace": (lambda rng: rng.laplace(1, 2), stats.laplace(1, 2)),
    "chisquare": (lambda rng: rng.chisquare(3), stats.chi2(3)),
    "t": (lambda rng: rng.standard_t(4), stats.t(4)),
    "cauchy": (lambda rng: rng.standard_cauchy(), stats.cauchy()),
    "beta": (lambda rng: rng.beta(0.3, 2), stats.beta(0.3, 2)),
    "logistic": (lambda rng: rng.logistic(1, 2), stats.logistic(1, 2)),
    "gumbel": (lambda rng: rng.gumbel(1, 2), stats.gumbel_r(1, 2)),
    "rayleigh": (lambda rng: rng.rayleigh(2), stats.rayleigh(0, 2)),
    "weibull": (lambda rng: rng.weibull(1.5), stats.weibull_min(1.5)),
    "triangular": (lambda rng: rng.triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    "pareto": (lambda rng: rng.pareto(3), stats.lomax(3)),
    "dirichlet": (lambda rng: rng.dirichlet([1, 0.5, 2])[1], stats.beta(0.5, 3)),
    "from SciPy": (lambda rng: stats.gamma.rvs(2, scale=3, random_state=rng), stats.gamma(2, 0, 3)),
    "multivariate": (
        lambda rng: rng.multivariate_normal([1, 2], [[2, 1], [1, 5]]).sum(),
        stats.norm(3, 3),
    ),
    **{
        f"gamma {k}": (lambda rng, k=k: rng.gamma(k, 2), stats.gamma(k, 0, 2))
        for k in (0.05, 0.7, 1, 3.5, 1e4, 1e12)
    },
}
DISCRETE = {
    "integers": (lambda rng: rng.integers(-3, 4), stats.randint(-3, 4)),
    "endpoint": (lambda rng: rng.integers(5, endpoint=True), stats.randint(0, 6)),
    "geometric": (lambda rng: rng.geometric(0.2), stats.geom(0.2)),
    "choice": (lambda rng: rng.choice([2, 0, 1], p=[0.25, 0.25, 0.5]), stats.binom(2, 0.5)),
    **{
        f"poisson {m}": (lambda rng, m=m: rng.poisson(m), stats.poisson(m))
        for m in (0.01, 2.5, 10, 59.9, 60, 147.3, 1e4, 1e9)
    },
    **{
        f"binomial {n} {p}": (lambda rng, n=n, p=p: rng.binomial(n, p), stats.binom(n, p))
        for n, p in [
            (1, 0.3),
            (119, 0.5),
            (120, 0.5),
            (7000, 0.01),
            (60, 0.9),
            (500, 0.7),
            (10**8, 0.4),
        ]
    },
    "a mole of trials, more often": (lambda rng: rng.binomial(6e23, 5e-22), stats.poisson(300)),
    "negative binomial": (lambda rng: rng.negative_binomial(2.5, 0.3), stats.nbinom(2.5, 0.3)),
    "multinomial": (lambda rng: rng.multinomial(9, [0.2, 0.3, 0, 0.5])[1], stats.binom(9, 0.3)),
    "permutation": (lambda rng: rng.permutation(7)[2], stats.randint(0, 7)),
    "no repeats": (lambda rng: (rng.choice(9, 4, False) < 3).sum(), stats.hypergeom(9, 3, 4)),
    "a mole of trials": (lambda rng: rng.binomial(6e23, 5e-23), stats.poisson(30)),
}


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_distribution(name):
    draw, law = (CONTINUOUS | DISCRETE)[name]
    values = run_draws(draw, WORDS)[:, 0]
    tails = 10.0 ** np.arange(-4, -1.9, 0.5)
    edges = np.unique(law.ppf([*tails, *np.linspace(0.02, 0.98, 49), *(1 - tails)]))
    edges = edges[law.sf(edges) > 0]
    expected = COUNT * np.diff(law.cdf(edges), prepend=0, append=1)
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > UNLIKELY


def test_degenerate_parameters():
    def draws(rng):
        return [
            rng.poisson(0),
            rng.binomial(0, 0.3),
            rng.binomial(7, 0),
            rng.binomial(7, 1),
            rng.gamma(0),
        ]

    assert (run_draws(draws, WORDS[:1000]) == [0, 0, 0, 7, 0]).all()


def normals_from(words, count=2):
    """Set the generator to give these words next."""
    states = WORDS[: len(words)].copy()
    states[:, 0] = words - states[:, 1] - states[:, 3]
    return run_draws(lambda rng: rng.standard_normal(count), states)


def words_of(high, low):
    return np.asarray(high).astype(np.uint64) << np.uint64(32) | np.asarray(low).astype(np.uint64)


def test_a_pair_of_normals_is_box_and_mullers_to_single_precision():
    high, low = np.random.default_rng(0).integers([[2**16], [0]], 2**31, (2, COUNT))
    radius = np.sqrt(-2 * np.log(high / 2**31))
    angle = low / 2**31 * np.pi / 2
    exact = radius[:, None] * np.column_stack([np.sin(angle), -np.cos(angle)])
    errors = np.abs(normals_from(words_of(high, low)) - exact).max(axis=1)
    rounding_of_the_uniform = (2.0**-24 + 0.5 / high) / radius
    assert (errors < 5e-7 * radius + rounding_of_the_uniform).all()


@pytest.mark.parametrize("chance", [1e-6, 1e-9, 1e-12, 1e-15])
@pytest.mark.parametrize("which", [0, 1])
def test_the_far_tail_of_a_normal(chance, which):
    """Only words that give a tiny uniform number lead there, so sample those alone."""
    level = stats.norm.isf(chance)
    reach = np.exp(-(level**2) / 2) * 2.0**63  # as a signed integer
    rng = np.random.default_rng(which)
    signed = rng.integers(-int(1.01 * reach), int(1.01 * reach), COUNT)
    high = (signed + 2**31) >> 32
    digits = ((signed | 1) % 2**32).astype(np.uint64)  # they are odd, as the angle is
    low = digits * np.uint64(pow(normals.GOLDEN, -1, 2**32)) % np.uint64(2**32)
    beyond = normals_from(words_of(high % 2**32, low))[:, which] > level
    share = 1.01 * reach / 2.0**63
    assert_agrees(share * beyond.mean(), share * stats.sem(beyond), chance, precision=0.01)


def test_no_normal_is_zero_or_vast():
    ends = [0, 1, 2, 2**30, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 2, 2**32 - 1]
    sizes = np.abs(normals_from(words_of(*np.reshape(np.meshgrid(ends, ends), (2, -1)))))
    assert 0 < sizes.min() < sizes.max() < 9.5


@pytest.mark.usefixtures("each_width")
def test_a_normal_does_not_depend_on_how_many_are_drawn_with_it():
    five = normals_from(WORDS[:100, 0], 5)
    for count in 1, 2, 3, 4:
        np.testing.assert_array_equal(normals_from(WORDS[:100, 0], count), five[:, :count])


@pytest.mark.parametrize("count", [7, 131])
def test_normals_that_are_drawn_together_are_independent(count):
    """The longer array is drawn in a loop."""
    draws = run_draws(lambda rng: rng.standard_normal(count), WORDS[:20_000])
    assert stats.kstest(draws.ravel(), "norm").pvalue > UNLIKELY
    first, second = np.triu_indices(2 * count, 1)
    of_two_draws = second - first != count  # and not of one with its own square
    correlations = np.corrcoef(np.hstack([draws, draws**2]).T)[first, second][of_two_draws]
    largest = stats.norm.isf(UNLIKELY / len(correlations)) / len(draws) ** 0.5
    assert np.abs(correlations).max() < largest


def test_the_normal_tail_by_counting():
    def count_outliers(x, rng):
        return x + np.sum(abs(rng.standard_normal(2)) > 5)

    found = tdmc.expectation(
        tdmc.Markov(count_outliers), 0, lambda x: x, horizon=2000, walkers=50_000, rng=0
    )
    assert_estimates(found, 4000 * special.erfc(5 / 2**0.5), precision=0.12)


@pytest.mark.parametrize("rule", ["ticketed", "plain"])
def test_siblings_diverge_and_are_uncorrelated(rule):
    """Each family splits in 8 at its first step. Shared noise would add to the variance."""
    sums = tdmc.expectation(
        tdmc.Markov(lambda x, rng: rng.normal()),
        0.0,
        lambda x: x,
        log_weight=lambda x, y, t: np.log(8) * (t == 0),
        horizon=2,
        walkers=100_000,
        branching=rule,
        rng=0,
    ).samples
    assert stats.kstest(sums, stats.norm(0, 8**0.5).cdf).pvalue > UNLIKELY


def test_neighbouring_families_are_uncorrelated():
    chain = tdmc.Markov(lambda x, rng: rng.normal())
    x = tdmc.expectation(chain, 0.0, lambda x: x, horizon=1, walkers=10**6, rng=0).samples
    for lag in (1, 2, 16):
        assert_agrees(1 + np.mean(x[lag:] * x[:-lag]), len(x) ** -0.5, 1, precision=0.002)
