"""The share of a run's time that is spent outside OpenMM's and ASE's own calls."""

import time
import warnings
from contextlib import ExitStack
from timeit import timeit
from unittest.mock import patch

import ase
import numpy as np
import openmm
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from measure import main, spread

import tdmc
from tdmc.adapters import ASEDynamics, OpenMMDynamics

ROUNDS, TRIALS = 3, 200_000
OPENMM_CALLS = {
    openmm.Context: "setPositions setVelocities getState applyConstraints applyVelocityConstraints",
    openmm.CustomIntegrator: "step setStepSize setPerDofVariable setGlobalVariable",
    openmm.State: "getPositions getVelocities",
    openmm.unit.Quantity: "value_in_unit",
}
ASE_CALLS = {ase.Atoms: "get_forces"}


def timed(job, calls):
    """The seconds in all, and in `calls`. The stopwatch's own cost is taken off both."""
    inside, count = 0.0, 0

    def watched(method):
        def call(*args, **named):
            nonlocal inside, count
            began = time.perf_counter()
            result = method(*args, **named)
            inside += time.perf_counter() - began
            count += 1
            return result

        return call

    # On a method that does nothing: what the stopwatch adds in all, and what it sees of that.
    def idle(self, argument):
        pass

    def cost(method):
        return timeit("method(0, 0)", globals={"method": method}, number=TRIALS) / TRIALS

    bare = cost(idle)
    added, seen = cost(watched(idle)) - bare, inside / TRIALS - bare
    inside, count = 0.0, 0
    with ExitStack() as patches:
        for owner, names in calls.items():
            for name in names.split():
                patches.enter_context(patch.object(owner, name, watched(getattr(owner, name))))
        began = time.perf_counter()
        result = job()
        total = time.perf_counter() - began
    return total - count * added, inside - count * seen, result.walker_steps


def report(title, dynamics, start, calls, *, steps, walkers):
    def job(walkers=walkers):
        return tdmc.expectation(
            dynamics,
            start,
            lambda x: x[0, 0],
            log_importance=lambda x: 5 * x[0, 0],
            horizon=steps * dynamics.dt,
            walkers=walkers,
            rng=0,
            progress=False,
        )

    job(2)  # compiles
    total, inside, count = np.transpose([timed(job, calls) for _ in range(ROUNDS)])
    print(f"\n{title}, substeps={dynamics.substeps}: median (range) of {ROUNDS} rounds")
    print(f"  % outside the engine        {spread(100 * (1 - inside / total))}")
    print(f"  microseconds a substep      {spread(1e6 * total / count / dynamics.substeps, 4)}")


def report_openmm(title, system, start, *, step, substeps, walkers):
    options = {"temperature": 300, "friction": 5, "platform": "Reference"}
    dynamics = OpenMMDynamics(system, dt=step * substeps, substeps=substeps, **options)
    report(title, dynamics, start, OPENMM_CALLS, steps=10, walkers=walkers)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, step)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(start)
    began = time.perf_counter()
    integrator.step(2000)
    print(f"  the same, in OpenMM alone   {1e6 * (time.perf_counter() - began) / 2000:.4g}")


def openmm_well():
    """One particle: the engine has next to nothing to do."""
    system = openmm.System()
    force = openmm.CustomExternalForce("6*((x/0.1)^2 - 1)^2 + 200*(y^2 + z^2)")
    force.addParticle(system.addParticle(12.0))
    system.addForce(force)
    start = np.array([[-0.1, 0, 0]])
    report_openmm("OpenMM, a double well", system, start, step=0.002, substeps=100, walkers=500)


def openmm_cluster():
    system, force = openmm.System(), openmm.NonbondedForce()
    start = Icosahedron("Ar", 4, latticeconstant=5.3).positions / 10
    for _ in start:
        system.addParticle(39.948)
        force.addParticle(0, 0.34, 5.0)
    system.addForce(force)
    title = f"OpenMM, {len(start)} Lennard-Jones atoms"
    report_openmm(title, system, start, step=0.004, substeps=100, walkers=16)


def ase_cluster():
    atoms = Icosahedron("Cu", 2)
    atoms.calc = EMT()
    for substeps, walkers in (1, 150), (10, 20):
        options = {"temperature": 300, "friction": 0.005, "dt": 5 * substeps, "substeps": substeps}
        title, dynamics = "ASE, 13 copper atoms by EMT", ASEDynamics(atoms, **options)
        report(title, dynamics, atoms.positions, ASE_CALLS, steps=8, walkers=walkers)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tdmc.AccuracyWarning)
    main([openmm_well, openmm_cluster, ase_cluster])
