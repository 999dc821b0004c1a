"""The library's own share of a run with OpenMM or ASE: python benchmarks/engines.py [NAME ...]"""

import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import ase
import numpy as np
import openmm
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from measure import main, spread

import tdmc
from tdmc.adapters import ASEDynamics, OpenMMDynamics

ROUNDS = 5
# The engine's calls that give nothing back, and those that do.
OPENMM_CALLS = (
    {
        openmm.Context: "setPositions setVelocities applyConstraints applyVelocityConstraints",
        openmm.CustomIntegrator: "step setStepSize setPerDofVariable setGlobalVariable",
    },
    {
        openmm.Context: "getState",
        openmm.State: "getPositions getVelocities",
        openmm.unit.Quantity: "value_in_unit",
    },
)
ASE_CALLS = {}, {ase.Atoms: "get_forces"}


def each_step(job):
    """In microseconds."""
    began = time.perf_counter()
    steps = job().walker_steps
    return 1e6 * (time.perf_counter() - began) / steps


def ignoring(method):
    return lambda self, first, second=None: None


def repeating(method):
    """A stand-in that calls `method` once, and from then on only repeats its answer."""
    answers = []

    def call(*args, **named):
        if not answers:
            answers.append(method(*args, **named))
        return answers[0]

    return call


def without_engine(job, calls):
    """The time of a step when the engine does nothing. It includes calling the stand-ins."""
    with ExitStack() as patches:
        for stand_in, methods in zip((ignoring, repeating), calls, strict=True):
            for owner, names in methods.items():
                for name in names.split():
                    patches.enter_context(patch.object(owner, name, stand_in(getattr(owner, name))))
        return each_step(job)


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
    whole, own = np.transpose([(each_step(job), without_engine(job, calls)) for _ in range(ROUNDS)])
    print(f"\n{title}, substeps={dynamics.substeps}: median (range) of {ROUNDS} rounds")
    print(f"  % left with an idle engine  {spread(100 * own / whole)}")
    print(f"  microseconds a substep      {spread(whole / dynamics.substeps, 4)}")


def report_openmm(title, system, start, *, step, substeps, walkers):
    options = {"temperature": 300, "friction": 5, "platform": "Reference"}
    options |= {"dt": step * substeps, "substeps": substeps}
    for repeatable in True, False:
        dynamics = OpenMMDynamics(system, repeatable=repeatable, **options)
        report(f"{title}, {repeatable=}", dynamics, start, OPENMM_CALLS, steps=10, walkers=walkers)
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
    report_openmm("OpenMM, a double well", system, start, step=0.002, substeps=100, walkers=300)


def openmm_cluster():
    system, force = openmm.System(), openmm.NonbondedForce()
    start = Icosahedron("Ar", 4, latticeconstant=5.3).positions / 10
    for _ in start:
        system.addParticle(39.948)
        force.addParticle(0, 0.34, 5.0)
    system.addForce(force)
    title = f"OpenMM, {len(start)} Lennard-Jones atoms"
    report_openmm(title, system, start, step=0.004, substeps=100, walkers=6)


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
