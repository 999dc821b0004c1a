"""WESTPA on the double well: what `w_init` and `w_run` do, without a new interpreter for each."""

import contextlib
import os
import tempfile

import h5py
import numpy as np
import westpa
from models import Well, generator
from serve import installed, serve
from westpa.cli.core import w_init, w_run
from westpa.core._rc import WESTRC
from westpa.core.binning import RectilinearBinMapper
from westpa.core.propagators import WESTPropagator
from westpa.core.systems import WESTSystem

BINS, PER_BIN = 20, 20
SEGMENT = 25  # steps between resamplings: fewer cost more, and at 50 the variance triples
ITERATIONS = Well.STEPS // SEGMENT
CONFIGURATION = {
    "system": {"driver": "with_westpa.System"},
    "propagation": {
        "propagator": "with_westpa.Propagator",
        "max_total_iterations": ITERATIONS,
        "block_size": 10_000,  # all segments in one call, so that NumPy can move them together
    },
    "data": {"west_data_file": "west.h5"},
}


class System(WESTSystem):
    def initialize(self):
        self.pcoord_dtype = np.float64
        edges = np.linspace(Well.START, Well.GOAL, BINS + 1)[1:]
        self.bin_mapper = RectilinearBinMapper([[-np.inf, *edges, np.inf]])
        self.bin_target_counts = [PER_BIN] * BINS + [1]  # one walker holds the weight that arrived


class Propagator(WESTPropagator):
    """Walkers that reach the goal stay beyond it, so their final weight is the probability."""

    def __init__(self, rc=None):
        super().__init__(rc)
        self.rng = generator()

    def get_pcoord(self, state):
        state.pcoord = np.array([Well.START])

    def propagate(self, segments):
        x = np.array([segment.pcoord[0, 0] for segment in segments])
        x[Well.advance(x, SEGMENT, self.rng)] = Well.GOAL + 1
        for segment, end in zip(segments, x, strict=True):
            segment.pcoord[1, 0] = end
            segment.status = segment.SEG_STATUS_COMPLETE
        return segments


def rare_event():
    os.environ["WM_WORK_MANAGER"] = "serial"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        westpa.rc = WESTRC()  # it would otherwise keep the last run's drivers
        westpa.rc.verbosity = "quiet"
        westpa.rc.config["west"] = CONFIGURATION
        w_init.initialize(None, None, ["start,1"], None, segs_per_state=PER_BIN)
        w_run.run_simulation()
        with h5py.File("west.h5") as file:
            last = file[f"iterations/iter_{ITERATIONS:08d}"]
            arrived = last["pcoord"][:, 1, 0] >= Well.GOAL
            return {
                "steps": SEGMENT * file["summary"]["n_particles"][:ITERATIONS].sum(),
                "answer": last["seg_index"]["weight"][arrived].sum(),
            }


if __name__ == "__main__":
    serve(installed("westpa", "numpy"), rare_event)
