"""Long arrays and long loops stay loops, and so do their derivatives."""

import itertools
import math

import numpy as np
import pytest
import steps
from harness import assert_estimates, gradient, laplacian, run_compiled, with_numpy
from idioms import IDIOMS
from scipy import stats
from scipy.spatial.distance import pdist

import tdmc
from tdmc._compiler import flat
from tdmc._compiler.back import passes


def pair(r):
    return np.exp(-r) / r


def by_indices(x):
    first, second = np.triu_indices(len(x), 1)
    return np.sum(pair(np.linalg.norm(x[first] - x[second], axis=1)))


def by_matrix(x):
    r = np.sqrt(((x[:, None] - x) ** 2).sum(axis=-1))
    np.fill_diagonal(r, np.inf)
    return np.sum(np.where(r < np.inf, pair(r), 0)) / 2


def by_triangle(x):
    return np.triu(pair(np.linalg.norm(x[:, None] - x, axis=-1)), 1).sum()


def by_loops(x):
    energy = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            if j >= i:
                continue
            r = math.sqrt(sum((x[i, k] - x[j, k]) ** 2 for k in range(3)))
            if r < 99:
                energy += pair(r)
    return energy


def by_rows(x):
    return sum(np.sum(pair(np.linalg.norm(x[i + 1 :] - x[i], axis=1))) for i in range(len(x) - 1))


def by_combinations(x):
    return sum(pair(np.linalg.norm(a - b)) for a, b in itertools.combinations(x, 2))


def by_product(x):
    weight = 1.0
    for i, atom in enumerate(x):
        for j in range(i):
            weight *= np.exp(pair(np.linalg.norm(atom - x[j])))
    return np.log(weight)


ENERGIES = by_indices, by_matrix, by_triangle, by_loops, by_rows, by_combinations, by_product
ENERGIES += (lambda x: np.log(np.prod(np.exp(pair(pdist(x))))),)


@pytest.mark.parametrize("atoms", [15, 50])
@pytest.mark.parametrize(
    "energy",
    [by_indices, *(pytest.param(f, marks=pytest.mark.slow) for f in ENERGIES[1:])],
    ids=lambda f: f.__name__,
)
def test_a_pair_energy_in_each_spelling(energy, atoms):
    x = 3 * np.random.default_rng(0).normal(size=(3, atoms, 3))
    d = x[:, :, None] - x[:, None]
    r = np.linalg.norm(d, axis=-1, keepdims=True) + 1e3 * np.eye(atoms)[..., None]
    slope, bend = -pair(r) * (1 + 1 / r), pair(r) * (1 + 2 / r + 2 / r**2)
    slopes = np.sum(slope * d / r, axis=2).reshape(3, -1)
    bends = np.sum(bend * (d / r) ** 2 + slope / r * (1 - (d / r) ** 2), axis=2).reshape(3, -1)
    np.testing.assert_allclose(run_compiled(energy, x), with_numpy(by_indices, x), 1e-12)
    np.testing.assert_allclose(
        run_compiled(energy, x, gradient).reshape(3, -1), slopes, 1e-9, 1e-13
    )
    expected = np.column_stack([slopes, bends @ np.arange(1, 3 * atoms + 1)])
    np.testing.assert_allclose(run_compiled(energy, x, laplacian), expected, 1e-9, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", IDIOMS)
def test_an_idiom_as_loops_gives_what_it_does_unrolled(name, monkeypatch):
    def scalar(x):
        return np.sum(np.sin(1.0 * np.ravel(IDIOMS[name](x))))

    states = np.random.default_rng(0).normal(size=(20, 4))
    expected = [run_compiled(scalar, states, how) for how in (None, gradient, laplacian)]
    monkeypatch.setattr(flat, "SHORT", 1)
    monkeypatch.setattr(flat, "FEW", 1)
    for how, values in zip((None, gradient, laplacian), expected, strict=True):
        np.testing.assert_allclose(run_compiled(scalar, states, how), values, 1e-9, 1e-11)


@pytest.mark.parametrize(
    ("step", "starts"),
    [
        (steps.phase_field, [np.ones((n, n)) for n in (16, 100)]),
        (steps.sixteen_flips, [np.ones((n, n)) for n in (16, 100)]),
        (steps.fluid, [steps.lattice(n) for n in (4, 5)]),
    ],
)
def test_the_code_does_not_grow_with_the_state(step, starts, programs):
    totals = []
    for start in starts:
        programs.clear()
        tdmc.expectation(tdmc.Markov(step), start, np.mean, horizon=1, walkers=40, rng=0)
        totals.append(sum(len(program.instructions) for program in programs))
    assert totals[1] < 1.2 * totals[0] < 5000


def test_a_noisy_field_has_the_exact_variance():
    def spread(u):
        return np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1) - 4 * u

    waves = 2 * np.cos(2 * np.pi * np.arange(15) / 15)
    gains = (1 + 0.1 * (waves[:, None] + waves - 4)) ** 2
    exact = 0.1 * sum(np.mean(gains**k) for k in range(10))
    field = tdmc.SDE(spread, 1, dt=0.1)
    found = tdmc.expectation(
        field, np.zeros((15, 15)), lambda u: np.mean(u**2), horizon=1, walkers=2000, rng=0
    )
    assert_estimates(found, exact, precision=0.005)


def test_many_counts_at_once():
    means = np.linspace(0.5, 60, 201)
    chain = tdmc.Markov(lambda x, rng: rng.binomial(rng.poisson(x), 0.5))
    found = tdmc.expectation(
        chain, means, lambda x: [x[:100].sum(), x[100:].sum(), (x[0] - 0.25) ** 2], horizon=1, rng=0
    )
    assert_estimates(found, [means[:100].sum() / 2, means[100:].sum() / 2, 0.25], precision=0.03)


def test_what_walkers_share_is_worked_out_before_they_are(programs):
    def drift(x, t, params):
        return np.sum(np.sin(np.arange(300) * t)) * np.tanh(params["gain"]) - x

    tdmc.assimilate(
        tdmc.SDE(drift, 1, dt=1), 0.0, [0.0], observe=tdmc.Gaussian(1), params={"gain": 1.0}
    )
    (ops,) = [ops for p in programs if "sin" in (ops := [i.op for i in p.instructions])]
    assert max(ops.index("sin"), ops.index("tanh")) < ops.index("new_pass")


@pytest.fixture
def programs(monkeypatch):
    """All that are compiled during a test."""
    found, machine_code = [], passes.machine_code
    monkeypatch.setattr(passes, "machine_code", lambda p: found.append(p) or machine_code(p))
    return found


@pytest.mark.parametrize("choices", [[0, 1, 2], [-2, 0.5, 3], [1, 1.5]])
def test_a_constant_array_of_exponents_takes_no_logarithm(choices, programs):
    rng = np.random.default_rng(0)
    exponents, x = rng.choice(choices, (24, 3)), rng.uniform(0.5, 2, (4, 3))

    def monomials(x):
        return np.prod(x[:, None] ** exponents, axis=2)

    still = tdmc.Markov(lambda x, rng: x)
    found = tdmc.expectation(still, x, monomials, horizon=1, walkers=200)
    np.testing.assert_allclose(found.value, monomials(x), rtol=1e-13)
    assert "power" not in {each.op for program in programs for each in program.instructions}


def test_the_code_of_a_gaussian_does_not_grow_with_the_observation(programs):
    y = np.random.default_rng(0).normal(size=(1, 3000))
    y[0, ::7] = np.nan
    spread = np.linspace(1, 2, 3000)
    still = tdmc.SDE(0, 0, dt=1)
    found = tdmc.assimilate(still, np.ones(3000), y, observe=tdmc.Gaussian(spread), walkers=40)
    assert found.log_likelihood == pytest.approx(np.nansum(stats.norm(1, spread).logpdf(y)))
    assert max(len(program.instructions) for program in programs) < 500
