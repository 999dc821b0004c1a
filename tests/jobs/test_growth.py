"""Growth rates against the leading eigenvalue of the tilted operator."""

import numpy as np
import pytest
import tilted
from harness import SIGMAS, assert_agrees, assert_estimates, mean_and_error

import tdmc


@pytest.mark.parametrize("problem", [tilted.ring, tilted.queue])
def test_a_diffusion_and_a_jump_process(problem):
    model, exact = problem()
    assert_estimates(tdmc.growth_rate(**model, duration=300, rng=0), exact, precision=0.04)


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
def test_the_bias_of_a_small_population_is_removed():
    """Free diffusion in a spring, whose ground state has a growth energy of asinh(dt / 2) / dt."""
    model = {
        "dynamics": tdmc.SDE(0, 1, dt=0.2),
        "start": 0,
        "log_weight": lambda x, y: -0.1 * y * y,
    }
    runs = [tdmc.growth_rate(**model, duration=4000, walkers=25, rng=seed) for seed in range(20)]
    exact = -np.arcsinh(0.1) / 0.2
    plain, error = mean_and_error([run._trace[-1, 1] / run._trace[-1, 0] for run in runs])
    assert exact - plain > 2 * SIGMAS * error
    assert_agrees(*mean_and_error([run.value for run in runs]), exact, precision=0.004)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 2}, "too short"),
        ({"duration": 100, "branching": tdmc.Branching(every=1)}, "Tickets are biased"),
    ],
)
def test_a_doubtful_run_warns(options, message):
    with pytest.warns(tdmc.AccuracyWarning, match=message):
        tdmc.growth_rate(**tilted.ring()[0], **options, rng=0)


def test_refusals():
    walk = tdmc.SDE(0, 1, dt=1)
    with pytest.raises(tdmc.InputError, match="log_weight"):
        tdmc.growth_rate(walk, 0, duration=100)
    with pytest.raises(tdmc.PopulationError, match="died"):
        tdmc.growth_rate(walk, 0, log_weight=lambda x, y: -np.inf, duration=100)


@pytest.mark.parametrize("tilt", [-2, 2])
def test_a_strongly_tilted_current(tilt):
    model, exact = tilted.exclusion(tilt)
    assert_estimates(tdmc.growth_rate(**model, duration=200, rng=0), exact, precision=0.002)


def test_a_poisson_count_is_exact():
    counter = tdmc.Jumps(lambda n: [1.0], [1])
    found = tdmc.growth_rate(counter, 0, log_weight=lambda x, y: 1.5, duration=200, rng=0)
    assert found.value == pytest.approx(np.expm1(1.5))


def test_a_weight_that_grows_faster_than_walkers_jump():
    model, exact = tilted.queue(tilt=2, cost=-6)
    assert_estimates(tdmc.growth_rate(**model, duration=200, rng=0), exact, precision=0.07)


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
def test_steps_of_very_uneven_weight_warn():
    walk = tdmc.SDE(0, 1, dt=1)
    found = tdmc.growth_rate(walk, 0, log_weight=lambda x, y: 3 * (y - x), duration=400, rng=0)
    assert "nearly all the weight" in found.warnings[0]
