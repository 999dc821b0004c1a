"""SDE, Langevin and Markov against the exact moments of their own discrete schemes."""

import math
from functools import partial

import numpy as np
import pytest
from harness import assert_estimates

import tdmc


def average(dynamics, start, observable, horizon, walkers=100_000, **options):
    return tdmc.expectation(
        dynamics, start, observable, horizon=horizon, walkers=walkers, rng=0, **options
    )


MIXING = np.array([[1.0, 0.5, 0.2], [-0.3, 2.0, 0.7]])


@pytest.mark.parametrize(
    ("diffusion", "covariance"),
    [
        (2, 4 * np.eye(2)),
        ([1, 3], np.diag([1, 9])),
        (MIXING, MIXING @ MIXING.T),
        (lambda x: MIXING[:, :2], MIXING[:, :2] @ MIXING[:, :2].T),
        (lambda x: np.array([2.0, 1.0]), np.diag([4, 1])),
    ],
)
def test_each_form_of_diffusion(diffusion, covariance):
    found = average(tdmc.SDE(lambda x: -x, diffusion, dt=0.1), [3, 4], lambda x: np.outer(x, x), 1)
    exact = 0.9**20 * np.outer([3, 4], [3, 4]) + covariance * 0.1 * (1 - 0.81**10) / (1 - 0.81)
    assert_estimates(found, exact, precision=0.01)


def test_noise_that_depends_on_the_state():
    growth = tdmc.SDE(lambda x: 0.2 * x, lambda x: 0.5 * x, dt=0.05)
    assert_estimates(average(growth, 1, np.square, 1), (1.01**2 + 0.0125) ** 20, precision=0.01)


def test_a_state_of_any_shape():
    found = average(tdmc.SDE(0, [[1], [2]], dt=0.5), np.ones((2, 3)), lambda x: x**2, 1)
    assert found.samples.shape == (100_000, 2, 3)
    assert_estimates(found, np.array([[2] * 3, [5] * 3]), precision=0.01)


def test_each_function_gets_its_own_time():
    clock = tdmc.SDE(lambda t, x: t, 0, dt=0.1)
    assert average(clock, 0, lambda x: x, 0.3, 50).value == pytest.approx(0.1 * (0 + 0.1 + 0.2))
    assert average(clock, 0, lambda x, *, t: t - 0.3 + 1e-30, 0.3, 50).value == 1e-30
    doubling = average(
        clock, 0, lambda x: 1, 0.3, 50, log_weight=lambda x, y, t: np.log(2) * (t < 0.2)
    )
    assert doubling.value == 4


def test_t_is_always_the_time_and_v_the_velocity_if_there_is_one():
    assert average(tdmc.SDE(lambda v: -v, 0, dt=0.5), 1, lambda x: x, 1, 50).value == 0.25
    assert average(tdmc.SDE(lambda t: t, 0, dt=0.5), 1, lambda x: x, 1, 50).value == 1.25
    fixed = tdmc.SDE(partial(lambda x, t: t, t=5.0), 0, dt=0.5)
    assert average(fixed, 0, lambda x: x, 1, 50).value == 5
    decay = average(fixed, 0, lambda x: 1, 1, log_weight=lambda x, t: -t)
    assert_estimates(decay, math.exp(-0.5), precision=0.01)
    free = tdmc.Langevin(lambda x: 0.0, temperature=3, dt=0.1, friction=1)
    assert_estimates(average(free, 0, lambda v: v * v, 1), 3, precision=0.01)


def test_a_horizon_of_zero_averages_over_the_start():
    found = average(tdmc.SDE(0, 1, dt=1), lambda rng: rng.normal([1, 2], 3), np.square, 0)
    assert found.walker_steps == 0
    assert_estimates(found, np.array([10, 13]), precision=0.01)


def test_a_random_start_with_importance():
    found = average(
        tdmc.SDE(0, 1, dt=0.1),
        lambda rng: rng.uniform(0, 3),
        np.square,
        1,
        log_importance=lambda x: x / 2,
    )
    assert_estimates(found, 4, precision=0.01)


@pytest.mark.parametrize("source", [{"potential": lambda x: x @ x}, {"force": lambda x: -2 * x}])
def test_overdamped_langevin(source):
    found = average(tdmc.Langevin(temperature=0.7, dt=0.1, **source), [1, 2], np.square, 1)
    exact = 0.64**10 * np.array([1, 4]) + 0.14 * (1 - 0.64**10) / (1 - 0.64)
    assert_estimates(found, exact, precision=0.01)


@pytest.mark.parametrize("potential", [lambda x: np.sum(x**2), lambda x, t: np.sum(x**2)])
def test_inertial_langevin_follows_baoab(potential):
    masses, dt, friction, temperature = np.array([1.0, 5.0]), 0.2, 0.8, 0.6
    dynamics = tdmc.Langevin(
        potential, temperature=temperature, dt=dt, friction=friction, masses=masses
    )
    found = average(dynamics, np.ones((2, 2)), lambda x, v: np.stack([x**2, v**2])[..., 0], 2)
    exact = []
    for mass in masses:
        kick, glide = np.array([[1, 0], [-dt / mass, 1]]), np.array([[1, dt / 2], [0, 1]])
        damping = np.diag([1, math.exp(-friction * dt)])
        noise = np.diag([0, (1 - damping[1, 1] ** 2) * temperature / mass])
        moments = np.diag([1, temperature / mass])
        for _ in range(10):
            before, after = damping @ glide @ kick, kick @ glide
            moments = after @ (before @ moments @ before.T + noise) @ after.T
        exact.append(np.diag(moments))
    assert_estimates(found, np.transpose(exact), precision=0.01)


def test_a_moving_potential():
    dragged = tdmc.Langevin(lambda x, t: (x - t) ** 2 / 2, temperature=0, dt=0.5)
    assert average(dragged, 0, lambda x: x, 1.5, 50).value == 0.5 * 0.25 + 0.5 * 1


def population(x, rng):
    survivors = rng.binomial(x[0], 0.8) + rng.poisson(3)
    return np.array([survivors, x[1] + rng.gamma(2, 0.5) + rng.exponential(2) + rng.uniform(0, 2)])


def test_a_chain_with_every_kind_of_draw():
    found = average(tdmc.Markov(population, dt=0.5), [100, 0], lambda x: x, 2)
    assert_estimates(found, np.array([15 + 85 * 0.8**4, 16]), precision=0.002)


MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


def hop(x, rng):
    y = x.copy()
    y[rng.integers(2)] += rng.choice([-1, 1])
    return y


def hop_by_if(x, rng):
    if rng.random() < 0.5:
        return np.add(x, [1, 0]) if rng.random() < 0.5 else x - [1, 0]
    return x + np.array([0, 2 * rng.integers(2) - 1])


@pytest.mark.parametrize(
    "step",
    [
        hop,
        hop_by_if,
        lambda x, rng: x + MOVES[rng.integers(4)],
        lambda x, rng: x + rng.choice(MOVES),
    ],
)
def test_ways_to_write_a_lattice_walk(step):
    back = tdmc.probability(
        tdmc.Markov(step), (0, 0), ends_in=lambda x: (x == 0).all(), horizon=6, walkers=10**5, rng=0
    )
    assert_estimates(back, (math.comb(6, 3) / 2**6) ** 2, precision=0.02)


def test_an_integer_start_does_not_truncate_a_continuous_chain():
    def step(x, rng):
        y = x.copy()
        y[0] += rng.random()
        return y

    assert_estimates(average(tdmc.Markov(step), [0, 0], lambda x: x[0], 4), 2, precision=0.01)


def test_a_changed_global_is_never_stale():
    rate = [1.0]
    decay = tdmc.SDE(lambda x: -rate[0] * x, 0, dt=0.25)
    assert average(decay, 1, lambda x: x, 0.25, 50).value == 0.75
    rate[0] = 2.0
    assert average(decay, 1, lambda x: x, 0.25, 50).value == 0.5


def test_whole_numbers_do_not_wrap_round():
    assert average(tdmc.Markov(lambda x, rng: x + 1), 99_999, lambda x: x**4, 1, 50).value == 1e20


def test_a_boolean_state():
    def flip(x, rng):
        return ~x ^ (rng.random(2) < 0.1)

    found = average(tdmc.Markov(flip), [True, False], lambda x: x, 2)
    assert_estimates(found, np.array([0.82, 0.18]), precision=0.01)


def test_a_gillespie_step_and_a_move_of_one_particle():
    def react(x, rng):
        rates = np.array([2.0, 1 + 0 * x[0]])
        return x + MOVES[:2][np.searchsorted(np.cumsum(rates), rng.random() * rates.sum())]

    def nudge(x, rng):
        y = x.copy()
        y[rng.integers(3)] += rng.normal(1, 1, size=2)
        return y

    assert_estimates(average(tdmc.Markov(react), [0, 0], lambda x: x[0], 9), 3, precision=0.01)
    assert_estimates(
        average(tdmc.Markov(nudge), np.zeros((3, 2)), lambda x: x, 6), 2, precision=0.01
    )


def test_a_start_on_the_tip_of_a_cone():
    def potential(x):
        return (np.sum(x**2) ** 0.5 - 1) ** 2 + (np.arccos(np.clip(x[0] - 1, -1, 1)) - np.pi) ** 2

    still = tdmc.Langevin(potential, temperature=0, dt=0.1)
    assert average(still, [0, 0], lambda x: 1 + x @ x, 0.1, 50).value == 1
