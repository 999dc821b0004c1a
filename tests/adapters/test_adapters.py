"""OpenMM and ASE, against exact answers and the same physics in NumPy."""

import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import ase
import cloudpickle
import numpy as np
import openmm
import pytest
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms, FixCom
from harness import assert_agrees, assert_estimates, python
from openmm import unit

import tdmc
from tdmc.adapters import ASEDynamics, ASEPotential, OpenMMDynamics, OpenMMPotential

KT = 0.00831446262 * 300  # kJ/mol
WELL, LEFT = "6*((x/0.1)^2 - 1)^2 + 200*(y^2 + z^2)", np.array([[-0.1, 0, 0]])
EPSILON, SIGMA, ARGON = 0.0104, 3.4, 39.948
TRIMER = 3.7 * np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.87, 0]])
WATER = np.array([[0, 0, 0], [0.1, 0, 0], [0, 0.1, 0], [0.02, 0.02, 0]])


def particle(energy=WELL, *forces):
    system, force = openmm.System(), openmm.CustomExternalForce(energy)
    force.addParticle(system.addParticle(12.0))
    for each in (force, *forces):
        system.addForce(each)
    return system


def molecule(rigid=True):
    """Three atoms and a virtual site, which alone feels a force."""
    system, force = openmm.System(), openmm.CustomExternalForce("500*(x^2 + 2*y^2 + 3*z^2)")
    for mass in (16, 1, 1, 0):
        system.addParticle(mass)
    system.setVirtualSite(3, openmm.ThreeParticleAverageSite(0, 1, 2, 0.6, 0.2, 0.2))
    force.addParticle(3)
    system.addForce(force)
    for k in (1, 2) if rigid else ():
        system.addConstraint(0, k, 0.1)
    return system


def in_openmm(system=None, **options):
    usual = {"temperature": 300, "friction": 5, "dt": 0.05, "substeps": 5, "platform": "Reference"}
    return OpenMMDynamics(particle() if system is None else system, **usual | options)


def argon(*constraints, epsilon=EPSILON):
    calculator = LennardJones(epsilon=epsilon, sigma=SIGMA, rc=50.0)
    return ase.Atoms("Ar3", TRIMER, calculator=calculator, constraint=list(constraints))


def in_ase(atoms=None, **options):
    usual = {"temperature": 20, "friction": 0.002, "dt": 120, "substeps": 3}
    return ASEDynamics(argon() if atoms is None else atoms, **usual | options)


def well(x):
    return 6 * ((x[0, 0] / 0.1) ** 2 - 1) ** 2 + 200 * (x[0, 1] ** 2 + x[0, 2] ** 2)


def lennard_jones(x):
    ratios = [(SIGMA**2 / np.sum((x[i] - x[i - 1]) ** 2)) ** 3 for i in range(3)]
    return 4 * EPSILON * sum(ratio**2 - ratio for ratio in ratios)


def numpy_well(dt=0.01):
    return tdmc.Langevin(well, temperature=KT, friction=5, masses=12, dt=dt)


def numpy_argon(temperature=20, friction=0.002):
    mass = ARGON * 103.642697  # in eV fs^2 / angstrom^2
    kt = 8.617333e-5 * temperature
    return tdmc.Langevin(lennard_jones, temperature=kt, friction=friction, masses=mass, dt=40)


def assert_same(found, expected, *, precision):
    error = np.hypot(found.stderr, expected.stderr)
    assert_agrees(found.value, error, expected.value, precision=precision)


def ends(dynamics, start, steps=2, walkers=3, rng=0):
    """Each walker's last positions and velocities."""
    options = {"horizon": steps * dynamics.dt, "walkers": walkers, "rng": rng}
    found = tdmc.expectation(dynamics, start, lambda x, v: np.stack([x, v]), **options)
    return found.samples[:, 0], found.samples[:, 1]


BOTH = pytest.mark.parametrize(
    ("make", "start"), [(in_openmm, LEFT), (in_ase, TRIMER)], ids=["openmm", "ase"]
)
few_walkers = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")


@pytest.mark.parametrize(
    "steering",
    [
        {"log_importance": lambda x: 10 * x[0, 0]},
        {"coordinate": lambda x: x[0, 0], "max_walker_steps": 150_000},
    ],
    ids=["given", "learned"],
)
@pytest.mark.slow
def test_openmm_crosses_a_double_well_as_numpy_does(steering):
    event = {"ends_in": lambda x: x[0, 0] > 0, "horizon": 0.5}
    found = tdmc.probability(
        in_openmm(dt=0.1, substeps=10), LEFT, **event, **steering, walkers=8000, rng=1
    )
    expected = tdmc.probability(numpy_well(), LEFT, **event, walkers=200_000, rng=2)
    assert_same(found, expected, precision=0.06)


@pytest.mark.slow
def test_openmm_passage_time():
    options = {"hits": lambda x: x[0, 0] > -0.07, "rng": 3}
    found = tdmc.passage_time(in_openmm(dt=0.02, substeps=1), LEFT, rtol=0.05, **options)
    expected = tdmc.passage_time(numpy_well(0.02), LEFT, rtol=0.01, **options)
    assert_same(found, expected, precision=0.06)


@pytest.mark.slow
def test_ase_cluster_agrees_with_numpy():
    def observable(x, v):
        return np.array([lennard_jones(x), np.sum(v**2), np.sum((x - TRIMER) ** 2)])

    found = tdmc.expectation(in_ase(), TRIMER, observable, horizon=360, walkers=300, rng=4)
    expected = tdmc.expectation(numpy_argon(), TRIMER, observable, horizon=360, rng=5)
    assert_same(found, expected, precision=0.04)


@few_walkers
@pytest.mark.parametrize("repeatable", [True, False])
@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_openmm_without_noise_follows_numpy(platform, repeatable):
    cold = tdmc.Langevin(well, temperature=0, friction=5, masses=12, dt=0.01)
    found = ends(in_openmm(temperature=0, platform=platform, repeatable=repeatable), LEFT + 0.03)
    np.testing.assert_allclose(found, ends(cold, LEFT + 0.03, steps=10), rtol=1e-5)


@few_walkers
def test_ase_without_noise_follows_numpy():
    found = ends(in_ase(temperature=0), TRIMER)
    np.testing.assert_allclose(found, ends(numpy_argon(0), TRIMER, 6), rtol=1e-6, atol=1e-12)


@few_walkers
def test_constraints_and_virtual_sites_move_as_under_openmms_own_integrator():
    x, _ = ends(in_openmm(molecule(), temperature=0, dt=0.02, substeps=10), WATER, steps=1)
    native = openmm.LangevinMiddleIntegrator(0, 5, 0.002)
    context = openmm.Context(molecule(), native, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(WATER)
    force = context.getState(forces=True).getForces(asNumpy=True)
    force = force.value_in_unit(unit.kilojoule_per_mole / unit.nanometer)
    context.setVelocities(-0.001 * force / [[16], [1], [1], [np.inf]])  # half a step behind
    native.step(10)
    expected = context.getState(positions=True).getPositions(asNumpy=True) / unit.nanometer
    assert abs(expected - WATER).max() > 1e-3
    np.testing.assert_allclose(x[0], expected, atol=2e-6)


def test_openmms_own_noise_has_the_right_size():
    dynamics = in_openmm(particle("0"), friction=200, repeatable=False)  # it forgets its start
    seeded = dynamics._integrator()
    seeded.setRandomNumberSeed(1)
    dynamics._integrator = lambda: seeded
    found = tdmc.expectation(dynamics, LEFT, lambda v: v[0] ** 2, horizon=0.1, walkers=2000, rng=0)
    assert_agrees(found.value, found.stderr, KT / 12, precision=0.04)


@few_walkers
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_openmms_own_noise_differs_between_forked_workers():
    dynamics, runs = in_openmm(repeatable=False), []
    ends(dynamics, LEFT)  # so that both inherit one state of its generator
    for _ in range(2):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            runs.append(pool.submit(ends, dynamics, LEFT).result()[1])
    assert not np.isin(*runs).any()


@pytest.mark.parametrize("horizon", [0, 0.04])
def test_a_constrained_molecule_has_the_right_temperature(horizon):
    def observable(x, v):
        return np.array([np.sum([[16], [1], [1]] * v[:3] ** 2), np.sum((x[1] - x[0]) ** 2)])

    dynamics = in_openmm(molecule(), friction=100, dt=0.02, substeps=10)
    found = tdmc.expectation(dynamics, WATER, observable, horizon=horizon, walkers=800, rng=6)
    assert_agrees(found.value[0], found.stderr[0], (9 - 2) * KT, precision=0.025)
    np.testing.assert_allclose(found.samples[:, 1], 0.1**2, rtol=1e-4)


@few_walkers
def test_openmm_removes_the_motion_of_the_centre_of_mass_if_asked():
    _, v = ends(in_openmm(particle("0", openmm.CMMotionRemover())), LEFT)
    assert abs(v).max() < 1e-12


@few_walkers
def test_fixed_atoms_stay_and_the_callers_atoms_are_left_alone():
    atoms = argon(FixAtoms([1]))
    x, v = ends(in_ase(atoms), TRIMER)
    assert (x[:, 1] == TRIMER[1]).all()
    assert not v[:, 1].any()
    assert (x[:, 0] != TRIMER[0]).all()
    assert (atoms.positions == TRIMER).all()
    assert len(atoms.constraints) == 1


@few_walkers
@BOTH
def test_copies_keep_their_velocities_and_get_different_noise(make, start):
    def last_velocities(friction):
        seen = []

        @tdmc.batched
        def look(x, v):
            seen.extend(v[:, 0, 0])
            return x[:, 0, 0]

        dynamics = make(friction=friction)
        options = {"horizon": 2 * dynamics.dt, "walkers": 2, "rng": 0}
        tdmc.expectation(dynamics, start, look, log_weight=lambda t: 2.0 * (t == 0), **options)
        return [v for v in seen if v]

    ballistic, noisy = last_velocities(0), last_velocities(0.01)
    assert len(ballistic) > 8
    assert len(set(ballistic)) == 2
    assert len(set(noisy)) == len(noisy) > 8


@few_walkers
@BOTH
def test_a_seed_fixes_each_walker_whatever_the_batch_or_the_engines_past(make, start):
    dynamics = make()
    first = ends(dynamics, start, steps=4)[0]
    assert not np.isin(ends(dynamics, start, steps=4, rng=1)[0], first).any()
    assert (ends(dynamics, start, steps=4, walkers=5)[0][:3] == first).all()
    twin = cloudpickle.loads(cloudpickle.dumps(dynamics))
    with ThreadPoolExecutor(2) as pool:
        for x, _ in pool.map(lambda _: ends(twin, start, steps=4), range(2)):
            assert (x == first).all()


@few_walkers
@BOTH
def test_another_process_has_the_same_settings_and_results(make, start, tmp_path):
    dynamics = make()
    found = tdmc.expectation(dynamics, start, np.sum, horizon=dynamics.dt, walkers=3, rng=0)
    (tmp_path / "job").write_bytes(cloudpickle.dumps((dynamics, start)))
    output = python(f"""
        import json, pathlib, pickle, sys, warnings, numpy as np, tdmc.adapters
        assert not {{"openmm", "ase"}} & set(sys.modules)
        warnings.simplefilter("ignore", tdmc.AccuracyWarning)
        dynamics, start = pickle.loads(pathlib.Path({str(tmp_path / "job")!r}).read_bytes())
        found = tdmc.expectation(dynamics, start, np.sum, horizon=dynamics.dt, walkers=3, rng=0)
        print(json.dumps([dynamics._settings(), found.value]))
    """)
    assert json.loads(output) == [make()._settings(), found.value]


def test_settings_tell_models_apart():
    heavy, mixed = argon(), argon()
    heavy.set_masses([40, 40, 36])
    mixed.calc = SumCalculator([argon().calc, EMT()])
    models = [in_openmm(), in_openmm(particle("x^2")), in_openmm(substeps=2), in_openmm(friction=1)]
    models += [in_ase(), in_ase(temperature=30), in_ase(argon(epsilon=0.02)), in_ase(heavy)]
    models += [in_ase(argon(FixAtoms([0]))), in_ase(mixed), in_openmm(repeatable=False)]
    assert len({json.dumps(model._settings()) for model in models}) == len(models)


def test_quantities_are_converted():
    given = in_openmm(
        temperature=300 * unit.kelvin, friction=0.005 / unit.femtosecond, dt=50 * unit.femtosecond
    )
    assert given._settings() == in_openmm()._settings()


def test_a_filter_takes_uneven_steps_with_openmm():
    # A free particle's position is Gaussian, so one observation has an exact posterior.
    variance = 2 * KT / 12 / 5**2 * (5 * 0.13 + np.expm1(-5 * 0.13))
    observe = tdmc.Gaussian(0.05, of=lambda x: x[0, 0])
    options = {"observe": observe, "times": [0.13], "walkers": 300}
    free = in_openmm(particle("0"))
    runs = [tdmc.assimilate(free, 0 * LEFT, [0.05], **options, rng=k) for k in range(10)]
    means = [run.mean.ravel()[0] for run in runs]
    exact = 0.05 * variance / (variance + 0.05**2)
    assert_agrees(np.mean(means), np.std(means, ddof=1) / np.sqrt(10), exact, precision=0.04)


@few_walkers
def test_a_filter_follows_an_ase_cluster():
    options = {"observe": tdmc.Gaussian(1.0), "times": [120, 160], "walkers": 4, "rng": 0}
    found = tdmc.assimilate(in_ase(temperature=0), TRIMER, [TRIMER] * 2, **options)
    expected = tdmc.assimilate(numpy_argon(0), TRIMER, [TRIMER] * 2, **options)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-3)


def test_potentials_are_in_atomic_units():
    x = TRIMER + 0.1 * np.random.default_rng(0).normal(size=(4, 3, 3))
    potential = cloudpickle.loads(cloudpickle.dumps(ASEPotential(argon())))
    expected = [lennard_jones(walker) / 27.211386 for walker in x]
    np.testing.assert_allclose(potential(x / 0.52917721), expected, rtol=1e-5)
    np.testing.assert_allclose(potential.masses, 39.962383 * 1822.8885, rtol=1e-6)

    potential = OpenMMPotential(molecule(rigid=False), platform="Reference")
    for each in (potential, cloudpickle.loads(cloudpickle.dumps(potential))):
        found = each([WATER[:3] / 0.052917721])
        np.testing.assert_allclose(found, [500 * 3 * 0.02**2 / 2625.4996], rtol=1e-6)
    np.testing.assert_allclose(potential.masses, np.array([16, 1, 1]) * 1822.8885, rtol=1e-6)


@pytest.mark.slow
def test_openmm_gives_an_oscillators_zero_point_energy():
    potential = OpenMMPotential(particle("5e4*(x^2 + y^2 + z^2)"), platform="Reference")
    options = {"masses": potential.masses, "dt": 40, "duration": 32_000, "walkers": 100, "rng": 7}
    found = tdmc.ground_state(potential, np.zeros((1, 3)), **options)
    frequency = np.sqrt(1e5 / 12) * 2.4188843e-5  # from 1/ps
    assert_estimates(found.energy, 1.5 * frequency, precision=0.03)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_a_nan_from_openmm_names_the_time_and_state(platform):
    system = particle("-1000*x + sqrt(0.5 - x)", openmm.NonbondedForce())
    system.getForce(1).addParticle(0, 0.1, 0)
    dynamics = in_openmm(system, temperature=0, friction=0, platform=platform)
    with pytest.raises(tdmc.ModelError, match=r"OpenMMDynamics gave nan .* time 0.1 in") as error:
        ends(dynamics, 0 * LEFT, steps=5)
    assert error.value.state[0, 0] == pytest.approx(1000 / 12 * 0.1**2 / 2, rel=0.01)
    assert np.isfinite(dynamics._move(np.zeros((2, 1, 3)), 0.05, np.random.default_rng(0))).all()


def test_a_nan_from_ase_or_a_potential_names_the_time_and_state():
    with pytest.raises(tdmc.ModelError, match=r"ASEDynamics gave nan .* at time 0 in state"):
        ends(in_ase(), TRIMER[[0, 0, 1]])
    potential = OpenMMPotential(particle("sqrt(x)"), platform="Reference")
    with pytest.raises(tdmc.ModelError, match=r"nan.* at time 0 in state"):
        tdmc.ground_state(potential, LEFT, dt=1, duration=100, walkers=10)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: in_openmm(particle("x", openmm.MonteCarloBarostat(1, 300))), "Barostat changes"),
        (lambda: in_openmm(particle("x", openmm.AndersenThermostat(300, 1))), "Thermostat draws"),
        (lambda: in_openmm(particle("x", openmm.DrudeForce())), "DrudeForce needs"),
        (lambda: in_openmm(particle("x", openmm.CMMotionRemover(10))), "setFrequency"),
        (lambda: in_openmm(argon()), "must be an openmm.System"),
        (lambda: in_openmm(platform="Abacus"), "one of .*Reference"),
        (lambda: in_openmm(platform=None, properties={"Threads": "1"}), "Give platform"),
        (lambda: in_openmm(platform="CPU", properties={"threads": "1"}), "Threads"),
        (lambda: in_openmm(dt=1 * unit.nanometer), "dt must be in picosecond"),
        (lambda: in_openmm(substeps=0), "substeps"),
        (lambda: ends(in_openmm(), np.zeros(3)), r"shape \(1, 3\), not \(3,\)"),
        (lambda: OpenMMPotential(molecule()), "constraints=None"),
        (lambda: in_ase(particle()), "must be ase.Atoms"),
        (lambda: in_ase(ase.Atoms("Ar")), "no calculator"),
        (lambda: in_ase(argon(FixCom())), "cannot honour FixCom"),
        (lambda: ASEPotential(argon(FixAtoms([0]))), "cannot honour FixAtoms"),
        (lambda: ASEPotential(argon())(np.zeros((1, 2, 3))), r"shape \(3, 3\)"),
    ],
)
def test_what_would_be_wrong_is_refused(attempt, message):
    with pytest.raises(tdmc.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("package", "adapter"), [("openmm", OpenMMPotential), ("ase", ASEPotential)]
)
def test_a_missing_package_names_its_extra(package, adapter, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(tdmc.Error, match=rf"ticketed-dmc\[{package}\]"):
        adapter(None)
