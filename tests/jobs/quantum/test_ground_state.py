"""Ground states against exact energies and averages."""

import math
import re
from fractions import Fraction

import ase.build
import numpy as np
import pytest
from harness import SIGMAS, assert_agrees, assert_estimates
from scipy import signal, stats
from systems import SYSTEMS, norm

import tdmc
from tdmc import units
from tdmc._jobs.quantum import records
from tdmc._statistics import series


def spring(x):
    return np.sum(x * x, axis=-1 if np.ndim(x) else None) / 2


def oscillator(start=0.0, **options):
    return tdmc.ground_state(spring, start, **{"dt": 0.1, "duration": 500, "rng": 0} | options)


# The other two are checked where their examples run.
@pytest.mark.parametrize(
    "name", [name for name in SYSTEMS if name not in ("helium triplet", "H3+")]
)
@pytest.mark.slow
def test_each_reference_energy_with_the_defaults(name):
    problem, exact = SYSTEMS[name]
    found = [tdmc.ground_state(**problem, rng=seed).energy for seed in range(3)]
    error = math.hypot(*(each.stderr for each in found)) / 3
    assert_agrees(np.mean([each.value for each in found]), error, exact, precision=0.001 / 3**0.5)


def test_the_growth_energy_at_one_step_and_its_extrapolation():
    found = oscillator(dt=[0.8, 0.2, 0.5], duration=10_000)
    for run in found.by_step:
        assert_estimates(run.energy, math.asinh(run.dt / 2) / run.dt, precision=0.0004)
    assert_estimates(found.energy, 0.5, precision=0.0005)
    assert "extrapolated from dt = 0.2, 0.5, 0.8" in repr(found)


@pytest.mark.slow
def test_a_wall_that_cannot_be_read_extrapolates_in_the_root_of_the_step():
    def box(x):
        return np.where(np.floor(x) == 0, 0, np.inf)

    found = tdmc.ground_state(box, 0.5, dt=[2e-4, 1e-3, 3e-3], duration=20, rng=0)
    assert_estimates(found.energy, np.pi**2 / 2, precision=0.01)


def test_a_mass_for_each_row():
    found = tdmc.ground_state(lambda x: np.sum(x**2) / 2, np.zeros((2, 2)), masses=[1, 4], rng=0)
    assert_estimates(found.energy, 1.5, precision=0.001)


def test_averages_under_psi_and_psi_squared_and_the_density(tmp_path):
    found = oscillator(dt=0.05, duration=4000, observables={"square": np.square, "x": lambda x: x})
    assert_estimates(found.observables["square"], 0.5, precision=0.003)
    assert_estimates(found.mixed_observables["square"], 1, precision=0.003)
    edges = np.linspace(-2, 2, 9)
    _, density = found.density("x", edges)
    shares = np.diff(stats.norm.cdf(edges, scale=0.5**0.5))
    error = np.sqrt(shares / len(found._weights)) * 2  # successive frames are correlated
    assert_agrees(density / 2, error, shares, precision=0.06)
    found.plot().savefig(tmp_path / "oscillator.png")


def test_a_long_run_keeps_few_frames_and_they_stand_for_all():
    counts = records.thinning_weights(np.arange(1 << 16))
    assert counts.sum() == len(counts)
    assert np.count_nonzero(counts) == 4096 + 4 * 2048


@pytest.mark.slow
def test_a_poor_trial_function_changes_only_the_mixed_average():
    problem, _ = SYSTEMS["hydrogen"]
    found = tdmc.ground_state(**problem, observables={"r": norm}, dt=0.02, duration=1000, rng=0)
    assert_estimates(found.observables["r"], 1.5, precision=0.003)
    assert found.mixed_observables["r"].value > 1.55


@pytest.mark.slow
def test_hydrogen_without_a_trial_function():
    found = tdmc.ground_state(
        lambda x: -1 / norm(x), [0, 0, 0], observables={"r": norm}, dt=0.01, duration=2500, rng=0
    )
    assert_estimates(found.energy, -0.5, precision=0.004)
    assert_estimates(found.mixed_observables["r"], 3, precision=0.004)
    assert_estimates(found.observables["r"], 1.5, precision=0.015)


def test_the_bond_length_of_water():
    problem, _ = SYSTEMS["H2O"]
    bond = {"bond": lambda x: norm(x[1:] - x[0], axis=1).mean() / units.angstrom}
    found = tdmc.ground_state(**problem, observables=bond, dt=5, duration=150_000, rng=0)
    assert_estimates(found.observables["bond"], 0.95822, precision=0.0003)


@pytest.mark.slow
def test_a_node_gives_the_first_excited_state():
    found = oscillator(trial=lambda x: x * np.exp(-0.4 * x * x), dt=[0.01, 0.03, 0.06])
    assert_estimates(found.energy, 1.5, precision=0.001)


def test_an_exact_trial_function_has_no_variance():
    found = oscillator(trial=lambda x: np.exp(-x * x / 2), duration=50)
    assert found.energy.value == pytest.approx(0.5, abs=1e-14)
    assert found.energy.stderr < 1e-14


@pytest.mark.slow
def test_batched_and_untraceable_functions_follow_the_same_walkers():
    def run(potential, trial):
        options = {"dt": 0.05, "duration": 100, "walkers": 50, "rng": 0}
        return tdmc.ground_state(potential, 0.3, trial=trial, **options).energy.value

    expected = run(lambda x: x * x / 2, lambda x: np.exp(-0.4 * x * x))
    found = run(tdmc.batched(lambda x: x * x / 2), tdmc.batched(lambda x: np.exp(-0.4 * x * x)))
    assert found == pytest.approx(expected, abs=1e-5)
    with pytest.warns(tdmc.SpeedWarning, match="trial.*central differences"):
        assert run(spring, lambda x: math.exp(-0.4 * Fraction(x) ** 2)) == pytest.approx(
            expected, abs=1e-5
        )


def small_population(branching="ticketed", walkers=100, dt=0.01, duration=10_000):
    return oscillator(np.zeros(3), branching=branching, walkers=walkers, dt=dt, duration=duration)


@pytest.mark.parametrize(
    ("branching", "uncorrected"),
    [
        (tdmc.Branching(every=1, feedback=0.01), 1.513),
        (tdmc.Branching(threshold=0.9), 1.511),
        (tdmc.Branching("plain", every=1), 1.511),
        ("ticketed", 1.511),
    ],
)
def test_the_bias_of_100_walkers_is_there_and_is_removed(branching, uncorrected):
    """The uncorrected figures are from an independent implementation, each to +- 0.001."""
    found = small_population(branching)
    biased = found.uncorrected_energy
    assert biased.value - 1.5 > SIGMAS * biased.stderr
    assert_agrees(biased.value, math.hypot(biased.stderr, 0.001), uncorrected, precision=0.002)
    assert_estimates(found.energy, 1.5, precision=0.002)


@pytest.mark.parametrize(
    ("walkers", "dt", "duration", "biased", "its_error"),
    [(100, 0.01, 3000, 1.651, 0.004), (1000, 0.001, 300, 1.639, 0.003)],
)
@pytest.mark.slow
def test_tickets_under_hard_feedback_are_biased_and_warn(walkers, dt, duration, biased, its_error):
    with pytest.warns(tdmc.AccuracyWarning, match="Tickets are biased"):
        found = small_population(tdmc.Branching(every=1), walkers, dt, duration).uncorrected_energy
    assert_agrees(found.value, math.hypot(found.stderr, its_error), biased, precision=0.005)


def test_a_thinned_history_loses_nothing_from_its_totals_however_it_is_cut():
    names = "growth", "energy", "limited_energy", "spread", "acceptance", "log_size"
    columns = np.random.default_rng(0).random((len(names), 20_000))

    def lines(first, end=None):
        return dict(zip(names, columns[:, first:end], strict=True))

    whole, totals = records.condense(lines(0), 0, True, np.zeros(3))
    early, so_far = records.condense(lines(0, 9001), 0, True, np.zeros(3))
    late, so_far = records.condense(lines(9001), 9001, True, so_far)
    np.testing.assert_array_equal(so_far, totals)
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([early[name], late[name]]), values)
    history = records.History(**whole, averages=None, kept=None, extents=None)
    assert len(history.levels) < 9000
    rejected = history.rates_since(17_003, totals)[records.REJECTED]
    assert rejected == pytest.approx(1 - lines(17_000)["acceptance"].mean())


def test_threads_change_no_bit():
    one, two = (oscillator(duration=100, observables={"x": abs}, workers=n) for n in (1, 2))
    assert repr(one) == repr(two)
    np.testing.assert_array_equal(one.trace, two.trace)


def test_the_error_of_a_correlated_series():
    noise = np.random.default_rng(0).normal(size=(400, 2, 5500))
    found = [series.mean(lines) for lines in signal.lfilter([1], [1, -0.95], noise)[..., 500:]]
    errors = np.array([mean.stderr for mean in found])
    assert np.mean(errors) == pytest.approx(20 / 100, rel=0.05)
    scores = np.array([mean.value for mean in found]) / errors
    assert_agrees(np.std(scores), (2 * 400) ** -0.5, 1, precision=0.04)


def test_a_start_far_from_the_minimum_is_equilibrated_away():
    found = oscillator(50.0, dt=0.02)
    assert_estimates(found.energy, 0.5, precision=0.002)
    assert found.equilibration > 3


GRID = np.linspace(-8, 8, 2001)
KINDS = {
    "too short": tdmc.ConvergenceWarning,
    "walkers stick": tdmc.BiasWarning,
    "slope jumps": tdmc.ModelWarning,
    "population is too small": tdmc.BiasWarning,
    "smooth curve": tdmc.BiasWarning,
}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 4}, "too short"),
        ({"duration": 30, "observables": {"x": abs}, "walkers": 200}, "too short"),
        ({"trial": lambda x: np.exp(-(x**4)), "dt": 0.3}, "walkers stick"),
        ({"trial": lambda x: np.exp(-abs(x)), "duration": 5, "dt": 0.01}, "slope jumps"),
        ({"trial": lambda x: np.exp(-((abs(x) - 0.1) ** 2) / 2), "duration": 20}, "slope jumps"),
        ({"trial": lambda x: np.exp(-x * x / 2) * (1 + (x < 1)), "duration": 20}, "slope jumps"),
        ({"log_trial": lambda x: -abs(x), "duration": 5, "dt": 0.01}, "slope jumps"),
        ({"trial": lambda x: np.interp(x, GRID, np.exp(-(GRID**2) / 2))}, "slope jumps"),
        ({"start": np.zeros(40), "walkers": 20}, "population is too small"),
        ({"dt": [0.2, 1.5, 3, 6], "duration": 5000}, "smooth curve"),
    ],
)
def test_a_doubtful_run_warns(options, message):
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        found = oscillator(**options)
    assert any(message in warning for warning in found.warnings)
    assert len(caught) == len(found.warnings)
    kinds = {each.category for each in caught if message in str(each.message)}
    assert kinds == {KINDS[message]}


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"duration": 4}, r"longer (duration)=(\d+)"),
        ({"start": np.zeros(10), "walkers": 10, "replicas": 1}, r"at least (walkers)=(\d+)"),
    ],
)
def test_following_the_advice_removes_the_doubt(options, advice):
    with pytest.warns(tdmc.AccuracyWarning):
        found = oscillator(**options)
    name, amount = re.search(advice, " ".join(found.warnings)).groups()
    assert not oscillator(**options | {name: int(amount)}).warnings


@pytest.mark.parametrize(
    ("potential", "start"),
    [
        (lambda x: -0.1 * np.exp(-np.sum((x[0] - x[1]) ** 2)), np.eye(3)[:2]),
        (lambda x: -0.1 * np.exp(-x @ x), np.zeros(3)),
    ],
)
def test_an_unbound_system_warns(potential, start):
    with pytest.warns(tdmc.AccuracyWarning) as caught:
        tdmc.ground_state(potential, start, dt=0.1, duration=300, rng=0)
    assert any("drifting apart" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "options",
    [
        {"potential": lambda x: x * x / 2 - 0.1 * x**3},
        {"potential": lambda x: np.where(x > 4, (x - 5) ** 2 - 10, x * x / 2)},
        {"potential": lambda x: np.where(x > 4, -np.inf, x * x / 2)},
        {"potential": lambda x: x * x / 2 + 0 * np.sqrt(4 - x)},
        {"potential": lambda x: x * x / 2 - 0.01 * x**5, "trial": lambda x: np.exp(-0.1 * x * x)},
    ],
)
def test_a_hole_is_an_error_that_carries_the_geometry(options):
    with pytest.raises(tdmc.ModelError, match=r"potential.*in state.*hole") as caught:
        tdmc.ground_state(start=0, dt=0.05, duration=1000, walkers=500, rng=0, **options)
    assert caught.value.state > 4


@pytest.mark.parametrize(
    ("potential", "start", "message"),
    [
        (lambda x: np.where(abs(x[0] - x[1]) > 0.02, x @ x / 2, np.inf), [-0.5, 0.5], "core"),
        (lambda x: -1 / norm(x), [1, 0, 0], "singular"),
        (lambda x: x * x / 2 + 20 * np.exp(-((x / 0.03) ** 2) / 2), 1, "smooth curve"),
    ],
)
def test_a_potential_too_sharp_for_its_steps_warns(potential, start, message):
    with pytest.warns(tdmc.AccuracyWarning, match=message):
        tdmc.ground_state(potential, start, walkers=2000, rng=0)


@pytest.mark.parametrize("guided", [False, True])
def test_a_start_at_zero_in_a_tiny_unit_of_length(guided):
    trial = (lambda x: np.exp(-0.4 * (x / 1e-11) ** 2)) if guided else None
    found = tdmc.ground_state(
        lambda x: (x / 1e-11) ** 2 / 2, 0, masses=1e22, trial=trial, walkers=1000, rng=0
    )
    assert_estimates(found.energy, 0.5, precision=0.004)


def test_a_very_high_wall_is_a_wall():
    found = tdmc.ground_state(lambda x: np.where(abs(x) < 0.5, 0, 1e9), 0, rng=0)
    assert_estimates(found.energy, np.pi**2 / 2, precision=0.02)


def test_an_explosion_of_the_local_energy_names_the_trial_function():
    with pytest.raises(tdmc.ModelError, match=r"in state.*trial function.*dt"):
        oscillator(trial=lambda x: np.exp(-(x**4)), dt=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oscillator(dt=[0.1, 0.1]), "different"),
        (lambda: oscillator(dt=-1), "dt"),
        (lambda: oscillator(duration=0.5), "far too short"),
        (lambda: oscillator(max_seconds=0), "max_seconds"),
        (lambda: oscillator(masses=0), "masses"),
        (lambda: oscillator(np.zeros(3), masses=[1, 2]), "each row"),
        (lambda: oscillator(walkers=10, replicas=6), "replicas"),
        (lambda: oscillator(trial=lambda x: 0.0), "trial function is 0"),
        (lambda: oscillator().density("x"), "no observable"),
        (lambda: tdmc.ground_state(lambda x: 0.0, 0), "flat"),
        (lambda: tdmc.ground_state(lambda x: np.inf, 0, dt=1), "potential is infinite"),
        (lambda: tdmc.ground_state(lambda x, t: t, 0), "time"),
        (lambda: units.masses("Xx"), "isotope"),
    ],
)
def test_a_bad_argument(call, message):
    with pytest.raises(tdmc.Error, match=message):
        call()


def test_units():
    assert units.masses("H", "D", "16O") / units.dalton == pytest.approx(
        [1.00782503, 2.01410178, 15.99491462], abs=1e-7
    )
    assert SYSTEMS["Morse"][1] / units.wavenumber == pytest.approx(1833.425, abs=1e-3)
    positions, masses = units.geometry(ase.build.molecule("H2O"))
    assert norm(positions[1] - positions[0]) == pytest.approx(1.83, abs=0.01)
    np.testing.assert_array_equal(masses, units.masses("O", "H", "H"))
