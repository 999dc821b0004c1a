"""The calibration's exact answers, against closed forms, other solvers and brute force in NumPy."""

import exact
import numpy as np
import pytest
from calibrating.exact import chains, filters, networks, quantum
from calibrating.problems import fits
from calibrating.problems.growth import growth_of_squares
from calibrating.problems.systems import Wells
from harness import assert_agrees, mean_and_error
from pytest import approx  # noqa: PT013
from scipy import special, stats


def double_well(temperature):
    return chains.on_a_line(
        lambda x: x + 0.01 * (x - x**3), (0.02 * temperature) ** 0.5, -1, -2.2, 1
    )


def test_the_double_well_has_its_known_chance_and_wait():
    assert chains.chance_above_within(double_well(0.01), 1000) == approx(8.2916868e-12, 1e-6, 0)
    assert 0.01 * chains.mean_steps_to_above(double_well(0.02)) == approx(1.2288677e6, 1e-6)


def test_a_walk_with_heavy_tails_leaves_as_by_brute_force():
    rng = np.random.default_rng(0)
    x = np.zeros(400_000)
    while (inside := (x > -5) & (x < 6)).any():
        x[inside] += rng.standard_t(3, inside.sum()) - 0.3
    chain = chains.on_a_line(lambda x: x - 0.3, 1, 0.0, -5, 6, stats.t(3))
    assert_agrees(*mean_and_error(x >= 6), chains.chance_above_first(chain), precision=0.005)


def test_a_chain_on_a_plane_arrives_as_by_brute_force():
    def mean(x):
        return np.array([0.8 * x[0] + 0.3 * x[1] ** 2, 0.7 * x[1] - 0.1 * x[0]])

    rng = np.random.default_rng(0)
    x = np.tile([[-0.5], [0.4]], 400_000)
    arrived = False
    for _ in range(10):
        x = mean(x) + 0.2 * rng.normal(size=x.shape)
        arrived |= x[0] > 0.6
    chain = chains.on_a_plane(mean, 0.2, [-0.5, 0.4], -2.5, 0.6, 2)
    assert_agrees(*mean_and_error(arrived), chains.chance_above_within(chain, 10), precision=0.005)


def test_a_rare_arrival_on_a_plane_is_that_on_a_line_if_the_coordinates_are_independent():
    plane = chains.on_a_plane(lambda x: 0.8 * x, 0.2, [0, 0], -2.5, 2, 2.5)
    line = chains.on_a_line(lambda x: 0.8 * x, 0.2, 0, -2.5, 2)
    chance = chains.chance_above_within(line, 40)
    assert chance < 1e-7
    assert chains.chance_above_within(plane, 40) == approx(chance, 1e-6, 0)


def test_a_weighted_walk_has_its_lognormal_mean():
    chain = chains.on_a_line(lambda x: x, 0.2, 0.5, -8, 10)
    weights = chains.weights_after(chain, lambda x, y: y - x, 25)
    assert weights.sum() == approx(np.exp(0.5), 1e-7)
    assert np.average(chain.states, weights=weights) == approx(1.5, 1e-7)


@pytest.mark.parametrize("tilt", [0.05, 0.245])
def test_the_growth_of_squares_is_the_same_by_formula_and_by_matrix(tilt):
    chain = chains.on_a_line(lambda x: 0.95 * x, 0.1**0.5, 0, -20, 20)
    growth = chains.growth_per_step(chain, lambda x, y: 0.05 * tilt * y * y)
    assert growth / 0.05 == approx(growth_of_squares(tilt, 0.05), 1e-6)


def test_the_force_of_the_wells_is_the_slope_of_their_potential():
    wells = Wells(np.random.default_rng(0))
    for x in np.linspace(-3, 3, 13):
        assert wells.force(x) == approx(-wells.potential(x + 1e-20j).imag / 1e-20)


def test_a_wait_of_1e25_keeps_its_digits():
    """Each level of a birth and death chain takes (1 + down x the last level's wait) / up."""
    network = networks.explore(
        lambda n: [1e-5, 1.0 * (n[0] > 0)], [[1], [-1]], [0], lambda n: n[0] == 5
    )
    waits = [1e5]
    for _ in range(4):
        waits.append((1 + waits[-1]) * 1e5)
    assert networks.mean_time_to_hit(network) == approx(sum(waits), 1e-12)


def test_a_tiny_chance_keeps_its_digits_beside_a_fast_reaction():
    """Poisson arrivals, and a switch that flips a million times as fast."""

    def rates(x):
        return [1e-2, 1e4 * (1 - x[1]), 1e4 * x[1]]

    network = networks.explore(rates, [[1, 0], [0, 1], [0, -1]], [0, 0], lambda x: x[0] == 12)
    assert networks.chance_to_hit_within(network, 10) == approx(stats.poisson.sf(11, 0.1), 1e-8, 0)


def test_queues_overflow_as_by_a_sparse_solve():
    def rates(x):
        return [1, *(4.5 * (x > 0))]

    sets = (lambda x: x.sum() >= 20), (lambda x: x.sum() == 0)
    network = networks.explore(rates, [[1, 0], [-1, 1], [0, -1]], [1, 0], *sets)
    assert networks.chance_to_hit_first(network) == approx(exact.tandem_queue_hit(20), 1e-9, 0)


def test_births_and_deaths_have_their_poisson_law_and_growth():
    network = networks.explore(lambda n: [3, n[0]], [[1], [-1]], [0], lambda n: n[0] > 60)
    law = stats.poisson.pmf(network.states[:, 0], 3 * -np.expm1(-2))
    assert networks.propagator(network.generator, 2)[0, :30] == approx(law[:30], 1e-9, 0)
    assert networks.growth_rate(network, lambda x, y: 0.4 * (y[0] > x[0])) == approx(
        3 * np.expm1(0.4)
    )


def test_kalman_agrees_with_the_joint_normal_law():
    rng = np.random.default_rng(0)
    move, kick, spread = 0.5 * rng.normal(size=(3, 3, 3))
    sensor = rng.normal(size=3)
    data = rng.normal(size=6)
    # The state, and each observation, as a matrix that acts on all the standard normal draws.
    state = spread
    seen = np.zeros((6, 21))
    for row in range(6):
        state = np.hstack([move @ state, kick])
        seen[row, : state.shape[1]] = sensor @ state
    covariance = seen @ seen.T + 0.3**2 * np.eye(6)
    gain = np.linalg.solve(covariance, seen @ state[0])
    variance = state[0] @ state[0] - gain @ seen @ state[0]
    joint = stats.multivariate_normal.logpdf(data, cov=covariance), gain @ data, variance**0.5
    assert filters.kalman(move, kick @ kick.T, spread @ spread.T, sensor, 0.3, data) == approx(
        joint
    )


def test_the_other_filters_agree_with_kalman():
    data = np.random.default_rng(0).normal(size=20)
    one = np.eye(1)
    known = filters.kalman(0.8 * one, 0.7**2 * one, 0 * one, one[0], 0.6, data)
    assert filters.autoregression(data, 0.8, 0.7, 0.6) == approx(known.log_likelihood)
    chain = chains.on_a_line(lambda x: 0.8 * x, 0.7, 0, -8, 8)
    likelihoods = stats.norm.pdf(data[:, None], chain.states, 0.6)
    assert filters.forward(chain.states, chain.moves, likelihoods) == approx(known, abs=1e-4)


def test_the_maximum_and_the_posterior_agree_with_draws_from_the_prior():
    rng = np.random.default_rng(0)
    series = fits.Series(rng)
    draws = {name: rng.uniform(*ends, 2_000_000) for name, ends in fits.RIDGE.items()}
    heights = series.exact(draws)
    assert 0 <= series.highest(fits.RIDGE) - heights.max() < 0.05
    weights = np.exp(heights) / np.exp(heights).mean()
    for name, mean in series.posterior_means(fits.RIDGE).items():
        miss, error = mean_and_error(weights * (draws[name] - mean))
        assert_agrees(mean + miss, error, mean, precision=0.01)


def test_energies_of_an_oscillator_and_of_a_ball_on_a_floor():
    assert quantum.lowest_energy(lambda x: x * x / 2, -8, 8) == approx(0.5, 1e-7)
    airy = -special.ai_zeros(1)[0][0] / 2 ** (1 / 3)
    assert quantum.lowest_energy(lambda x: x, 0, 10) == approx(airy, 1e-7)
    at_a_step = quantum.energy_at_a_step(lambda x: x * x / 2, 0.3, -8, 8)
    assert at_a_step == approx(np.arcsinh(0.15) / 0.3, 1e-7)


def test_trial_energies_of_an_oscillator_and_of_hydrogen():
    assert quantum.trial_energy(lambda x: x * x / 2, lambda x: -2 * x * x, -8, 8) == approx(
        1 + 1 / 16
    )
    assert quantum.trial_energy(lambda r: -1 / r, lambda r: -0.8 * r, 0, 100, 3) == approx(
        0.32 - 0.8
    )
