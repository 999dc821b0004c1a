"""One population in imaginary time, and the task that runs it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._engine.collectors import InPython, LogSize, every
from tdmc._engine.loop import MOST_ROUNDS, Loop, Records
from tdmc._engine.moves import Move
from tdmc._engine.pace import Control
from tdmc._engine.population import Population, room_for
from tdmc._engine.selection import Branch, Weigh, population_of
from tdmc._engine.stages import Stage
from tdmc._engine.walkers import Walkers
from tdmc._errors import ModelError, PopulationError
from tdmc._jobs.quantum.diffusion import DEEP_STEPS, DT, IN_A_HOLE, REFERENCE, Diffusion
from tdmc._jobs.quantum.energies import MeasureEnergy
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.records import condense, thinning_weights
from tdmc._jobs.quantum.sampling import Ancestry, thinned
from tdmc._model import fault
from tdmc._model.digests import GOLDEN
from tdmc._run import Advanced, Task
from tdmc._storage import Entry
from tdmc._types import Array

LAGS = 10  # forward walking looks this many frames ahead, by when exp(-10) is left undone
KEPT = 32  # values of each observable in a frame, for densities
SIZED = 256  # walkers. Their extent is wanted only roughly
DEEPEST_STEPS = 8  # a singularity passes the cutoff now and then. In a hole walkers stay beyond it

NO_STATES = np.zeros(0)


class Replica:
    """`shared` is laid out as `diffusion.SHARED` is, and `frame` is the steps between observations.

    `seen` has what each walker's ancestors observed, one to LAGS frames ago.
    """

    def __init__(self, population: Population, shared: Array, frame: int, seen: Array) -> None:
        assert isinstance(population.problem, Diffusion)
        self.population = population
        self.problem = population.problem
        self.shared = shared.copy()
        self.frame = frame
        self.seen = seen
        self.ancestry: Ancestry | None = None
        self.totals = np.zeros(3)  # see `records.py`
        self.oldest = 0.0  # the most moves in a row that any walker has had rejected

    @classmethod
    def begin(
        cls,
        problem: Diffusion,
        key: Array,
        count: int,
        limit: int,
        shared: Array,
        frame: int = 0,
        states: Array = NO_STATES,
    ) -> "Replica":
        """From the model's start, or from some flattened `states`."""
        walkers = problem.new_walkers(count, key[:3], 0, room_for(count), shared)
        is_warm = len(states) > 0
        if is_warm:
            walkers["x"] = np.resize(states, (count, problem.model.size))
        if is_warm or problem.guided:
            problem.prime(walkers, shared)
        population = population_of(problem, walkers, key, limit)
        seen = np.zeros((population.count, LAGS, problem.scores.width if frame else 0))
        replica = cls(population, shared, frame, seen)
        replica._require_life()
        replica.shared[REFERENCE] = np.median(population["energy"])
        population.mark()
        return replica

    @classmethod
    def resume(cls, problem: Diffusion, state: Entry) -> "Replica":
        population = Population.resume(problem, state)
        replica = cls(population, state["shared"], int(state["frame"]), state["seen"])
        replica.ancestry = Ancestry.resume(state)
        replica.totals = state["totals"]
        replica.oldest = float(state["oldest"])
        return replica

    def state(self) -> Entry:
        own = {"shared": self.shared.copy(), "frame": np.array(self.frame), "seen": self.seen}
        own |= {"totals": self.totals, "oldest": np.array(self.oldest)}
        return self.population.state() | own | (self.ancestry.state() if self.ancestry else {})

    @property
    def step(self) -> int:
        return self.population.round

    @property
    def dt(self) -> float:
        return float(self.shared[DT])

    def states(self) -> Array:
        """Flattened."""
        return self.population["x"].reshape(self.population.count, -1)

    def sample(self, count: int) -> Array:
        """So many of the walkers' states, flattened, and drawn by weight."""
        return np.repeat(*thinned(self.states(), self.population.weights(), count), axis=0)

    def pure_sample(self, settled: int) -> Array:
        nothing = np.zeros((0, 1 + self.problem.model.size))
        return self.ancestry.sample(settled) if self.ancestry else nothing

    def observe(self) -> Array:
        return self.problem.scores(self.population)

    def run(
        self,
        steps: int,
        control: Control,
        collectors: Sequence[Stage] = (),
        move: Stage | None = None,
    ) -> Records:
        """Diffusion Monte Carlo: branch if the weights have spread, move, weigh and measure.

        The record "growth" is the energy that the change of the total weight implies.
        """
        problem, target = self.problem, self.population.target
        stages = [
            Branch(problem.branching, target),
            move or Move(problem.step_kernel),
            Weigh(),
        ]
        stages += [LogSize(), MeasureEnergy(problem.fields), *collectors]
        records = Loop(self.population, stages).run(steps, control, self.shared[None])
        self._require_life()
        return records | {"growth": -records["log_growth"] / self.dt}

    def _require_life(self) -> None:
        if self.population.count:
            return
        cause, remedy = "the potential is infinite", ""
        if isinstance(self.problem, GuidedDiffusion):
            cause = "the trial function is 0"
            remedy = "" if self.problem.trial.is_log else "; or log_trial, if it underflows"
        raise PopulationError(
            f"Every walker died by step {self.step}, where {cause}. Start elsewhere, or use more "
            f"walkers or a smaller dt{remedy}."
        )

    def hole(self) -> ModelError:
        energies = self.population["energy"]
        lowest = self.population["x"][np.argmin(energies)]
        mean = self.population.weights() @ energies
        problem = f"drew the walkers down to an energy of {mean:.6g}, the lowest of them"
        cure = IN_A_HOLE
        if self.problem.guided:
            cure += ". A trial function that is poor there does the same, unless dt is small"
        return fault(self.problem.potential, problem, self.step * self.dt, lowest, cure)


class _Observations:
    """The collectors in Python, and what they have found. Each acts at the end of a step."""

    def __init__(self, replica: Replica) -> None:
        self.replica = replica
        self.population = replica.population
        self.averages: list[Array] = []
        self.kept: list[Array] = []
        self.extents: list[list[float]] = []

    def stages(self) -> list[Stage]:
        stages: list[Stage] = [InPython(self._survey, _ever_more_seldom)]
        if self.replica.frame:
            stages.append(InPython(self._walk_forward, every(self.replica.frame)))
        return stages

    def logs(self) -> Entry:
        width = self.replica.seen.shape[2]
        return {
            "averages": np.reshape(self.averages, (len(self.averages), LAGS + 1, width)),
            "kept": np.reshape(self.kept, (len(self.kept), KEPT, width)),
            "extents": np.reshape(self.extents, (len(self.extents), 3)),
        }

    @property
    def _steps(self) -> int:
        return self.population.round + 1

    def _survey(self) -> None:
        if self.replica.shared[DEEP_STEPS] >= DEEPEST_STEPS:
            raise self.replica.hole()
        self._note_extent()
        self._renew_sample()

    def _note_extent(self) -> None:
        """The mean squared distance from the start, and that of the particles from their centre."""
        population = self.population
        some = Walkers(population.fields, population.block, min(population.count, SIZED))
        x, weights = some["x"], some["weight"] + 1e-300
        away = x - self.replica.problem.model.example
        apart = x - x.mean(axis=min(1, x.ndim - 1), keepdims=True)
        squares = [(weights @ (d * d).reshape(some.count, -1)).sum() for d in (away, apart)]
        self.extents.append([self._steps, *(square / weights.sum() for square in squares)])

    def _follow_descent(self) -> None:
        """Hand what is kept for each walker on to its descendants."""
        replica, parents = self.replica, self.population.ancestors()
        replica.seen = replica.seen.take(parents, axis=0)
        if replica.ancestry:
            replica.ancestry.origins = replica.ancestry.origins[parents]
        self.population.mark()

    def _renew_sample(self) -> None:
        self._follow_descent()
        replica, weights = self.replica, self.population.weights()
        if replica.ancestry is None:
            replica.ancestry = Ancestry(replica.states(), self._steps)
        elif replica.ancestry.is_ripe(weights, self._steps):
            replica.ancestry = replica.ancestry.renewed(weights, replica.states(), self._steps)

    def _walk_forward(self) -> None:
        """Weighting an ancestor by its descendants turns the walkers' distribution into psi^2
        (Liu, Kalos and Chester 1974)."""
        self._follow_descent()
        replica, weights = self.replica, self.population.weights()
        seen = np.concatenate([replica.observe()[:, None], replica.seen], axis=1)
        self.averages.append(np.einsum("w,wlo->lo", weights, seen))
        number = self._steps // replica.frame - 1
        if thinning_weights(number):
            comb = (np.arange(KEPT) + number * GOLDEN % 1) / KEPT
            drawn = np.searchsorted(np.cumsum(weights), comb)
            self.kept.append(seen[np.minimum(drawn, len(seen) - 1), -1])
        replica.seen = seen[:, :-1]


def _ever_more_seldom(earliest: int) -> int:
    """Some 16 times for each doubling of the run, however long it gets."""
    spacing = 2 ** max(earliest.bit_length() - 5, 3)
    return every(spacing)(earliest)


@dataclass(frozen=True, kw_only=True)
class Projection(Task):
    """One replica at one time step. It logs a `History`. See `Replica.begin` for the rest."""

    key: Array
    walkers: int
    limit: int
    shared: Array
    frame: int
    states: Array
    units: range

    def begin(self, problem: Diffusion, control: Control) -> Replica:
        sizes = self.walkers, self.limit
        return Replica.begin(problem, self.key, *sizes, self.shared, self.frame, self.states)

    def resume(self, problem: Diffusion, state: Entry) -> Replica:
        return Replica.resume(problem, state)

    def advance(
        self, problem: Diffusion, live: Replica, units: range, control: Control
    ) -> Advanced:
        observations = _Observations(live)
        records = live.run(len(units[:MOST_ROUNDS]), control, observations.stages())
        history, live.totals = condense(records, units.start, problem.guided, live.totals)
        live.oldest = records["oldest"].max(initial=live.oldest)
        return Advanced(live.step - units.start, history | observations.logs())
