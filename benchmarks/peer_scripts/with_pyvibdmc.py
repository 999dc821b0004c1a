"""PyVibDMC with discrete weights, a potential called in this process, and the least output."""

import tempfile
import time

import numpy as np
import pyvibdmc
from models import Molecules
from pyvibdmc.simulation_utilities.potential_manager import Potential_Direct
from serve import installed, serve

MASS, DEPTH, RANGE = Molecules.MASS, Molecules.DEPTH, Molecules.RANGE
BOND, ANGLE, BENT = Molecules.BOND, Molecules.ANGLE, Molecules.BENT


def morse(x):
    return DEPTH * (1 - np.exp(-RANGE * x[:, 0, 0])) ** 2


def water(x):
    x = np.ascontiguousarray(x.transpose(1, 2, 0))  # sums over a short last axis are slow
    arms = x[1:] - x[0]
    r = np.sqrt(np.einsum("adw,adw->aw", arms, arms))
    y = 1.21 * (r - BOND)
    stretch = y * y * (1 + y * (7 / 12 * y - 1))
    cosine = np.einsum("dw,dw->w", arms[0], arms[1]) / (r[0] * r[1])
    return 0.185 * (stretch[0] + stretch[1]) + 0.07 * (np.arccos(cosine.clip(-1, 1)) - ANGLE) ** 2


SYSTEMS = {
    "Morse": (morse, {"atoms": ["X"], "masses": MASS, "start_structures": np.zeros((1, 1, 1))}),
    "H2O": (water, {"atoms": ["O", "H", "H"], "start_structures": BENT[None]}),
}


def quantum(system, walkers, dt, steps):
    (potential, molecule), seconds = SYSTEMS[system], []

    def timed(x):
        began = time.perf_counter()
        energies = potential(x)
        seconds.append(time.perf_counter() - began)
        return energies

    # No logs, checkpoints or wavefunctions on the way, since tdmc is asked for none.
    never = dict.fromkeys(["equil_steps", "chkpt_every", "wfn_every", "log_every"], steps + 1)
    with tempfile.TemporaryDirectory() as folder:
        simulation = pyvibdmc.DMC_Sim(
            output_folder=folder,
            num_walkers=walkers,
            num_timesteps=steps,
            delta_t=dt,
            potential=Potential_Direct(timed),
            **molecule,
            **never,
        )
        simulation.run()
    energy = simulation.vref_vs_tau[steps // 4 :, 1].mean()
    return {"steps": walkers * steps, "answer": energy, "in_model": sum(seconds)}


if __name__ == "__main__":
    serve(installed("pyvibdmc", "numpy"), quantum)
