"""Ground states near nodes and walls, from awkward starts, and through logarithms."""

import numpy as np
import pytest
from harness import STORED, assert_agrees, assert_estimates, mean_and_error
from scipy import linalg, special

import tdmc


def spring(x):
    return np.sum(x * x) / 2


def on_a_grid(potential, low, high):
    x, spacing = np.linspace(low, high, 4001, retstep=True)
    diagonal = 1 / spacing**2 + potential(x[1:-1])
    sides = np.full(len(diagonal) - 1, -0.5 / spacing**2)
    return linalg.eigvalsh_tridiagonal(diagonal, sides, "i", (0, 0))[0]


RIGHT_POCKET = on_a_grid(lambda x: x * x / 2, 0.5, 9)
QUICK = {"walkers": 500, "rng": 1}


@pytest.mark.parametrize(
    "guide",
    [
        {"trial": lambda x: (x - 0.5) * np.exp(-x * x / 2)},
        {"log_trial": lambda x: (np.sign(x - 0.5), np.log(abs(x - 0.5)) - x * x / 2)},
        {"log_trial": lambda x: np.log(abs(x - 0.5)) - x * x / 2},
    ],
)
def test_walkers_stay_in_the_pocket_of_their_start(guide):
    found = tdmc.ground_state(spring, 0.51, **guide, **QUICK)
    assert_estimates(found.energy, RIGHT_POCKET, precision=0.002)
    assert found.states.min() > 0.5


@pytest.mark.parametrize(
    ("start", "guide", "exact"),
    [
        (0.0, {"trial": lambda x: x * np.exp(-0.4 * x * x)}, 1.5),
        (1e-5, {"trial": lambda x: x * np.exp(-0.4 * x * x)}, 1.5),
        (10.0, {"trial": lambda x: np.exp(-0.4 * x * x)}, 0.5),
        (300.0, {"log_trial": lambda x: -0.4 * x * x}, 0.5),
        (12.0, {}, 0.5),
        (100.0, {}, 0.5),
    ],
)
def test_the_step_follows_the_ground_state_and_not_the_start(start, guide, exact):
    found = tdmc.ground_state(spring, start, **guide, **QUICK)
    assert_estimates(found.energy, exact, precision=0.004)
    assert 0.008 < found.by_step[0].dt < 0.08


def by_branch(x):
    if x <= 0.5:
        return np.inf
    return x * x / 2


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ({"potential": by_branch}, RIGHT_POCKET),
        ({"potential": lambda x: x * x / 2 + 1e9 * ((x + 1) ** 2 < 2.25)}, RIGHT_POCKET),
        ({"potential": spring, "trial": lambda x: np.sign(x - 0.5)}, RIGHT_POCKET),
        ({"potential": spring, "trial": lambda x: np.exp(-x * x / 2) * (x > 0.5)}, RIGHT_POCKET),
        ({"potential": lambda x: np.where(abs(x - 1) < 1, 0, np.inf), "masses": 2}, np.pi**2 / 16),
        (
            {"potential": lambda x: np.where(np.any(x < 0), np.inf, x @ x / 2), "start": [1, 1]},
            3,
        ),
    ],
)
def test_a_wall_is_right_at_one_step(model, exact):
    found = tdmc.ground_state(**{"start": 1.0} | model, dt=0.02, duration=400, **QUICK)
    assert_estimates(found.energy, exact, precision=0.004)


def test_a_curved_wall_with_the_defaults():
    found = tdmc.ground_state(lambda x: np.where(x @ x < 1, 0, np.inf), [0, 0], **QUICK)
    assert_estimates(found.energy, special.jn_zeros(0, 1)[0] ** 2 / 2, precision=0.01)


def test_a_wall_that_cannot_be_read_warns_at_one_step():
    wall = tdmc.batched(lambda x: np.where(x > 0.5, x * x / 2, np.inf))
    with pytest.warns(tdmc.AccuracyWarning, match="hard wall.*too low"):
        tdmc.ground_state(wall, 1.0, dt=0.02, duration=100, **QUICK)


def test_a_determinant_through_its_logarithm():
    """Three fermions in a trap, with a factor that no float could hold."""

    def log_trial(x):
        sign, log = np.linalg.slogdet(x[:, None] ** np.arange(3))
        return sign, log - 0.45 * x @ x - 1e4

    found = tdmc.ground_state(spring, [-1, 0.1, 1], log_trial=log_trial, **QUICK)
    assert_estimates(found.energy, 4.5, precision=0.001)
    assert found.compilation["log_trial"] == "vector code"
    assert (np.diff(found.states) > 0).all()


@pytest.mark.parametrize("guide", [{}, {"trial": lambda x: np.exp(-0.3 * x * x)}])
@pytest.mark.slow
def test_the_states_are_a_sample_of_psi_squared(guide):
    options = {"dt": 0.05, "duration": 200, "walkers": 1000}
    runs = [tdmc.ground_state(spring, 0.0, **guide, **options, rng=seed) for seed in range(10)]
    squares = [run.weights @ run.states**2 for run in runs]
    assert_agrees(*mean_and_error(squares), 0.5, precision=0.025)
    assert (runs[0].duration, 0.98 < runs[0].acceptance <= 1) == (200, True)


def test_separate_runs_are_extrapolated(tmp_path):
    options = {"duration": 3000, "walkers": 1000, "observables": {"x": lambda x: [x * x, 1]}}
    for seed, dt in enumerate([0.8, 0.2, 0.5]):
        tdmc.ground_state(spring, 0.0, dt=dt, rng=seed, **options).save(tmp_path / f"{dt}.nc")
    runs = [tdmc.load(path) for path in tmp_path.iterdir()]
    found = tdmc.extrapolate(runs)
    assert_estimates(found.energy, 0.5, precision=0.002)
    assert found.observables["x"].value == pytest.approx([0.5, 1], abs=0.01)
    assert found.walker_steps == sum(run.walker_steps for run in runs)
    for others, message in [
        (runs[:1], "different steps"),
        ([runs[0], 0.5], "list of results"),
        ([runs[0], tdmc.load(STORED / "format-1" / "ground_state.nc")], "not of one model"),
    ]:
        with pytest.raises(tdmc.InputError, match=message):
            tdmc.extrapolate(others)


def test_three_points_that_bend_too_much_warn():
    options = {"trial": lambda x: np.exp(-0.15 * x * x), "duration": 3000, "walkers": 1000}
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        tdmc.ground_state(spring, 0.0, dt=[0.5, 1, 3], **options, rng=0)
    assert any("smooth curve" in str(warning.message) for warning in caught)
