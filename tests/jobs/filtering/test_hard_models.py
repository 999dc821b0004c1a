"""Guided moves, jitter and whole paths; and the warnings of a filter that needs them."""

import kalman
import numpy as np
import pytest
from harness import assert_agrees, mean_and_error

import tdmc
from tdmc._jobs.filtering import smoothing

LINEAR = {  # the drift, the noise, what is observed, and dt
    "one step": ([[-1.0]], [[1.0]], [[1.0]], 1),
    "a shorter last step": ([[-2.0]], [[1.0]], [[1.0]], 0.07),
    "correlated": ([[-1, 2.0], [-1, -0.3]], [[1, 0.3], [0, 1.0]], np.eye(2), 0.1),
    "noise on the velocity alone": ([[0, 1.0], [-1, -0.3]], [[0.0], [1.0]], [[1.0, 0]], 0.1),
}


def linear(name, rows, std):
    drift, noise, sensor, dt = map(np.array, LINEAR[name])
    start, times = np.zeros(len(drift)), np.arange(1.0, rows + 1)
    model = {
        "dynamics": tdmc.SDE(lambda x: drift @ x, noise, dt=dt),
        "start": start,
        "times": times,
    }
    model["observe"] = tdmc.Gaussian(std, of=lambda x: sensor @ x)
    data = tdmc.simulate(**model, rng=1).observations[0]
    data[2, 0] = np.nan
    steps, errors = (
        [kalman.transition(drift, noise, dt, 1)] * rows,
        [std**2 * np.eye(len(sensor))] * rows,
    )
    exact = kalman.kalman(start, 0 * drift, steps, sensor, errors, data)[2]
    return tdmc.Likelihood(**model, observations=data, guided=True), exact


@pytest.mark.parametrize("name", LINEAR)
def test_guided_walkers_follow_precise_observations(name):
    likelihood, exact = linear(name, 80, 0.001)
    assert likelihood(rng=0) == pytest.approx(exact, abs=2)


@pytest.mark.parametrize("batched", ["drift", "of"])
def test_a_guide_is_the_same_when_it_has_to_call_python(batched):
    y = np.random.default_rng(0).normal(size=(20, 2)) / 3
    y[3, 0] = y[5] = np.nan

    def filtered(wrapped):
        functions = {"drift": lambda x: -np.sin(x), "of": lambda x: x + x**3 / 9}
        functions |= {name: tdmc.batched(functions[name]) for name in wrapped}
        motion = tdmc.SDE(functions["drift"], 0.5, dt=0.3)
        options = {"observe": tdmc.Gaussian(0.05, functions["of"]), "times": np.arange(1, 21)}
        return tdmc.assimilate(motion, [0.0, 0.0], y, **options, guided=True, walkers=500, rng=0)

    found, in_python = filtered([]), filtered([batched])
    assert found.effective_size.min() > 100
    assert in_python.log_likelihood == pytest.approx(found.log_likelihood, abs=1e-6)


def test_the_weights_are_exact_where_the_guide_is_not_ideal():
    """A nonlinear drift, sensor and noise, against brute force."""
    motion = tdmc.SDE(lambda x: x - x**3, lambda x: 0.5 + 0.2 * np.sin(x), dt=0.25)
    options = {"observe": tdmc.Gaussian(0.3, of=lambda x: x + 0.2 * x**2), "times": [1, 1.6]}
    plain, guided = (tdmc.Likelihood(motion, 0.2, [0.9, 0.3], **options, guided=g) for g in (0, 1))
    ratios = np.exp(
        [guided(rng=k, walkers=5000) - plain(rng=k, walkers=20_000) for k in range(100)]
    )
    assert_agrees(*mean_and_error(ratios), 1, precision=0.005)


@pytest.mark.parametrize(
    ("dynamics", "observe", "option", "message"),
    [
        (tdmc.Markov(lambda x, rng: x + rng.normal()), tdmc.Gaussian(1), "guided", "Markov"),
        (
            tdmc.Langevin(np.cos, temperature=1, dt=1, friction=1),
            tdmc.Gaussian(1),
            "guided",
            "veloc",
        ),
        (tdmc.SDE(0, 1, dt=1), lambda x, y: -abs(x - y), "guided", "Gaussian"),
        (tdmc.Markov(lambda x, rng: x + 1), tdmc.Gaussian(1), "jitter", "whole numbers"),
    ],
)
def test_what_cannot_be_guided_or_jittered_is_named(dynamics, observe, option, message):
    with pytest.raises(tdmc.InputError, match=f"{option}=True.*{message}"):
        tdmc.assimilate(dynamics, 0, [1], observe=observe, **{option: True})


def lorenz(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def runge_kutta(x, rng, dt):
    a = lorenz(x)
    b = lorenz(x + dt / 2 * a)
    c = lorenz(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + lorenz(x + dt * c))


NOISELESS = {
    "dynamics": tdmc.Markov(runge_kutta, dt=0.01),
    "start": lambda rng: rng.normal([1.509, -1.531, 25.46], 2**0.5),
    "observe": tdmc.Gaussian(2**0.5),
    "times": 0.25 * np.arange(1, 601),
}


@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_jitter_tracks_a_model_with_no_noise():
    truth = tdmc.simulate(**NOISELESS, paths=3, rng=0)
    for states, data in zip(truth.states, truth.observations, strict=True):
        found = tdmc.assimilate(**NOISELESS, observations=data, walkers=800, jitter=True, rng=1)
        assert np.sqrt(np.mean((found.mean - states) ** 2, axis=1))[64:].mean() < 0.35


@pytest.mark.parametrize("walkers", [20, 60])
def test_without_it_the_collapse_is_reported(walkers):
    data = tdmc.simulate(**NOISELESS, rng=0).observations[0]
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        tdmc.assimilate(**NOISELESS, observations=data, walkers=walkers, rng=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Few different values" in said
    assert "lost track" in said


def random_walk(rows):
    rng, times = np.random.default_rng(0), np.arange(1, rows + 1)
    data, prior = (
        rng.normal(size=rows).cumsum() + rng.normal(size=rows),
        np.minimum.outer(times, times),
    )
    gain = prior @ np.linalg.inv(prior + np.eye(rows))
    model = {"dynamics": tdmc.SDE(0, 1, dt=1), "start": 0, "observe": tdmc.Gaussian(1), "rng": 0}
    return model | {"observations": data}, gain @ data, prior - gain @ prior


@pytest.mark.parametrize("lag", [100, 200])
def test_a_smoother_with_few_ancestors_warns(lag):
    with pytest.warns(tdmc.AccuracyWarning, match="Few ancestors"):
        tdmc.assimilate(**random_walk(200)[0], lag=lag, walkers=1000)


@pytest.mark.parametrize("pruned", [False, True])
def test_whole_paths_have_the_exact_law_from_the_first_row(pruned, monkeypatch):
    model, mean, covariance = random_walk(60)
    if pruned:
        monkeypatch.setattr(smoothing, "TRAIL_NUMBERS", 25 * 2 * 400)
    paths = tdmc.assimilate(**model, walkers=400, paths=400).paths
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), np.transpose([p.states - mean for p in paths])
    )
    assert abs(white.mean()) < 4 / white.size**0.5
    assert_agrees(*mean_and_error(np.mean(white**2, axis=0)), 1, precision=0.012)
    assert_agrees(*mean_and_error(np.mean(white[:5] ** 2, axis=0)), 1, precision=0.04)
